"""Writes MATPOWER case files."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.files import atomic_path
from ciflow.adapters.matpower.fields import REQUIRED_FIELDS, build_case
from ciflow.adapters.matpower.language.constants import INDEX_FUNCTIONS
from ciflow.adapters.matpower.language.expressions import KEYWORDS
from ciflow.adapters.matpower.limits import check_nesting
from ciflow.adapters.matpower.mat.encoder import encode_variable
from ciflow.adapters.matpower.read import case_format
from ciflow.adapters.matpower.values import Array, Value, cell_column, is_cell
from ciflow.errors import CaseError

# A solver's working state, which is not case data.
_INTERNAL_KEYS = ("order", "om", "raw", "userfcn", "internal")
_MAX_NAME_LENGTH = 63
_FIELD_NAME = re.compile(rf"[A-Za-z]\w{{0,{_MAX_NAME_LENGTH - 1}}}", re.ASCII)
_CONTROL_CHARACTER = re.compile(r"([\x00-\x1f])")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_INDEX_FUNCTION = {"mpc.bus": "idx_bus", "mpc.gen": "idx_gen", "mpc.branch": "idx_brch"}


def write_case(path: str | os.PathLike[str], ppc: Mapping[str, Any]) -> None:
    """Write a PYPOWER dict, solved or not, as a `.m` or `.mat` file of version 2.

    The tables read back exactly. On failure, `CaseError` is raised and `path` is left as it was.
    """
    suffix = case_format(path)
    try:
        fields = _case_fields(ppc)
    except CaseError as error:
        raise CaseError(f"{os.fspath(path)}: cannot write the case: {error}") from None
    with atomic_path(path) as temporary:
        if suffix == ".mat":
            temporary.write_bytes(encode_variable("mpc", fields))
        else:
            with temporary.open("w", encoding="utf-8", newline="\n") as text:
                text.write(f"function mpc = {_function_name(Path(path).stem)}\n")
                text.write("% MATPOWER case, written by ciflow.\n")
                for name, value in fields.items():
                    text.writelines(_assignment(f"mpc.{name}", value))


def _case_fields(ppc: Mapping[str, Any]) -> dict[str, Value]:
    kept = {key: value for key, value in ppc.items() if key not in _INTERNAL_KEYS}
    fields = _to_struct({"version": "2"} | kept, "mpc", 0)
    case = build_case(fields)
    layout = _to_struct({name: case[name] for name in ("version", *REQUIRED_FIELDS)}, "mpc", 0)
    return layout | {name: value for name, value in fields.items() if name not in layout}


def _to_struct(mapping: Mapping[str, Any], where: str, depth: int) -> dict[str, Value]:
    fields = {}
    for name, value in mapping.items():
        if not isinstance(name, str) or not _FIELD_NAME.fullmatch(name):
            raise CaseError(f"{name!r} in {where} is not a valid MATLAB field name")
        if value is not None:
            fields[name] = _to_value(value, f"{where}.{name}", depth + 1)
    return fields


def _to_value(value: Any, where: str, depth: int) -> Value:
    check_nesting(depth)
    if isinstance(value, str):
        if _SURROGATE.search(value):
            raise CaseError(f"{where} holds {value!r}, which is not valid text")
        return str(value)
    if isinstance(value, Mapping):
        return _to_struct(value, where, depth)
    if hasattr(value, "toarray"):  # A SciPy sparse matrix.
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:  # Items of unequal shape.
        array = cell_column(value)[:, 0]
    if array.dtype.kind in "biuf" and array.ndim <= 2:
        return np.asarray(array if array.ndim == 2 else array.reshape(-1, 1), dtype=np.float64)
    if array.dtype.kind == "c" or array.ndim not in (1, 2):
        raise CaseError(f"{where} is not a real matrix, text, a list or a dict")
    items = np.asarray(value, dtype=object) if array.dtype != object else array
    cells = cell_column([_to_value(item, where, depth + 1) for item in items.flat])
    return cells.reshape(items.shape) if items.ndim == 2 else cells


def _function_name(stem: str) -> str:
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    if not name[:1].isalpha() or name in KEYWORDS:
        name = f"case_{name}"
    return name[:_MAX_NAME_LENGTH]


def _assignment(target: str, value: Value) -> Iterator[str]:
    if isinstance(value, dict) and value:
        for name, field in value.items():
            yield from _assignment(f"{target}.{name}", field)
        return
    yield "\n"
    if target in _INDEX_FUNCTION and isinstance(value, np.ndarray):
        # Reading in order lets the columns replace the bus types, which share their numbers.
        names = {n: name for name, n in INDEX_FUNCTIONS[_INDEX_FUNCTION[target]].items()}
        yield "%\t" + "\t".join(names[n] for n in sorted(names)[: value.shape[1]]) + "\n"
    yield f"{target} = {_literal(value)};\n"


def _literal(value: Value) -> str:
    if isinstance(value, str):
        return _quoted(value)
    if isinstance(value, dict):
        # The braces keep a cell array in one field; bare, it would make an array of structs.
        pairs = [
            f"'{name}', " + (f"{{{_literal(field)}}}" if is_cell(field) else _literal(field))
            for name, field in value.items()
        ]
        return f"struct({', '.join(pairs)})"
    if is_cell(value):
        rows = ["\t" + "\t".join(map(_literal, row)) + ";\n" for row in value]
        return "{\n" + "".join(rows) + "}" if value.size else "{}"
    if not value.size:
        return f"zeros({len(value)}, {value.shape[1]})"
    if value.size == 1:
        return _numbers(value[0])
    return "[\n" + "".join(f"\t{_numbers(row)};\n" for row in value) + "]"


def _numbers(row: Array) -> str:
    text = "\t".join([repr(number).removesuffix(".0") for number in row.tolist()])
    return text.replace("inf", "Inf").replace("nan", "NaN")


def _quoted(text: str) -> str:
    """Quote text. MATLAB's literals have no escapes, so control characters are joined in."""
    pieces = [
        f"char({ord(piece)})" if k % 2 else "'" + piece.replace("'", "''") + "'"
        for k, piece in enumerate(_CONTROL_CHARACTER.split(text))
    ]
    return pieces[0] if len(pieces) == 1 else f"[{' '.join(pieces)}]"
