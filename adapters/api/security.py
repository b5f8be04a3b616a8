"""The public way to check a grid's security."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Unpack

from ciflow.adapters.api.batches import outage_study
from ciflow.adapters.api.engines.choice import engine_for
from ciflow.adapters.api.keywords import Arguments, StudyKeywords, checked
from ciflow.adapters.api.outages import Named, find_outages
from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import Source
from ciflow.adapters.profiles.given import Given, ProfileKeywords, at_step, gather
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.errors import CaseError, ConvergenceError, Diagnosis, held_warnings
from ciflow.grid.network import Network
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import Outage
from ciflow.studies.security.check import SecurityCheck


class SecurityKeywords(StudyKeywords, ProfileKeywords, total=False):
    pass


@checked
def check_security(
    source: Source,
    outages: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    ratings: str = "auto",
    new_slack: bool = False,
    margin_percent: float = 1.0,
    margin_pu: float = 0.001,
    **options: Unpack[SecurityKeywords],
) -> SecurityReport:
    """Find what each outage causes or worsens; with profiles, at each of their steps.

    Args:
        outages: as in `solve_contingencies`, read as they are needed. By default every branch.
        ratings: the limits after an outage. "auto" takes the source's emergency limits where it
            has any; "A", "B" and "C" are a case's or a PSS/E file's ratings.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
        margin_percent, margin_pu: by how many points of loading, or pu, an outage must worsen
            what is past its limit without it.
        options: the profiles and the other options of `solve_series`.

    Returns:
        A `SecurityReport`, with loadings in percent, voltages in pu and lost load in MW.
    """
    asked = Arguments.of(locals())
    study, given = outage_study(source, asked), gather(asked.profiles)
    if not (steps := study.steps(given, None if given else 1)).count:
        raise CaseError("the profiles have no steps")
    check = SecurityCheck(study.study, steps, ratings)
    with progress_bar("outages times steps", None, asked.progress) as advance:
        for rows in check.run(find_outages(study.study.grid, outages), asked.workers):
            advance(rows)
    return report_of(check, given)


def report_of(check: SecurityCheck, profiles: list[Given]) -> SecurityReport:
    return SecurityReport(check, partial(_diagnose, check.limits.grid, check.options, profiles))


def _diagnose(
    grid: Network,
    options: StudyOptions,
    profiles: list[Given],
    label: str,
    outage: Outage,
    step: int,
) -> Diagnosis:
    entry = Named(label, outage)
    try:
        with held_warnings():
            result = engine_for(grid).solve(options, {"profiles": at_step(profiles, step)}, entry)
    except ConvergenceError as error:
        return error.diagnosis
    except CaseError as error:
        return Diagnosis("data", str(error))
    if result.low_voltage:
        return Diagnosis("overload", "the only solution found lies on the low-voltage branch")
    return Diagnosis("start", "it fails from the intact grid's voltages, but solves on its own")
