"""The files that pandapower saves nets in. Its own readers open them."""

import json
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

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
    keys = header.keys() if isinstance(header, dict) else set()
    is_old = "bus" in keys and not {"baseMVA", "branch"} & keys
    if not (is_old or ("_class" in keys and header["_class"] == "pandapowerNet")):
        raise CaseError(f"{path}: this JSON file holds no pandapower net")
    return _read(path, lambda: pandapower.from_json_string(text, convert=True))


def open_xlsx(path: Path) -> Net:
    read_bytes(path, 0)  # For the same errors and limit as with any file.
    if not find_spec("openpyxl"):
        raise CaseError(f'{path}: reading .xlsx needs openpyxl, which the extra "formats" installs')
    return _read(path, lambda: pandapower.from_excel(str(path)))


def open_sqlite(path: Path) -> Net:
    if not read_bytes(path, 16).startswith(b"SQLite format 3"):
        raise CaseError(f"{path}: this is no SQLite database")

    def read() -> Net:
        net = pandapower.from_sqlite(str(path))
        pandapower.convert_format(net)
        return net

    return _read(path, read)


def _read(path: Path, read: Callable[[], Net]) -> Net:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            net = read()
    except Exception as error:  # pandapower's readers raise all kinds for a damaged file.
        raise CaseError(f"{path}: pandapower cannot read a net from it: {error!r}") from error
    if not isinstance(net, pandapower.pandapowerNet):
        raise CaseError(f"{path}: this file holds no pandapower net")
    return net
