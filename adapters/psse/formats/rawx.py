"""PSS/E's .rawx files: the same records as JSON tables."""

import json
from typing import Any

from ciflow.adapters.psse.formats.layouts import VERSIONS, lines_of, sections
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.errors import CaseError

_USED = {"caseid", "general", "subnode", "subswd", "subterm"} | {
    section for section in sections(VERSIONS[-1]) if lines_of(section, VERSIONS[-1]) != [["-"]]
} - {"sub"}


def read_rawx(name: str, text: str) -> GridFile:
    try:
        content = json.loads(text, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        line, cause = getattr(error, "lineno", 1), getattr(error, "msg", "too deep")
        raise CaseError(f"{name}, line {line}: not JSON: {cause}") from None
    network = content.get("network") if isinstance(content, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise CaseError(f'{name}: a .rawx file has a "network" with a "caseid", and this has not')
    used = (key for key in network if key in _USED)
    file = GridFile(name, {key: _records(name, key, network[key]) for key in used})
    caseid = file["caseid"]
    if len(caseid) != 1:
        raise CaseError(f'{name}: "caseid" must have one record')
    caseid.refuse(caseid.codes("ic", 0) != 0, "ic", "marks changes to a case, and not a whole one")
    caseid.refuse(
        caseid.codes("rev", 35) > VERSIONS[-1],
        "rev",
        f"is newer than {VERSIONS[-1]}, the last that ciflow reads",
    )
    for threshold in file["general"].numbers("thrshz", file.threshold):
        file.threshold = float(threshold)
    return file


def _records(file: str, section: str, table: Any) -> Records:
    where = f"{file}, {section}"
    fields, rows = (
        (table.get("fields"), table.get("data") or []) if isinstance(table, dict) else (0, 0)
    )
    if not isinstance(fields, list) or not isinstance(rows, list):
        raise CaseError(f'{where}: expected a list of "fields" and a list of "data"')
    rows = rows if all(isinstance(row, list) for row in rows) else [rows]  # A table of one record.
    for number, row in enumerate(rows, 1):
        if len(row) > len(fields) and not section.startswith("sub"):
            raise CaseError(f"{where}, record {number}: {len(row)} values for {len(fields)} fields")
    names = [str(name).lower() for name in fields]
    cells = [[None if cell == "" else cell for cell in row] for row in rows]
    return Records(fields=names, rows=cells, place=lambda row, _: f"{where}, record {row + 1}")
