"""The public ways to solve a time series or a list of outages."""

from collections.abc import Iterable, Iterator
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.sources import (
    LoadOptions,
    Source,
    is_net,
    load,
    load_balanced,
    open_source,
)
from ciflow.adapters.api.study import Series, Study, outage_study
from ciflow.adapters.profiles.rows import KEYWORDS, ProfileOptions, first_cells
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.border.protocol import Control
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder


class StudyOptions(LoadOptions, total=False):
    tolerance: float
    q_limits: bool | int
    release_q_limits: bool
    distributed_slack: bool | ArrayLike
    controls: Iterable[Control]
    workers: Any
    progress: bool


class SeriesOptions(StudyOptions, ProfileOptions, total=False):
    pass


def solve_series(source: Source, **options: Unpack[SeriesOptions]) -> BatchResult:
    """Solve a power flow for each row of the profiles.

    Keyword Args:
        load_p, load_q, gen_p, gen_vm: arrays [step, element] in MW, Mvar and pu, or DataFrames
            whose columns are the ids of some elements. A case has a load for each bus.
        sgen_p, sgen_q, storage_p, storage_q, ext_grid_vm, load_dc_p: the same, for a net; so
            are asymmetric_load_p and _q, and asymmetric_sgen_p and _q. In three phases, a profile
            may be [step, element, phase], or have columns (id, phase). Without any, a .dss file
            follows its load shapes.
        tolerance, q_limits, release_q_limits, distributed_slack: as for `solve`.
        controls: as for `solve`. Discrete taps start each step where the last one left them; the
            steps then run in order in this thread, whatever `workers` says.
        tdpf, file_controls and the other options of `load`.
        workers: a number of threads (1), or a dask.distributed.Client.
        progress: show a progress bar if there is a terminal (True).
    """
    return _series(source, dict(options)).whole()


def stream_series(source: Source, **options: Unpack[SeriesOptions]) -> Iterator[BatchResult]:
    """Like `solve_series`, but yield the steps in chunks, so that memory does not grow."""
    return _series(source, dict(options)).stream()


def solve_contingencies(
    source: Source,
    *,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    **options: Unpack[StudyOptions],
) -> BatchResult:
    """Solve a power flow for each outage: those of `branches`, then those of `gens`.

    With neither, every branch is taken out in turn. An entry is an id (a case's 0-based row, a
    net's line or gen index), a pair such as ("trafo", 3) or ("gen", 0), or a list of those, which
    fail together. The other options are those of `solve_series`.
    """
    return _contingencies(source, branches, gens, dict(options)).whole()


def stream_contingencies(
    source: Source,
    *,
    branches: Iterable[Any] | None = None,
    gens: Iterable[Any] | None = None,
    **options: Unpack[StudyOptions],
) -> Iterator[BatchResult]:
    """Like `solve_contingencies`, but yield the outages in chunks, so that memory does not grow."""
    return _contingencies(source, branches, gens, dict(options)).stream()


def stream_blocks(
    grid: Network | Feeder, blocks: Iterable[dict[str, Any]], **options: Any
) -> Iterator[BatchResult]:
    """One series, whose profiles come some steps at a time."""
    series = Series(grid, options)
    return (chunk for given in blocks for chunk in series.study(given).stream())


def _series(source: Source, options: dict[str, Any]) -> Study:
    given = {name: options.pop(name) for name in KEYWORDS if name in options}
    return Series(_load_for(source, given, _of_load(options)), options).study(given)


def _of_load(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.pop(name) for name in LoadOptions.__annotations__ if name in options}


def _load_for(
    source: Source, profiles: dict[str, Any], options: dict[str, Any]
) -> Network | Feeder:
    """A net may be blank in the cells that the profiles fill."""
    data = source if isinstance(source, Network | Feeder) else open_source(source)
    try:
        return load(data, **options)
    except CaseError:
        if not is_net(data) or any(np.ndim(values) > 2 for values in profiles.values()):
            raise
    from ciflow.adapters.pandapower.source import with_cells

    return load(with_cells(data, first_cells(data, profiles)), **options)


def _contingencies(
    source: Source,
    branches: Iterable[Any] | None,
    gens: Iterable[Any] | None,
    options: dict[str, Any],
) -> Study:
    network = load_balanced(source, **_of_load(options))
    return outage_study(network, branches, gens, **options)
