"""The public ways to solve a time series or a list of outages."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.feeders import feeder_options
from ciflow.adapters.api.outages import outage_list
from ciflow.adapters.api.sources import (
    LoadOptions,
    Source,
    is_net,
    load,
    load_balanced,
    open_source,
)
from ciflow.adapters.api.workers import Task, is_cluster, progress_bar, run_chunks
from ciflow.adapters.profiles.phases import feeder_profiles
from ciflow.adapters.profiles.rows import KEYWORDS, ProfileOptions, first_cells, network_profiles
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.feeder_batch_result import FeederBatchResult
from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.simd import LANES
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.multiphase.diagnosis import warn_of_dead_nodes
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.series import FeederBatch
from ciflow.solving.cautions import warn_of_dead_islands
from ciflow.solving.options import Options, all_controls
from ciflow.studies.batches.batch import Batch
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.batches.stepping import Stepper
from ciflow.studies.outages import Outage

# Voltages in a chunk: at most 30 MB and a fraction of a second; enough to repay its set-up.
# A feeder's steps are cheaper beside that, so its chunks are longer.
_LARGEST_CHUNK, _SMALLEST_CHUNK = 2_000_000, 150_000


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


class _Study(NamedTuple):
    """`task` makes the work for some rows, given where their voltages go, if anywhere."""

    batch: Batch | FeederBatch
    labels: Sequence[Any]
    outages: Sequence[Outage] | None
    task: Callable[[slice, Complexes | None], Task]
    workers: Any
    progress: bool

    def whole(self) -> BatchResult:
        count, width = len(self.labels), self.batch.width
        refuse_unless_it_fits("voltages", count, 16 * width, self.outages is None)
        whole = Chunk.of(count, width)
        voltage = whole.voltage
        in_place = not is_cluster(self.workers)
        for span, chunk in self._chunks(voltage if in_place else None):
            if not in_place:
                voltage[span] = chunk.voltage
            whole.status[span] = chunk.status
            whole.controlled.update({span.start + k: each for k, each in chunk.controlled.items()})
        return self._result(whole, slice(0, count))

    def stream(self) -> Iterator[BatchResult]:
        return (self._result(chunk, span) for span, chunk in self._chunks(None))

    def _result(self, chunk: Chunk, span: slice) -> BatchResult:
        rows, labels = range(span.start, span.stop), self.labels[span]
        if isinstance(self.batch, FeederBatch):
            return FeederBatchResult(self.batch.feeder, chunk, rows, labels)
        outages = None if self.outages is None else self.outages[span]
        return BatchResult(self.batch.network, chunk, rows, labels, outages)

    def _chunks(self, voltage: Complexes | None) -> Iterator[tuple[slice, Chunk]]:
        """The chunks do not depend on the workers, so neither does a single bit of the results."""
        count, width = len(self.labels), self.batch.width
        least = _SMALLEST_CHUNK * (4 if isinstance(self.batch, FeederBatch) else 1) // width
        height = min(max(-(-count // 8), least), _LARGEST_CHUNK // width, 4096)
        height = max(2, -(-height // LANES)) * LANES
        spans = [slice(start, min(start + height, count)) for start in range(0, count, height)]
        tasks = (self.task(span, None if voltage is None else voltage[span]) for span in spans)
        name = "steps" if self.outages is None else "outages"
        with progress_bar(name, count, self.progress and len(spans) > 1) as advance:
            for span, chunk in zip(spans, run_chunks(self.batch, tasks, self.workers), strict=True):
                advance(span.stop - span.start)
                yield span, chunk


def stream_blocks(
    grid: Network | Feeder, blocks: Iterable[dict[str, Any]], **options: Any
) -> Iterator[BatchResult]:
    """One series, whose profiles come some steps at a time."""
    series = _Series(grid, options)
    return (chunk for given in blocks for chunk in series.study(given).stream())


def _series(source: Source, options: dict[str, Any]) -> _Study:
    given = {name: options.pop(name) for name in KEYWORDS if name in options}
    return _Series(_load_for(source, given, _of_load(options)), options).study(given)


class _Series:
    """Controls that carry their positions go on from one study to the next."""

    def __init__(self, grid: Network | Feeder, options: dict[str, Any]) -> None:
        self._batch: Batch | FeederBatch
        self._batch, workers, self._progress = (
            _prepare_feeder(grid, **options)
            if isinstance(grid, Feeder)
            else _prepare(grid, **options)
        )
        self._threads = 1 if is_cluster(workers) else workers
        self._workers = 1 if self._batch.carries_settings else workers
        self._stepper: Stepper | None = None

    def study(self, given: dict[str, Any]) -> _Study:
        batch, inputs, profiles = self._batch, *self._profiles(given)
        if isinstance(batch, Batch) and batch.carries_settings:
            self._stepper = self._stepper or Stepper(batch, inputs)

        def task(span: slice, voltage: Complexes | None) -> Task:
            values = profiles.chunk(span.start, span.stop)
            if stepper := self._stepper:
                return lambda _: stepper.steps(values, voltage), ()
            return type(batch).series, (inputs, values, voltage)

        return _Study(batch, profiles.labels, None, task, self._workers, self._progress)

    def _profiles(self, given: dict[str, Any]) -> tuple[Any, Any]:
        """What the columns stand for, and what has their rows."""
        if isinstance(batch := self._batch, Batch):
            return network_profiles(batch.network, given, self._threads)
        if batch.feeder.shapes and all(values is None for values in given.values()):
            shapes = batch.feeder.shapes(batch.feeder)
            return shapes.inputs, shapes
        return feeder_profiles(batch.feeder, given, batch.options.q_limits, self._threads)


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
) -> _Study:
    network = load_balanced(source, **_of_load(options))
    batch, workers, progress = _prepare(network, **options)
    labels, outages = outage_list(network, branches, gens)

    def task(span: slice, voltage: Complexes | None) -> Task:
        return Batch.contingencies, (outages[span], voltage)

    return _Study(batch, labels, outages, task, workers, progress)


def _prepare(
    network: Network,
    tolerance: float = 1e-8,
    q_limits: bool | int = False,
    release_q_limits: bool = False,
    distributed_slack: bool | ArrayLike = False,
    controls: Iterable[Control] = (),
    workers: Any = 1,
    progress: bool = True,
    **unknown: object,
) -> tuple[Batch, Any, bool]:
    if unknown:
        raise TypeError(f"unexpected keyword argument {next(iter(unknown))!r}")
    is_cluster(workers)
    warn_of_dead_islands(network)
    controls = all_controls(network, controls, q_limits, release_q_limits, distributed_slack)
    return Batch(network, Options(tolerance=tolerance, controls=controls)), workers, progress


def _prepare_feeder(
    feeder: Feeder,
    tolerance: float = 1e-8,
    q_limits: bool | int = False,
    controls: Iterable[Control] = (),
    workers: Any = 1,
    progress: bool = True,
    **others: Any,
) -> tuple[FeederBatch, Any, bool]:
    for unknown in others.keys() - StudyOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {unknown!r}")
    warn_of_dead_nodes(feeder)
    asked = feeder_options(
        feeder, tolerance, None, q_limits, False, controls=bool(controls), **others
    )
    return FeederBatch(feeder, asked), workers, progress
