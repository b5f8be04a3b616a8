"""Encodes MAT-files of v7.

SciPy's writer stores text in UTF-8, of which Octave cuts off the end unless it is all ASCII.
"""

import struct
import zlib

from ciflow.adapters.matpower.values import Value, is_cell

_HEADER = b"MATLAB 5.0 MAT-file, written by ciflow".ljust(116) + bytes(8) + b"\0\1IM"
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 15, 17, 18
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS = 1, 2, 4, 6
_FIELD_NAME_BYTES = 64


def encode_variable(name: str, value: Value) -> bytes:
    """Return the content of a MAT-file that holds one variable."""
    compressed = zlib.compress(_matrix(value, name), level=1)
    return _HEADER + struct.pack("<II", _COMPRESSED, len(compressed)) + compressed


def _element(code: int, data: bytes) -> bytes:
    if 0 < len(data) <= 4:  # Readers insist on this short form for the width of field names.
        return struct.pack("<HH4s", code, len(data), data)
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def _matrix(value: Value, name: str = "") -> bytes:
    shape: tuple[int, ...]
    if isinstance(value, str):
        kind, shape, parts = _CHAR_CLASS, (min(len(value), 1), len(value)), [_text(value)]
    elif isinstance(value, dict):
        kind, shape = _STRUCT_CLASS, (1, 1)
        names = b"".join(field.encode().ljust(_FIELD_NAME_BYTES, b"\0") for field in value)
        parts = [_element(_INT32, struct.pack("<i", _FIELD_NAME_BYTES)), _element(_INT8, names)]
        parts += map(_matrix, value.values())
    elif is_cell(value):
        kind, shape, parts = _CELL_CLASS, value.shape, list(map(_matrix, value.ravel(order="F")))
    else:
        kind, shape = _DOUBLE_CLASS, value.shape
        parts = [_element(_DOUBLE, value.astype("<f8").tobytes(order="F"))]
    header = [
        _element(_UINT32, struct.pack("<II", kind, 0)),
        _element(_INT32, struct.pack("<ii", *shape)),
        _element(_INT8, name.encode()),
    ]
    return _element(_MATRIX, b"".join(header + parts))


def _text(text: str) -> bytes:
    # Readers disagree on the length of a surrogate pair, so each character must be one unit.
    if max(text, default="") > "\uffff":
        return _element(_UTF32, text.encode("utf-32-le"))
    return _element(_UTF16, text.encode("utf-16-le"))
