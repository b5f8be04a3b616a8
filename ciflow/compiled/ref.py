"""A NamedTuple of arrays, handed to kernels as one pointer.

numba spends 0.1 µs on each array that enters a kernel, and counts references to it at each call
inside. On a small grid that is more than the solve.
"""

from hashlib import sha256
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from ciflow.compiled.jit import kernel

Value = TypeVar("Value", bound=tuple[Any, ...])
_TYPES: dict[int, "_RefType"] = {}


class _Ref(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self._room, self._address, tag = _pack(value)
        if tag not in _TYPES:
            _TYPES[tag] = _RefType(numba.typeof(value))
        self._value, self._numba_type_ = value, _TYPES[tag]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._value, name)

    def __reduce__(self) -> tuple[Any, tuple[Value]]:
        return _Ref, (self._value,)


def ref(value: Value) -> Value:
    """Stands for the tuple, in Python and in kernels: its fields are read by name.

    A kernel may write into the arrays, but must not return one: it only borrows them.
    """
    return cast(Value, _Ref(value))


def _tag(target: Any) -> int:
    return int(sha256(f"{target}{target.fields}".encode()).hexdigest()[:15], 16)


class _RefType(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"{target.instance_class.__name__}Ref{_tag(target):x}")

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _RefType(kind) if isinstance(kind, types.BaseNamedTuple) else kind


register_model(_RefType)(models.OpaqueModel)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _RefType

    def generic_resolve(self, kind: _RefType, name: str) -> Any:
        return kind.field(name) if name in kind.target.fields else None


def _load_field(context: Any, builder: Any, kind: _RefType, pointer: Any, name: str) -> Any:
    whole = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    address = cgutils.gep_inbounds(builder, whole, 0, kind.target.fields.index(name))
    if isinstance(field := kind.field(name), _RefType):
        return builder.bitcast(address, pointer.type)
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if not isinstance(field, types.Array):
        return value
    array = context.make_array(field)(context, builder, value)
    array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
    return array._getvalue()


def _from_python(_: _RefType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _measure(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, __: Any) -> Any:
        numbers = context.get_abi_sizeof(context.get_value_type(value)), _tag(value)
        constants = [context.get_constant(types.int64, number) for number in numbers]
        return context.make_tuple(builder, signature.return_type, constants)

    return types.UniTuple(types.int64, 2)(value), emit


def _put(_: Any, address: Any, value: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))

    return types.void(address, value), emit


infer_getattr(_Fields)
lower_getattr_generic(_RefType)(_load_field)
unbox(_RefType)(_from_python)
_size_and_tag, _store_at = intrinsic(_measure), intrinsic(_put)


@kernel
def _pack(value: Any) -> tuple[Any, int, int]:
    size, tag = _size_and_tag(value)
    room = np.empty(size, np.uint8)
    _store_at(room.ctypes.data, value)
    return room, room.ctypes.data, tag
