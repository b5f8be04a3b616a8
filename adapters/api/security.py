"""The public way to check a grid's security."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Unpack

from ciflow.adapters.api.batches import outage_study
from ciflow.adapters.api.engines.choice import engine_for
from ciflow.adapters.api.keywords import Arguments, StudyKeywords, checked
from ciflow.adapters.api.monitoring import monitoring_of
from ciflow.adapters.api.outage_files import File, from_file, warn_of_skipped
from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import Source, load_balanced, load_for
from ciflow.adapters.lists.entries import Named, find_outages
from ciflow.adapters.profiles.given import Given, ProfileKeywords, at_step, gather
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.errors import CaseError, ConvergenceError, Diagnosis, held_warnings, warn
from ciflow.grid.network import Network
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import Outage
from ciflow.studies.security.check import SecurityCheck


class SecurityKeywords(StudyKeywords, ProfileKeywords, total=False):
    pass


@checked
def check_security(
    source: Source,
    outages: Iterable[Any] | Mapping[str, Any] | File | None = None,
    *,
    ratings: str = "auto",
    new_slack: bool | str = "auto",
    margin_percent: float = 1.0,
    margin_pu: float = 0.001,
    subsystems: File | None = None,
    monitored: File | None = None,
    interfaces: Mapping[str, Any] | None = None,
    max_voltage_change_pu: float | None = None,
    max_load_lost_mw: float | None = None,
    **options: Unpack[SecurityKeywords],
) -> SecurityReport:
    """Find what each outage causes or worsens; with profiles, at each of their steps.

    Args:
        outages: as in `solve_contingencies`, read as they are needed. By default every branch.
        ratings: the limits after an outage. "auto" takes the source's emergency limits where it
            has any; "A", "B" and "C" are a case's or a PSS/E file's ratings.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
            With "auto", only the part that has most of the buses does.
        margin_percent, margin_pu: by how many points of loading, or pu, an outage must worsen
            what is past its limit without it.
        subsystems, monitored: the paths of PSS/E's .sub and .mon files. With a .mon file, only
            what it names is judged.
        interfaces: by name, a list of branches and the MW that may flow across them, either way.
            Each is measured at its from end, unless it is given as ("line", 3, "to").
        max_voltage_change_pu: how far an outage may move any voltage from the intact grid's.
        max_load_lost_mw: how much load an outage may cut off.
        options: the profiles and the other options of `solve_series`.

    Returns:
        A `SecurityReport`, with loadings in percent, voltages in pu and lost load in MW.
    """
    asked = Arguments.of(locals())
    with _noted_warnings() as warnings:
        given = gather(asked.profiles)
        grid = load_balanced(load_for(source, given, asked.load))
        asked.options.monitoring = monitoring_of(
            grid,
            monitored=monitored,
            subsystems=subsystems,
            interfaces=interfaces,
            max_voltage_change_pu=max_voltage_change_pu,
            max_load_lost_mw=max_load_lost_mw,
        )
        entries, skipped = from_file(grid, outages, subsystems)
        study = outage_study(grid, asked._replace(load={}))
        if not (steps := study.steps(given, None if given else 1)).count:
            raise CaseError("the profiles have no steps")
        check = SecurityCheck(study.study, steps, ratings)
        with progress_bar("outages times steps", None, asked.progress) as advance:
            for rows in check.run(find_outages(grid, entries), asked.workers):
                advance(rows)
    monitoring = asked.options.monitoring
    warn_of_skipped([*skipped, *(monitoring.skipped if monitoring else ())])
    return report_of(check, given, skipped, warnings)


@contextmanager
def _noted_warnings() -> Iterator[list[str]]:
    """They are issued at the end."""
    try:
        with held_warnings() as messages:
            yield messages
    finally:
        for message in messages:
            warn(message)


def report_of(
    check: SecurityCheck, profiles: list[Given], skipped: Sequence[str], warnings: Sequence[str]
) -> SecurityReport:
    diagnose = partial(_diagnose, check.limits.grid, check.options, profiles)
    return SecurityReport(check, diagnose, skipped, warnings)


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
