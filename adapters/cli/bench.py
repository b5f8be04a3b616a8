"""ciflow bench"""

import logging
from typing import Annotated

import typer

from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.cli.common import FAILED_CHECK, print_table, reporting, say
from ciflow.errors import CaseError

_DEFAULT = ["first", "repeated", "methods", "runpp"]
_SUITES_HELP = (
    f"By default {', '.join(_DEFAULT)}. Also changing, warm, unseen, loops, failures, dc, series, "
    "outages, limits, extras, timeseries, threads, controls, taps, plants, security, derivatives, "
    "hosting, phases, feeders, copies, inverters, process, compiling, reading and psse, or all."
)


def bench(
    suites: Annotated[
        list[str] | None, typer.Argument(help=_SUITES_HELP, show_default=False)
    ] = None,
    case: Annotated[
        list[str] | None, typer.Option(help="Use this case in place of a suite's own. Repeatable.")
    ] = None,
    seconds: Annotated[float, typer.Option(min=0, help="About how long to time each row.")] = 3.0,
) -> None:
    """Time ciflow beside rustpower, p3s, lightsim2grid, OpenDSS, pandapower and others.

    Runs are interleaved, times are medians, and the answers are compared: the exit code is 1 if
    they differ. A peer that is not installed is named and skipped.
    """
    from ciflow.validation.bench.race import Missing, Settings
    from ciflow.validation.bench.suites import SUITES

    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    names, agree = list(SUITES) if suites == ["all"] else suites or _DEFAULT, True
    with reporting():
        for name in set(names) - set(SUITES):
            raise CaseError(f"there is no benchmark {name!r}; choose from {', '.join(SUITES)}")
        for name in names:
            try:
                with progress_bar(name, 1):
                    lines = list(SUITES[name](Settings(tuple(case or ()), seconds)))
            except Missing as missing:
                say(f"\n{name}: skipped: {missing}")
                continue
            rows = [
                (*line[:4], _ratio(line.ratio), line.remark + ("" if line.agrees else ": WRONG"))
                for line in lines
            ]
            header = "Work", "Peer", "ciflow", "Peer's time", "Ratio", "Remark"
            print_table(header, rows, f"{name}: {SUITES[name].__doc__}", left=2)
            agree &= all(line.agrees for line in lines)
    raise typer.Exit(0 if agree else FAILED_CHECK)


def _ratio(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"{float(f'{ratio:.3g}'):g}x" if ratio >= 1 else f"1/{1 / ratio:.3g}"
