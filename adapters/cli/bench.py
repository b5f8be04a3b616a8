"""ciflow bench"""

import logging
import sys
import traceback
from time import perf_counter
from typing import TYPE_CHECKING, Annotated

import typer

from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.cli.common import FAILED_CHECK, print_table, reporting, say

if TYPE_CHECKING:
    from ciflow.validation.bench.race import Line, Settings

_DEFAULT = ["first", "repeated", "methods", "runpp"]
_SUITES_HELP = (
    f"By default {', '.join(_DEFAULT)}. Also changing, warm, unseen, loops, failures, dc, series, "
    "outages, limits, extras, threads, controls, plants, security, powsybl, derivatives, "
    "hosting, phases, feeders, copies, inverters, process, compiling, reading and psse, or all."
)
_CASE_HELP = (
    "Use this case in place of a suite's own. Repeatable. Of several suites, only feeders, hosting "
    "and inverters take a .dss file, and only plants a .raw file; with all, beside their own."
)


def bench(
    suites: Annotated[
        list[str] | None, typer.Argument(help=_SUITES_HELP, show_default=False)
    ] = None,
    case: Annotated[list[str] | None, typer.Option(help=_CASE_HELP)] = None,
    seconds: Annotated[float, typer.Option(min=0, help="About how long to time each row.")] = 3.0,
) -> None:
    """Time ciflow beside rustpower, p3s, lightsim2grid, OpenDSS, pandapower and others.

    Runs are interleaved, times are medians, and the answers are compared: the exit code is 1 if
    they differ. A peer that is not installed is named and skipped. A suite that fails is
    reported and sets the exit code, and the others still run.
    """
    from ciflow.validation.bench.suites import chosen_suites

    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with reporting():
        chosen = chosen_suites(suites or _DEFAULT, case or (), seconds)
    raise typer.Exit(max(_run(name, settings) for name, settings in chosen.items()))


def _run(name: str, settings: "Settings") -> int:
    """The suite's exit code. The rows that it made before an error are printed too."""
    from ciflow.validation.bench.race import Missing
    from ciflow.validation.bench.suites import SUITES

    lines: list[Line] = []
    started, failure = perf_counter(), 0
    try:
        with reporting(), progress_bar(name, 1):
            lines.extend(SUITES[name](settings))
    except Missing as missing:
        say(f"\n{name}: skipped: {missing}")
        return 0
    except typer.Exit as reported:
        failure = reported.exit_code
    except Exception:
        say(traceback.format_exc(), error=True)
        failure = FAILED_CHECK
    rows = [
        (*line[:4], _ratio(line.ratio), line.remark + ("" if line.agrees else ": WRONG"))
        for line in lines
    ]
    if rows:
        header = "Work", "Peer", "ciflow", "Peer's time", "Ratio", "Remark"
        print_table(header, rows, f"{name}: {SUITES[name].__doc__}", left=2)
    say(f"{name} {'FAILED after' if failure else 'took'} {perf_counter() - started:.0f} s")
    sys.stdout.flush()
    return failure or (0 if all(line.agrees for line in lines) else FAILED_CHECK)


def _ratio(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"{float(f'{ratio:.3g}'):g}x" if ratio >= 1 else f"1/{1 / ratio:.3g}"
