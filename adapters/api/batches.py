"""The public ways to solve a time series or a list of outages."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, Unpack

from ciflow.adapters.api.keywords import Arguments, StudyKeywords, checked
from ciflow.adapters.api.outage_files import File, followed
from ciflow.adapters.api.sources import Source, load_balanced, load_for
from ciflow.adapters.api.study import LabelledSeries, SourceStudy
from ciflow.adapters.lists.entries import find_outages
from ciflow.adapters.profiles.given import ProfileKeywords, gather
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.studies.rows.description import Outage

_OUTAGES_AT_A_TIME = 32_768


class SeriesKeywords(StudyKeywords, ProfileKeywords, total=False):
    outages: Iterable[Any] | None
    new_slack: bool
    ratings: str | None


@checked
def solve_series(source: Source, **options: Unpack[SeriesKeywords]) -> BatchResult:
    """Solve a power flow for each row of the profiles.

    Keyword Args:
        load_p, load_q, gen_p, gen_vm: arrays [step, element] in MW, Mvar and pu, or DataFrames
            whose columns are the ids of some elements. A case has a load for each bus.
        sgen_p, sgen_q, storage_p, storage_q, ext_grid_vm, load_dc_p: the same, for a net; so
            are asymmetric_load_p and _q, and asymmetric_sgen_p and _q. In three phases, a profile
            may be [step, element, phase], or have columns (id, phase). Without any, a .dss file
            follows its load shapes.
        profiles: the same for any column that the power flow reads, by its table and its name:
            {("trafo", "tap_pos"): taps, ("switch", "closed"): plan}. A case or a PSS/E file has
            in_service for its branches and gens, and ratio and shift_degree for its branches.
        outages: for each step None, an element or a list of those, as in `solve_contingencies`.
        tolerance, q_limits, release_q_limits, distributed_slack, new_slack: as for `solve`.
        ratings: the limits of `violations`, as in `check_security`; by default the normal ones.
        controls: as for `solve`. Discrete taps start each step where the last one left them; the
            steps then run in order in this thread, whatever `workers` says.
        tdpf, file_controls: these and the other options of `load`.
        workers: a number of threads (1), or a dask.distributed.Client.
        progress: show a progress bar if there is a terminal (True).

    Returns:
        A `BatchResult` with a row for each step, in pu, MW, Mvar, kA and percent.
    """
    return _series(source, options).whole()


@checked
def stream_series(source: Source, **options: Unpack[SeriesKeywords]) -> Iterator[BatchResult]:
    """Like `solve_series`, but yield the steps in chunks, so that memory does not grow.

    Returns:
        An iterator of `BatchResult`, in the order of the steps, in pu, MW, Mvar and percent.
    """
    return _series(source, options).stream()


@checked
def solve_contingencies(
    source: Source,
    *,
    outages: Iterable[Any] | Mapping[str, Any] | File | None = None,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    ratings: str | None = None,
    new_slack: bool | str = False,
    subsystems: File | None = None,
    **options: Unpack[StudyKeywords],
) -> BatchResult:
    """Solve a power flow for each outage: by default, of every branch in turn.

    Keyword Args:
        outages: a list of entries, or a dict of them by name. An entry is a pair such as
            ("trafo", 3) or ("gen", 0), a bare id (a case's 0-based branch row, a net's line), or a
            list of those, which fail together. Any element of a net can be out, a bus too, and a
            switch can open. pandapower's {"line": {"index": ids}} takes out each in turn.
            Or the path of a .con, contab_*.m or CSV file, with `subsystems` that of a .sub file.
        branches, gens: further lists, which follow. In `gens`, a bare id is a generator's.
        ratings: the limits of `violations`, as in `check_security`. By default a net's N-1
            limits, and the normal ones of any other source.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
        options: those of `solve_series`.

    Returns:
        A `BatchResult` with a row for each outage, in pu, MW, Mvar, kA and percent.
    """
    study = outage_study(source, Arguments.of(locals()))
    entries = followed(study.study.grid, outages, subsystems)
    return study.contingencies(find_outages(study.study.grid, entries, branches, gens)).whole()


@checked
def stream_contingencies(
    source: Source,
    *,
    outages: Iterable[Any] | Mapping[str, Any] | File | None = None,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    ratings: str | None = None,
    new_slack: bool | str = False,
    subsystems: File | None = None,
    **options: Unpack[StudyKeywords],
) -> Iterator[BatchResult]:
    """Like `solve_contingencies`, but yield the outages in chunks, reading them as it goes.

    Returns:
        An iterator of `BatchResult`, in the order of the outages, in pu, MW, Mvar and percent.
    """
    study = outage_study(source, Arguments.of(locals()))
    entries = followed(study.study.grid, outages, subsystems)
    return stream_outages(study, find_outages(study.study.grid, entries, branches, gens))


def stream_outages(
    study: SourceStudy, outages: Iterator[tuple[str, Outage]]
) -> Iterator[BatchResult]:
    """What is wrong with the first of them is refused at once."""

    def chunks(some: LabelledSeries, first: int) -> Iterator[BatchResult]:
        while some.labels:
            yield from some.stream(first)
            first += len(some.labels)
            some = study.contingencies(islice(outages, _OUTAGES_AT_A_TIME))

    return chunks(study.contingencies(islice(outages, _OUTAGES_AT_A_TIME)), 0)


def series_study(source: Source, asked: Arguments) -> SourceStudy:
    grid = load_for(source, gather(asked.profiles), asked.load)
    options = replace(asked.options, carries_taps=True)
    return SourceStudy(grid, options, asked.workers, asked.progress)


def outage_study(source: Source, asked: Arguments) -> SourceStudy:
    grid = load_balanced(load_for(source, gather(asked.profiles), asked.load))
    options = replace(asked.options, ratings=asked.options.ratings or grid.origin.outage_ratings)
    return SourceStudy(grid, options, asked.workers, asked.progress)


def _series(source: Source, keywords: SeriesKeywords) -> LabelledSeries:
    study = series_study(source, asked := Arguments.of(keywords))
    if (entries := keywords.get("outages")) is None:
        return study.series(gather(asked.profiles))
    return study.series(
        gather(asked.profiles), [x for _, x in find_outages(study.study.grid, entries)]
    )
