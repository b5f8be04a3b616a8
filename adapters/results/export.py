"""Results as JSON and CSV."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from ciflow.adapters.files import atomic_path
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.adapters.results.result import Result

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = "=", "+", "-", "@"


def records(table: Any) -> list[dict[str, Any]]:
    """A DataFrame's rows with its index, and null for NaN, which JSON lacks."""
    flat = table.reset_index(drop=table.index.names == [None])
    flat = flat.replace([float("inf"), float("-inf")], float("nan"))
    rows: list[dict[str, Any]] = flat.astype(object).where(flat.notna(), None).to_dict("records")
    return rows


def result_tables(result: Result) -> dict[str, Any]:
    if isinstance(result, FeederResult):
        names = "node", "bus", "gen", "branch", "conductor", "controls", "violations"
        return {name: getattr(result, name) for name in names}
    of_dc = ("bus_dc", "vsc") if result._network.dc_buses else ()
    return {name: getattr(result, name) for name in ("bus", "gen", "branch", *of_dc, "violations")}


def result_json(result: Result) -> dict[str, Any]:
    return {
        "converged": True,
        "algorithm": result.algorithm,
        "start": result.start,
        "iterations": result.iterations,
        "low_voltage": result.low_voltage,
        "losses_mw": result.losses_mw,
        "mismatch_history": result.mismatch_history.tolist(),
        **{name: records(table) for name, table in result_tables(result).items()},
    }


def dumps(content: object) -> str:
    return json.dumps(content, allow_nan=False, default=str)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(dumps(content) + "\n", encoding="utf-8")


@contextmanager
def csv_file(path: Path) -> Iterator[TextIO]:
    """With a byte-order mark, without which spreadsheets misread names that are not ASCII."""
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        yield file


def write_rows(file: TextIO, table: Any, header: bool = True) -> None:
    """Write a DataFrame with its index, if that has a name. Text stays text."""
    flat = table.reset_index(drop=table.index.names == [None])
    for column in flat.select_dtypes(exclude=["number", "bool", "datetime"]):
        flat[column] = flat[column].map(_as_text)
    flat.to_csv(file, index=False, header=header, lineterminator="\r\n")


def _as_text(cell: object) -> object:
    return (
        f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell
    )


def write_csvs(tables: Iterable[tuple[Path, Any]]) -> None:
    """No file is replaced until all are written."""
    with ExitStack() as stack:
        for path, table in tables:
            write_rows(stack.enter_context(csv_file(path)), table)
