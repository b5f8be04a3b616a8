"""The list of kernels that Python calls, each with the types of its arguments.

A line of signatures.txt is a kernel's name and a Python literal for each argument:

    'float64', 'none'          a number, or None
    'float64 2 C'              an array, with its axes and layout
    'ref inverters.laws.Laws'  a record, by `ref`; 'record ...' if it goes by value
    ('int64', 'float64')       a tuple
"""

import re
from ast import literal_eval
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from ciflow.compiled.checks import array_fields, record_type
from ciflow.compiled.jit import Kernel
from ciflow.compiled.ref import RefType


class Signature(NamedTuple):
    kernel: Kernel
    kinds: tuple[Any, ...]


def listed() -> list[str]:
    return Path(__file__).with_suffix(".txt").read_text(encoding="utf-8").splitlines()


def as_line(signature: Signature) -> str:
    return f"{_name_of(signature.kernel.py_func)} {[_spelled(kind) for kind in signature.kinds]}"


def parsed(line: str) -> Signature:
    name, arguments = line.split(maxsplit=1)
    return Signature(kernel=_named(name), kinds=tuple(map(_kind, literal_eval(arguments))))


def record_size(line: str) -> int:
    """The arrays in the records that it takes by `ref`."""
    names = set(re.findall(r"'ref ([\w.]+)", line))
    return sum(len(list(array_fields(_named(name)))) for name in names)


def _name_of(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__name__}".removeprefix("ciflow.")


def _named(name: str) -> Any:
    module, _, thing = name.rpartition(".")
    return getattr(import_module(f"ciflow.{module}"), thing)


def _spelled(kind: Any) -> Any:
    if isinstance(kind, RefType):
        return f"ref {_name_of(kind.target.instance_class)}"
    if isinstance(kind, types.BaseNamedTuple):
        return f"record {_name_of(kind.instance_class)}"
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_spelled, kind))
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}"
    return str(kind)


def _kind(spelled: Any) -> Any:
    if isinstance(spelled, tuple):
        return types.BaseTuple.from_types([_kind(member) for member in spelled])
    match spelled.split():
        case ["ref", name]:
            return RefType(record_type(_named(name)))
        case ["record", name]:
            return record_type(_named(name))
        case [number, axes, layout]:
            return types.Array(_kind(number), int(axes), layout)
    return types.boolean if spelled == "bool" else getattr(types, spelled)
