"""A study in chunks of rows: what solves each, and how they become results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ciflow.adapters.api.feeders import feeder_options
from ciflow.adapters.api.outages import outage_list
from ciflow.adapters.api.workers import Task, is_cluster, progress_bar, run_chunks
from ciflow.adapters.profiles.phases import feeder_profiles
from ciflow.adapters.profiles.rows import network_profiles
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.feeder_batch_result import FeederBatchResult
from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes
from ciflow.compiled.simd import LANES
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


class Study(NamedTuple):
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


class Series:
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

    def study(self, given: dict[str, Any]) -> Study:
        batch, inputs, profiles = self._batch, *self._profiles(given)
        if isinstance(batch, Batch) and batch.carries_settings:
            self._stepper = self._stepper or Stepper(batch, inputs)

        def task(span: slice, voltage: Complexes | None) -> Task:
            values = profiles.chunk(span.start, span.stop)
            if stepper := self._stepper:
                return lambda _: stepper.steps(values, voltage), ()
            return type(batch).series, (inputs, values, voltage)

        return Study(batch, profiles.labels, None, task, self._workers, self._progress)

    def _profiles(self, given: dict[str, Any]) -> tuple[Any, Any]:
        """What the columns stand for, and what has their rows."""
        if isinstance(batch := self._batch, Batch):
            return network_profiles(batch.network, given, self._threads)
        if batch.feeder.shapes and all(values is None for values in given.values()):
            shapes = batch.feeder.shapes(batch.feeder)
            return shapes.inputs, shapes
        return feeder_profiles(batch.feeder, given, batch.options.q_limits, self._threads)


def outage_study(
    network: Network, branches: Iterable[Any] | None, gens: Iterable[Any] | None, **options: Any
) -> Study:
    batch, workers, progress = _prepare(network, **options)
    labels, outages = outage_list(network, branches, gens)

    def task(span: slice, voltage: Complexes | None) -> Task:
        return Batch.contingencies, (outages[span], voltage)

    return Study(batch, labels, outages, task, workers, progress)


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
    for unknown in others.keys() - {"release_q_limits", "distributed_slack"}:
        raise TypeError(f"unexpected keyword argument {unknown!r}")
    warn_of_dead_nodes(feeder)
    asked = feeder_options(
        feeder, tolerance, None, q_limits, False, controls=bool(controls), **others
    )
    return FeederBatch(feeder, asked), workers, progress
