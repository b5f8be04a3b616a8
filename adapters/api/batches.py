"""The public ways to solve a time series or a list of outages."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.engines.choice import engine_for
from ciflow.adapters.api.engines.interface import Request
from ciflow.adapters.api.outages import outage_entries
from ciflow.adapters.api.sources import (
    LoadOptions,
    Source,
    is_net,
    load,
    load_balanced,
    open_source,
)
from ciflow.adapters.api.study import Studies, Study
from ciflow.adapters.matpower.origin import CaseOrigin
from ciflow.adapters.profiles.given import Given, ProfileOptions, gather
from ciflow.adapters.profiles.profile import match
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.violations import check_ratings
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Ints
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.multiphase.model.feeder import Feeder

_OUTAGES_AT_A_TIME = 32_768


class StudyOptions(LoadOptions, total=False):
    tolerance: float
    q_limits: bool | int
    release_q_limits: bool
    distributed_slack: bool | ArrayLike
    controls: Iterable[Control]
    workers: Any
    progress: bool


class SeriesOptions(StudyOptions, ProfileOptions, total=False):
    outages: Iterable[Any] | None


def solve_series(source: Source, **options: Unpack[SeriesOptions]) -> BatchResult:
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
        tolerance, q_limits, release_q_limits, distributed_slack: as for `solve`.
        controls: as for `solve`. Discrete taps start each step where the last one left them; the
            steps then run in order in this thread, whatever `workers` says.
        tdpf, file_controls: these and the other options of `load`.
        workers: a number of threads (1), or a dask.distributed.Client.
        progress: show a progress bar if there is a terminal (True).

    Returns:
        A `BatchResult` with a row for each step, in pu, MW, Mvar, kA and percent.
    """
    return _series(source, dict(options)).whole()


def stream_series(source: Source, **options: Unpack[SeriesOptions]) -> Iterator[BatchResult]:
    """Like `solve_series`, but yield the steps in chunks, so that memory does not grow.

    Returns:
        An iterator of `BatchResult`, in the order of the steps, in pu, MW, Mvar and percent.
    """
    return _series(source, dict(options)).stream()


def solve_contingencies(
    source: Source,
    *,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    ratings: str | None = None,
    new_slack: bool = False,
    **options: Unpack[StudyOptions],
) -> BatchResult:
    """Solve a power flow for each outage: those of `branches`, then those of `gens`.

    With neither, every branch is taken out in turn. An entry is an id (a case's 0-based row, a
    net's line or gen index), a pair such as ("trafo", 3) or ("gen", 0), or a list of those, which
    fail together. Any element of a net can be out, a bus too, and a switch can open.

    Keyword Args:
        ratings: the limits of `violations`, as in `check_security`. By default a net's N-1
            limits, and the normal ones of any other source.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
        options: those of `solve_series`.

    Returns:
        A `BatchResult` with a row for each outage, in pu, MW, Mvar, kA and percent.
    """
    studies, ratings = outage_studies(source, ratings, {**options, "new_slack": new_slack})
    entries = outage_entries(studies.solver.grid, branches, gens)
    return studies.contingencies(entries, ratings).whole()


def stream_contingencies(
    source: Source,
    *,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    ratings: str | None = None,
    new_slack: bool = False,
    **options: Unpack[StudyOptions],
) -> Iterator[BatchResult]:
    """Like `solve_contingencies`, but yield the outages in chunks, reading them as it goes.

    Returns:
        An iterator of `BatchResult`, in the order of the outages, in pu, MW, Mvar and percent.
    """
    studies, ratings = outage_studies(source, ratings, {**options, "new_slack": new_slack})
    return stream_outages(studies, outage_entries(studies.solver.grid, branches, gens), ratings)


def stream_outages(
    studies: Studies, entries: Iterator[tuple[Any, str | None]], ratings: str
) -> Iterator[BatchResult]:
    """What is wrong with the first of them is refused at once."""
    study = studies.contingencies(islice(entries, _OUTAGES_AT_A_TIME), ratings)

    def chunks(study: Study) -> Iterator[BatchResult]:
        while study.labels:
            yield from study.stream()
            first = study.first + len(study.labels)
            study = studies.contingencies(islice(entries, _OUTAGES_AT_A_TIME), ratings, first)

    return chunks(study)


def stream_blocks(
    grid: Network | Feeder, blocks: Iterable[dict[str, Any]], **options: Any
) -> Iterator[BatchResult]:
    """One series, whose profiles come some steps at a time."""
    studies = studies_of(grid, options)
    return (chunk for given in blocks for chunk in studies.series(gather(given)).stream())


def _series(source: Source, options: dict[str, Any]) -> Study:
    given, outages = gather(taken(options, ProfileOptions)), options.pop("outages", None)
    grid = load_for(source, given, taken(options, LoadOptions))
    return studies_of(grid, options).series(given, outages)


def outage_studies(
    source: Source, ratings: str | None, options: dict[str, Any]
) -> tuple[Studies, str]:
    """And the ratings that they are judged by."""
    network = load_balanced(source, **taken(options, LoadOptions))
    ratings = ratings or ("A" if isinstance(network.origin, CaseOrigin) else "auto")
    check_ratings(network, ratings)
    return studies_of(network, options, of_outages=True), ratings


def taken(options: dict[str, Any], kind: type) -> dict[str, Any]:
    return {name: options.pop(name) for name in kind.__annotations__ if name in options}


def studies_of(
    grid: Network | Feeder,
    options: dict[str, Any],
    of_outages: bool = False,
    new_units: Ints | None = None,
) -> Studies:
    """Each outage starts from the source's taps."""
    known = StudyOptions.__annotations__.keys() | ({"new_slack"} if of_outages else set())
    for unknown in sorted(options.keys() - known):
        raise TypeError(f"unexpected keyword argument {unknown!r}")
    workers, progress = options.pop("workers", 1), options.pop("progress", True)
    request = Request(carries_taps=not of_outages, **options)
    return Studies(engine_for(grid, new_units=new_units), request, workers, progress)


def load_for(source: Source, given: list[Given], options: dict[str, Any]) -> Network | Feeder:
    """A net may be blank in the cells that the profiles fill."""
    data = source if isinstance(source, Network | Feeder) else open_source(source)
    try:
        return load(data, **options)
    except CaseError:
        if not is_net(data) or any(np.ndim(each.values) > 2 for each in given):
            raise
    from ciflow.adapters.pandapower.source import with_cells

    return load(with_cells(data, _first_cells(data, given)), **options)


def _first_cells(net: Any, given: list[Given]) -> Iterator[Cells]:
    for each in given:
        if each.column in net.get(each.table, ()):
            ids = net[each.table].index.to_numpy()
            profile = match(each, Elements(kind=each.table, ids=ids, position=ids), words=True)
            for first in profile.values[:1]:
                values = np.nan_to_num(first, nan=1.0)
                yield Cells(table=each.table, column=each.column, rows=profile.rows, values=values)
