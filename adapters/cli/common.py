"""What the commands share: arguments, printing, and the way they end."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from math import isfinite
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ciflow.adapters.api.file_kinds import BALANCED, READ
from ciflow.adapters.results.export import dumps
from ciflow.diagnosis.remedies import for_command_line, for_solve
from ciflow.errors import CaseError, CaseWarning, ConvergenceError

FAILED_CHECK, BAD_INPUT, NO_SOLUTION = 1, 2, 3
_NAMES_IGNORE_CASE = sys.platform in ("win32", "darwin")

Case = Annotated[
    str,
    typer.Argument(
        help=f"A name such as case118, or a file: {READ}.",
        metavar="CASE",
        show_default=False,
    ),
]
BalancedCase = Annotated[
    str,
    typer.Argument(
        help=f"A name such as case118, or a file: {BALANCED}.", metavar="CASE", show_default=False
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of the summary.")]
Workers = Annotated[int, typer.Option(min=1, help="The number of threads.")]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, if the file leaves it open: . or ,")
]
Tolerance = Annotated[float, typer.Option(help="The largest mismatch allowed, in per unit.")]


def refuse_overwriting(inputs: Iterable[str | Path], outputs: Iterable[Path | None]) -> None:
    taken = {_real_name(path) for path in inputs}
    for path in filter(None, outputs):
        if _real_name(path) in taken:
            raise CaseError(
                f"{path} is already an input or output of this command; choose another name"
            )
        taken.add(_real_name(path))


def _real_name(path: str | Path) -> str:
    name = str(Path(path).resolve())
    return name.lower() if _NAMES_IGNORE_CASE else name


def require_csv(path: Path) -> Path:
    if path.suffix.lower() != ".csv":
        raise CaseError(f"{path}: this table is written as .csv")
    return path


def say(text: str, error: bool = False) -> None:
    """Print plain text. Users' names may hold brackets, and control characters."""
    print(printable(text), file=sys.stderr if error else sys.stdout)


def printable(text: str) -> str:
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], title: str | None = None, left: int = 1
) -> None:
    """The first `left` columns are text, the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, name in enumerate(header):
        table.add_column(Text(name), justify="left" if number < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell).replace("\n", " ")) for cell in row))
    say(f"\n{title}" if title else "")
    # In a pipe, no row is folded to fit an imagined screen.
    Console(width=None if sys.stdout.isatty() else 1000, highlight=False).print(table)


@contextmanager
def reporting(as_json: bool = False) -> Iterator[list[str]]:
    """Turn warnings into lines, which it yields too, and errors into a message and an exit code."""
    shown: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        shown.append(str(message))
        say(f"warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", CaseWarning)
        warnings.showwarning = show
        try:
            yield shown
        except ConvergenceError as error:
            found, remedy = asdict(error.diagnosis), error.diagnosis.remedy
            if remedy:
                found["text"] = found["text"].replace(for_solve(remedy), for_command_line(remedy))
            found["mismatch_history"] = [
                m if isfinite(m) else None for m in found["mismatch_history"]
            ]
            _fail(NO_SOLUTION, found["text"], as_json, {"diagnosis": found})
        except (ValueError, NotImplementedError) as error:
            _fail(BAD_INPUT, str(error), as_json, {})


def _fail(code: int, message: str, as_json: bool, details: dict[str, Any]) -> None:
    say(f"error: {message}", error=True)
    if as_json:
        print(dumps({"converged": False, "error": message, **details}))
    raise typer.Exit(code)
