"""The files that pandapower saves nets in. Its own readers open them."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandapower

from ciflow.adapters.files import read_bytes, read_text
from ciflow.adapters.pandapower.internals import Net
from ciflow.errors import CaseError


def open_json(path: Path) -> Net:
    text = read_text(path)
    try:
        header = json.loads(text)
    except json.JSONDecodeError as error:
        raise CaseError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise CaseError(f"{path}: this JSON is nested too deep to be a pandapower net") from None
    keys = header.keys() if isinstance(header, dict) else set()
    is_old = "bus" in keys and not {"baseMVA", "branch"} & keys
    if not (is_old or ("_class" in keys and header["_class"] == "pandapowerNet")):
        raise CaseError(f"{path}: this JSON file holds no pandapower net")
    return _read(path, lambda: pandapower.from_json_string(text, convert=True))


def open_xlsx(path: Path) -> Net:
    read_bytes(path, 0)  # For the same errors and limit as with any file.
    if not find_spec("openpyxl"):
        raise CaseError(f'{path}: reading .xlsx needs openpyxl, which the extra "formats" installs')
    from openpyxl import load_workbook

    with _reading(path):
        book = load_workbook(path, data_only=True)
    _refuse_text_among_numbers(path, book)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        whole = Path(folder, "net.xlsx") if _drop_blank_rows(book) else path
        if whole is not path:
            book.save(whole)
        return _read(path, lambda: pandapower.from_excel(str(whole)))


def _drop_blank_rows(book: Any) -> bool:
    """Whether there were any."""
    found = False
    for sheet in book:
        is_blank = [all(x is None or x == "" for x in row) for row in sheet.values]
        last = max((k for k, blank in enumerate(is_blank) if not blank), default=0)
        for k in reversed(range(1, last)):
            if is_blank[k]:
                sheet.delete_rows(k + 1)
                found = True
    return found


def _refuse_text_among_numbers(path: Path, book: Any) -> None:
    """The sheet "dtypes" has a row for each column of the net."""
    stated = list(book["dtypes"].values)[1:] if "dtypes" in book else []
    numeric = {
        row[1:3] for row in stated if re.match("float|u?int", str(row[3:4])[2:], re.IGNORECASE)
    }
    for sheet in book:
        for head, *cells in sheet.columns:
            for cell in cells if (sheet.title, head.value) in numeric else ():
                if isinstance(cell.value, str) and cell.value and not _is_number(cell.value):
                    raise CaseError(
                        f"{path}, sheet {sheet.title}, cell {cell.coordinate}: {head.value} is "
                        f"{cell.value!r}, which is no number"
                    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def open_sqlite(path: Path) -> Net:
    if not read_bytes(path, 16).startswith(b"SQLite format 3"):
        raise CaseError(f"{path}: this is no SQLite database")

    def read() -> Net:
        net = pandapower.from_sqlite(str(path))
        pandapower.convert_format(net)
        return net

    return _read(path, read)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The readers raise all kinds for a damaged file.
        raise CaseError(f"{path}: pandapower cannot read a net from it: {error!r}") from error


def _read(path: Path, read: Callable[[], Net]) -> Net:
    with _reading(path):
        net = read()
    if not isinstance(net, pandapower.pandapowerNet):
        raise CaseError(f"{path}: this file holds no pandapower net")
    return net
