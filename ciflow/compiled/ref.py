"""A NamedTuple of arrays, handed to kernels as one pointer.

numba spends 0.1 µs on each array that enters a kernel, and counts references to it at each call
inside. On a small grid that is more than the solve.
"""

from hashlib import sha256
from operator import attrgetter
from typing import Any, Generic, TypeVar, cast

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

from ciflow.compiled.checks import array_fields, check_arrays, record_type
from ciflow.compiled.jit import Kernel, borrowing

Value = TypeVar("Value", bound=tuple[Any, ...])
_PACKERS: dict[type, "_Packer"] = {}
_MOST_LAYOUTS = 256


class _Ref(Generic[Value]):
    def __init__(self, value: Value) -> None:
        packer = _PACKERS.get(type(value)) or _PACKERS.setdefault(type(value), _Packer(value))
        packer.check(value)
        self._value, self._numba_type_ = value, packer.kind
        self._room = np.empty(packer.size, np.uint8)
        self._address = packer.pack(value, self._room)
        if not self._address:
            raise TypeError(f"an array in this {type(value).__name__} is not contiguous")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._value, name)

    def __reduce__(self) -> tuple[Any, tuple[Value]]:
        return _Ref, (self._value,)


def ref(value: Value) -> Value:
    """Stands for the tuple, in Python and in kernels: its fields are read by name.

    A kernel may write into the arrays, but must not return one: it only borrows them. The
    arrays must be contiguous, and have the dtypes and axes that the class states (checks.py).
    """
    return cast(Value, _Ref(value))


class _Packer:
    """For one class of tuple. Working out its types anew would take longer than the packing."""

    def __init__(self, first: Any) -> None:
        self._fields = list(array_fields(type(first)))
        paths = [field.path for field in self._fields]
        self._layout = attrgetter(*(f"{path}.{of}" for path in paths for of in ("shape", "dtype")))
        self._sound: set[object] = set()
        self.check(first)
        self.kind = RefType(record_type(type(first)))
        self.pack = cast(Kernel, _pack).entry_for((self.kind.target, types.uint8[::1]))
        self.size = -self.pack(first, np.empty(0, np.uint8))

    def check(self, value: Any) -> None:
        if (layout := self._layout(value)) not in self._sound:
            check_arrays(value, self._fields, [attrgetter(f.path)(value) for f in self._fields])
            if len(self._sound) == _MOST_LAYOUTS:
                self._sound.clear()
            self._sound.add(layout)


class RefType(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        digest = sha256(_layout_of(target).encode()).hexdigest()[:16]
        super().__init__(name=f"{target.instance_class.__name__}Ref{digest}")

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return RefType(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _layout_of(kind: Any) -> str:
    if not isinstance(kind, types.BaseNamedTuple):
        return str(kind)
    return f"{kind.instance_class} {kind.fields} {[_layout_of(member) for member in kind]}"


register_model(RefType)(models.OpaqueModel)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = RefType

    def generic_resolve(self, kind: RefType, name: str) -> Any:
        return kind.field(name) if name in kind.target.fields else None


def _load_field(context: Any, builder: Any, kind: RefType, pointer: Any, name: str) -> Any:
    whole = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    address = cgutils.gep_inbounds(builder, whole, 0, kind.target.fields.index(name))
    if isinstance(field := kind.field(name), RefType):
        return builder.bitcast(address, pointer.type)
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if not isinstance(field, types.Array):
        return value
    array = context.make_array(field)(context, builder, value)
    array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
    return array._getvalue()


def _from_python(_: RefType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _size(_: Any, value: Any) -> Any:
    def emit(context: Any, *__: Any) -> Any:
        return context.get_constant(
            types.intp, context.get_abi_sizeof(context.get_value_type(value))
        )

    return types.intp(value), emit


def _is_packed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Whether all arrays in it are C-contiguous."""
    holds = cgutils.true_bit
    if isinstance(kind, types.BaseTuple):
        for k, member in enumerate(kind):
            inner = _is_packed(context, builder, member, builder.extract_value(value, k))
            holds = builder.and_(holds, inner)
    elif isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        step, one = array.itemsize, array.itemsize.type(1)
        for k in reversed(range(kind.ndim)):
            size, stride = (builder.extract_value(part, k) for part in (array.shape, array.strides))
            fits = builder.icmp_signed("==", stride, step), builder.icmp_signed("==", size, one)
            holds, step = builder.and_(holds, builder.or_(*fits)), builder.mul(step, size)
        holds = builder.or_(holds, builder.icmp_signed("<", array.nitems, one))
    return holds


def _put(_: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))
        return _is_packed(context, builder, value, arguments[1])

    return types.boolean(address, value), emit


infer_getattr(_Fields)
lower_getattr_generic(RefType)(_load_field)
unbox(RefType)(_from_python)
_size_of, _store_at = intrinsic(_size), intrinsic(_put)


@borrowing
def _pack(value: Any, room: Any) -> int:
    """The address; 0 if an array is not contiguous, and minus the size if the room is too small."""
    if len(room) < _size_of(value):
        return -int(_size_of(value))
    return int(np.int64(room.ctypes.data)) if _store_at(room.ctypes.data, value) else 0
