"""ciflow validate"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import matpower_cases, pypower_cases
from ciflow.adapters.cli.common import FAILED_CHECK, print_table, reporting, say
from ciflow.methods.table import ALGORITHMS

if TYPE_CHECKING:
    from ciflow.validation.checks.answers import Errors
    from ciflow.validation.checks.cross_check import Outcome

DEFAULT_ALGORITHMS = "ci_nr", "rect_nr", "polar_nr"
_QUANTITIES = "|V| pu", "Angle deg", "Gen. MW/Mvar", "Flow MW/Mvar", "Losses MW"


def validate(
    cases: Annotated[
        list[str] | None,
        typer.Argument(
            help="Files (as for solve) or names; by default all MATPOWER's cases.",
            metavar="[CASE]...",
            show_default=False,
        ),
    ] = None,
    algorithms: Annotated[
        list[str] | None,
        typer.Option(
            "--algorithm",
            "-a",
            help=f"Repeat for several of {', '.join(ALGORITHMS)}. "
            f"By default {', '.join(DEFAULT_ALGORITHMS)}.",
        ),
    ] = None,
) -> None:
    """Check solutions against pandapower, PYPOWER, MATPOWER, OpenDSS and the power balance."""
    with reporting():
        from ciflow.validation.checks.cross_check import cross_check

        chosen = list(dict.fromkeys(cases or _default_cases()))
        by_case = []
        with progress_bar("Validating", len(chosen)) as advance:
            for case in chosen:
                by_case.append(cross_check(case, algorithms or DEFAULT_ALGORITHMS))
                advance(1)
        _print_cases(by_case)
        _print_checks([outcome for outcomes in by_case for outcome in outcomes])
        if not _print_verdict(by_case):
            raise typer.Exit(FAILED_CHECK)


def _default_cases() -> Iterable[str]:
    if files := matpower_cases():
        return files
    say("Using PYPOWER's cases; `pip install matpower` adds MATPOWER's.", error=True)
    return pypower_cases()


def _print_cases(by_case: Sequence[Sequence["Outcome"]]) -> None:
    rows = []
    for outcomes in sorted(by_case, key=lambda outcomes: outcomes[0].buses):
        verdict = "FAIL" if any(outcome.faults() for outcome in outcomes) else "pass"
        if failed := sorted({name for outcome in outcomes for name in outcome.failed_oracles}):
            verdict += f"; no answer from {' or '.join(failed)}"
        worst = _worst([errors for outcome in outcomes for errors in outcome.errors.values()])
        rows.append((outcomes[0].case, verdict, str(outcomes[0].buses), *worst))
    print_table(("Case", "Verdict", "Buses", *_QUANTITIES), rows, "Worst errors by case", left=2)


def _print_checks(outcomes: Sequence["Outcome"]) -> None:
    from ciflow.validation.checks.answers import TOLERANCES
    from ciflow.validation.checks.cross_check import CHECKS

    rows = []
    for algorithm in dict.fromkeys(outcome.algorithm for outcome in outcomes):
        for check in CHECKS:
            found = [
                o.errors[check] for o in outcomes if o.algorithm == algorithm and check in o.errors
            ]
            rows += [(algorithm, check, str(len(found)), *_worst(found))] if found else []
    rows.append(("tolerance", "", "", *_worst([TOLERANCES])))
    header = "Algorithm", "Against", "Cases", *_QUANTITIES
    print_table(header, rows, "Worst errors by check", left=2)


def _worst(found: Sequence["Errors"]) -> list[str]:
    return [f"{error:.1e}" for error in np.max(found, axis=0)] if found else ["-"] * 5


def _print_verdict(by_case: Sequence[Sequence["Outcome"]]) -> bool:
    say("")
    passed = 0
    for outcomes in by_case:
        failed = {name: why for o in outcomes for name, why in o.failed_oracles.items()}
        for name, why in failed.items():
            say(f"{outcomes[0].case}: not checked against {name}: {why}")
        for outcome in outcomes:
            for fault in outcome.faults():
                say(f"{outcome.case}, {outcome.algorithm}: {fault}")
        passed += not any(outcome.faults() for outcome in outcomes)
    say(f"{passed} of {len(by_case)} cases pass.")
    return passed == len(by_case)
