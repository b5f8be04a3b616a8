"""The steps of a series on a feeder."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ciflow.adapters.results.batch_result import NUMBERS_AT_A_TIME, BatchResult
from ciflow.adapters.results.tables import node_index, node_names
from ciflow.adapters.results.violations import violation_table
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.grid.labels import Elements
from ciflow.multiphase.flows import (
    BranchFlows,
    admittances,
    at_nodes,
    branch_flows,
    judged_magnitudes,
    unbalance_percent,
)
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.batches.chunk import Chunk


class FeederBatchResult(BatchResult):
    """`voltage` has a column for each of the `nodes`. Flows are those of all phases together."""

    def __init__(self, feeder: Feeder, chunk: Chunk, rows: range, labels: Sequence[Any]) -> None:
        self._feeder, self._chunk, self._outages = feeder, chunk, None
        self._branch_rows, self.rows, self.labels = feeder.labels.branch, rows, labels

    @cached_property
    def voltage(self) -> Complexes:
        """Complex pu, [row, node]; NaN at a de-energised node."""
        return at_nodes(self._feeder, self._chunk.voltage)

    @property
    def nodes(self) -> Any:
        """The pandas index that names the columns of `voltage`."""
        return node_index(self._feeder)

    @property
    def unbalance_percent(self) -> Floats:
        """The negative sequence over the positive, [row, bus]; NaN without three phases."""
        return bus_unbalance(self._feeder, self.voltage)

    @cached_property
    def load_lost_mw(self) -> Floats:
        return np.where(self.converged, 0.0, np.nan)

    @cached_property
    def violations(self) -> Any:
        feeder, voltage = self._feeder, self._chunk.voltage
        blocks = (
            (span, loading, judged_magnitudes(feeder, voltage[span]))
            for span, loading in self._loading_blocks()
        )
        return feeder_violations(feeder, blocks, self.labels, self.rows.start)

    def _magnitudes(self) -> Floats:
        return judged_magnitudes(self._feeder, self._chunk.voltage)

    def _mva_blocks(self) -> Iterator[tuple[slice, Complexes]]:
        return ((span, np.array(flows[:2])) for span, flows in self._blocks())

    def _loading_blocks(self) -> Iterator[tuple[slice, Floats]]:
        return ((span, flows.loading_percent) for span, flows in self._blocks())

    def _blocks(self) -> Iterator[tuple[slice, BranchFlows]]:
        feeder, controlled, start = self._feeder, self._chunk.controlled, 0
        height = max(1, NUMBERS_AT_A_TIME // len(feeder.primitives.node))
        positions = (
            [s.setting for s in controlled[row].settings] if row in controlled else []
            for row in range(len(self))
        )
        for these, rows in groupby(positions):
            y, stop = admittances(feeder, these), start + len(list(rows))
            for first in range(start, stop, height):
                span = slice(first, min(first + height, stop))
                yield span, branch_flows(feeder, y, self._chunk.voltage[span])
            start = stop


def bus_unbalance(feeder: Feeder, voltage: Complexes) -> Floats:
    """From the voltages of the source's nodes."""
    nodes, count = feeder.nodes, len(feeder.labels.bus.position)
    phases = np.full((*voltage.shape[:-1], count, 3), np.nan, np.complex128)
    chosen = nodes.number <= 3
    phases[..., nodes.bus[chosen], nodes.number[chosen] - 1] = voltage[..., chosen]
    with np.errstate(all="ignore"):
        percent = unbalance_percent(phases)
        return np.where(percent > 100, 1e4 / percent, percent)  # Its phases turn the other way.


def feeder_violations(
    feeder: Feeder,
    blocks: Iterable[tuple[slice, Floats, Floats]],
    labels: Sequence[Any],
    first: int,
) -> Any:
    branches, (low, high) = feeder.labels.branch, feeder.voltage_limits[:, feeder.nodes.bus]
    tables = *branches.tables, Elements("node", node_names(feeder), feeder.nodes.position)
    limits = feeder.max_loading[branches.position], low, high
    return violation_table(blocks, limits, tables, labels, first)
