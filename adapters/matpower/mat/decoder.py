"""Decodes MAT-files of level 5, which `save -v6` and `save -v7` write.

SciPy's compiled reader trusts the sizes and type codes in a file, so a damaged one can crash the
process or fill its memory. Here each is checked before it is used.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from ciflow.adapters.files import MAX_FILE_BYTES
from ciflow.adapters.matpower.limits import OBJECT_COST, Budget, check_nesting
from ciflow.adapters.matpower.values import Array, Value, cell_column
from ciflow.errors import CaseError

# A data element: its type code and its bytes.
_Element: TypeAlias = tuple[int, memoryview]

_HEADER_BYTES = 128
_INTEGER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBER_TYPES = _INTEGER_TYPES | {7: "f4", 9: "f8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_MAX_DENSE_ELEMENTS = 1_000_000
_RESAVE = "save it again with save('case.mat', 'mpc', '-v7')"


def read_variables(content: bytes) -> dict[str, Value]:
    """Return the variables of a MAT-file.

    What a case has no use for is left out: objects, function handles, complex numbers, arrays of
    structs and arrays of more than two dimensions.
    """
    mark = content[_HEADER_BYTES - 4 : _HEADER_BYTES]
    if mark in (b"\0\2IM", b"\2\0MI") or content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise CaseError(f"MAT-files of v7.3 (HDF5) are not supported: {_RESAVE}")
    if content.startswith(b"# Created by Octave"):
        raise CaseError(f"this is Octave's text format, not a MAT-file: {_RESAVE}")
    if mark not in (b"\0\1IM", b"\1\0MI"):
        raise CaseError(f"not a MAT-file of v5, v6 or v7; if MATLAB can load it, {_RESAVE}")
    decoder = _Decoder("<" if mark.endswith(b"IM") else ">")
    try:
        return decoder.variables(memoryview(content)[_HEADER_BYTES:])
    except CaseError:
        raise
    except StopIteration:
        raise CaseError("the MAT-file is damaged: a variable is incomplete") from None
    except (ValueError, IndexError, struct.error, zlib.error) as error:
        raise CaseError(f"the MAT-file is damaged: {error}") from None


class _Decoder:
    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._budget = Budget()
        self._bytes_left = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> dict[str, Value]:
        variables = {}
        for element in self._elements(data):
            if element[0] == _COMPRESSED:
                element = next(self._elements(self._inflate(element[1])))
            name, value = self._matrix(element, 0)
            if name and value is not None:
                variables[name] = value
        return variables

    def _inflate(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        inflated = bytearray()
        # In pieces, since zlib would hold a single large result twice.
        for start in range(0, len(data), 2**14):
            inflated += stream.decompress(data[start : start + 2**14])
            if len(inflated) > self._bytes_left:
                raise CaseError(f"its data expands past the limit of {MAX_FILE_BYTES >> 20} MiB")
        if not stream.eof:
            raise ValueError("compressed data is cut short")
        self._bytes_left -= len(inflated)
        return memoryview(inflated)

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position < len(data):
            self._budget.spend(OBJECT_COST)
            code, size = struct.unpack_from(self._order + "II", data, position)
            if code >> 16:  # Up to four bytes of data are packed into the tag.
                code, size, start = code & 0xFFFF, code >> 16, position + 4
                position += 8
            else:
                start = position + 8
                position = start + size + (0 if code == _COMPRESSED else -size % 8)
            if start + size > min(position, len(data)):
                raise ValueError("its data is cut short")
            yield code, data[start : start + size]

    def _numbers(self, element: _Element, types: dict[int, str]) -> Array:
        code, data = element
        if code not in types:
            raise ValueError(f"unexpected data type {code}")
        return np.frombuffer(data, self._order + types[code])

    def _matrix(self, element: _Element, depth: int) -> tuple[str, Value | None]:
        check_nesting(depth)
        code, data = element
        if code != _MATRIX:
            raise ValueError(f"unexpected data type {code}")
        if not data:
            return "", np.empty((0, 0))
        parts = self._elements(data)
        flags = int(self._numbers(next(parts), _INTEGER_TYPES)[0])
        kind = flags & 0xFF
        if flags & _COMPLEX_FLAG or kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return "", None
        sizes = self._numbers(next(parts), _INTEGER_TYPES)
        if len(sizes) != 2:
            return "", None
        if sizes.min() < 0:
            raise ValueError("an array has a negative size")
        shape = (int(sizes[0]), int(sizes[1]))
        name = bytes(next(parts)[1]).decode("latin-1")
        if kind == _SPARSE:
            return name, self._sparse(parts, shape, bool(flags & _LOGICAL_FLAG))
        self._budget.allocate(*shape)
        if kind == _CELL:
            return name, self._cell(parts, shape, depth)
        if kind == _STRUCT:
            return name, self._struct(parts, depth) if shape == (1, 1) else None
        if kind == _CHAR:
            return name, self._text(next(parts), shape[0]) if math.prod(shape) else ""
        numbers = self._numbers(next(parts), _NUMBER_TYPES).reshape(shape, order="F")
        with np.errstate(invalid="ignore"):  # A signalling NaN stays NaN.
            return name, numbers.astype(np.float64, order="C")

    def _cell(self, parts: Iterator[_Element], shape: tuple[int, int], depth: int) -> Array | None:
        items = [self._matrix(part, depth + 1)[1] for part in parts]
        cells = cell_column(items).reshape(shape, order="F")
        return None if any(item is None for item in items) else cells

    def _struct(self, parts: Iterator[_Element], depth: int) -> dict[str, Value]:
        width = int(self._numbers(next(parts), _INTEGER_TYPES)[0])
        names = bytes(next(parts)[1])
        fields = {}
        for start in range(0, len(names), max(width, 1)):
            name = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            value = self._matrix(next(parts), depth + 1)[1]
            if value is not None:
                fields[name] = value
        return fields

    def _text(self, element: _Element, rows: int) -> Value:
        code, data = element
        if code not in _TEXT_TYPES:
            raise ValueError(f"unexpected text type {code}")
        encoding = _TEXT_TYPES[code]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        text = bytes(data).decode(encoding, "replace")
        if rows == 1:
            return text
        self._budget.spend(OBJECT_COST * rows)
        return cell_column([text[row::rows].rstrip(" \0") for row in range(rows)])

    def _sparse(
        self, parts: Iterator[_Element], shape: tuple[int, int], logical: bool
    ) -> Array | None:
        rows = self._numbers(next(parts), _INTEGER_TYPES)
        starts = self._numbers(next(parts), _INTEGER_TYPES).astype(np.int64)
        # MATLAB gives the entries of a logical matrix a wrong type code; they are all true.
        entries = np.ones(len(rows)) if logical else self._numbers(next(parts), _NUMBER_TYPES)
        # Solved cases carry network matrices that are far too large to make dense.
        if max(*shape, math.prod(shape)) > _MAX_DENSE_ELEMENTS:
            return None
        self._budget.allocate(*shape)
        count = min(int(starts[-1]), len(entries))
        columns = np.searchsorted(starts, np.arange(count), side="right") - 1
        matrix = np.zeros(shape)
        matrix[rows[:count], columns] = entries[:count]
        return matrix
