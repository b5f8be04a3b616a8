"""The solutions of many scenarios, in the source's own rows, ids and units."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.adapters.results.tables import CONVERTER_POWERS, converter_rows, dc_bus_rows, index_of
from ciflow.adapters.results.violations import violation_table
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.network import Network
from ciflow.grid.ratings import loading_percent, with_default_limits
from ciflow.studies.batches.chunk import NO_SLACK, SOLVED, SPLIT, STATUSES, Chunk
from ciflow.studies.outages import Outage

NUMBERS_AT_A_TIME = 1 << 16


class BatchResult:
    """A row for each step or outage. A row that failed is NaN throughout.

    All but the voltages is worked out when it is first read.

    Attributes:
        labels: for each row, the profile's index or the outage's name.
        rows: these rows' numbers in the whole study, of which a streamed result is one chunk.
    """

    def __init__(
        self,
        network: Network,
        chunk: Chunk,
        rows: range,
        labels: Sequence[Any],
        outages: Sequence[Outage] | None,
    ) -> None:
        self._network, self._chunk, self._outages = network, chunk, outages
        self._branch_rows, self.rows, self.labels = network.labels.branch, rows, labels

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<BatchResult: {self.converged.sum()} of {len(self)} rows solved>"

    @cached_property
    def voltage(self) -> Complexes:
        """Complex pu, [row, bus]; NaN at a de-energised bus."""
        return self._network.labels.bus.gather(self._chunk.voltage, np.nan)

    @property
    def nodes(self) -> Any:
        raise AttributeError("nodes is for a series in three phases")

    @property
    def unbalance_percent(self) -> Floats:
        raise AttributeError("unbalance_percent is for a series in three phases")

    @cached_property
    def vm_dc_pu(self) -> Floats:
        """[row, DC bus]; NaN at a de-energised bus."""
        return self._chunk.voltage[:, dc_bus_rows(self._network).position].real

    @cached_property
    def vsc(self) -> Any:
        """What the converters take, each a table [row, converter]: `vsc["p_dc_mw"]`."""
        import pandas as pd

        index = index_of(converter_rows(self._network))
        taken = 0.0 - self._by_row("converted", (3, len(index))) * self._network.base_mva
        tables = (pd.DataFrame(taken[:, k], pd.Index(self.labels), index) for k in range(3))
        return pd.concat(dict(zip(CONVERTER_POWERS, tables, strict=True)), axis=1)

    @cached_property
    def temperature_degree_celsius(self) -> Floats:
        """[row, branch]; NaN but for the lines under TDPF."""
        found = self._by_row("temperature", (len(self._network.two_ports),))
        return self._network.labels.branch.gather(found, np.nan)

    def _by_row(self, name: str, shape: tuple[int, ...]) -> Floats:
        values = np.full((len(self), *shape), np.nan)
        for row, controlled in self._chunk.controlled.items():
            if (found := getattr(controlled, name)) is not None:
                values[row] = found
        return values

    @cached_property
    def converged(self) -> Bools:
        converged: Bools = self._chunk.status == SOLVED
        return converged

    @cached_property
    def status(self) -> Array:
        """solved, split (solved, but buses were lost), no solution, low voltage or no slack."""
        status = self._chunk.status.copy()
        if self._outages is not None:
            rows = self._network.all_buses
            before = rows.gather(self._network.island < 0, True).sum()
            dead = (rows.gather(np.isnan(row.real), True).sum() for row in self._chunk.voltage)
            lost = np.fromiter(dead, int, len(self)) > before
            status[self.converged & lost] = SPLIT
        return np.array(STATUSES)[status]

    @cached_property
    def load_lost_mw(self) -> Floats:
        """The load at the buses that an outage leaves without supply. Sgens do not offset it."""
        network, status = self._network, self._chunk.status
        load = np.where(network.island >= 0, network.consumption(), 0.0) * network.base_mva
        lost = np.array([load[np.isnan(row.real)].sum() for row in self._chunk.voltage])
        return np.where((status == SOLVED) | (status == NO_SLACK), lost, np.nan)

    @cached_property
    def branches(self) -> Any:
        """The pandas index that names the columns of the flows and loadings."""
        return index_of(self._branch_rows)

    @property
    def s_from_mva(self) -> Complexes:
        """MW + j Mvar into each branch at its from end, [row, branch]."""
        flows: Complexes = self._flows[0]
        return flows

    @property
    def s_to_mva(self) -> Complexes:
        """MW + j Mvar into each branch at its to end, [row, branch]."""
        flows: Complexes = self._flows[1]
        return flows

    @cached_property
    def _flows(self) -> Complexes:
        count = len(self._branch_rows.position)
        self._refuse_unless_it_fits("flows", 32 * count)
        result = np.empty((2, len(self), count), np.complex128)
        for span, flows in self._mva_blocks():
            result[:, span] = flows
        return result

    @cached_property
    def loading_percent(self) -> Floats:
        """[row, branch]; NaN for a branch without a rating."""
        count = len(self._branch_rows.position)
        self._refuse_unless_it_fits("loadings", 8 * count)
        result = np.empty((len(self), count))
        for span, loading in self._loading_blocks():
            result[span] = loading
        return result

    @cached_property
    def violations(self) -> Any:
        """Overloads and voltages outside their limits, the worst first.

        The columns are row, label, kind, element, index, value, limit and excess_percent. A bus
        without limits is held to 0.9 and 1.1 pu.
        """
        network, voltage = self._network, self._chunk.voltage
        of_dc = [network.dc_buses.limits] if network.dc_buses else []
        v_min, v_max = with_default_limits(np.hstack((network.voltage_limits, *of_dc)))
        allowed = network.labels.branch.gather(network.branches.max_loading)
        limits = allowed, v_min, v_max
        blocks = (
            (span, loading, np.abs(network.all_buses.gather(voltage[span], np.nan)))
            for span, loading in self._loading_blocks()
        )
        tables = *network.labels.branch.tables, *network.all_buses.tables
        return violation_table(blocks, limits, tables, self.labels, self.rows.start)

    @cached_property
    def controls(self) -> Any:
        """The columns of `Result.controls`, each a table [row, control]: `controls["setting"]`.

        Controls are numbered in the order given, and the grid's own devices follow. A row that
        failed, and a control that an outage leaves idle, have NaN.
        """
        import pandas as pd

        columns: dict[tuple[str, int], dict[int, object]] = {}
        for row, controlled in self._chunk.controlled.items():
            for k, s in enumerate(controlled.settings):
                cells = {"setting": s.setting, "value": s.value, "at_limit": s.at_limit}
                for name, cell in (cells | (s.details or {})).items():
                    columns.setdefault((name, k), {})[row] = cell
        keys = sorted(columns)
        table = pd.DataFrame({k: columns[key] for k, key in enumerate(keys)}, range(len(self)))
        levels = [[key[k] for key in keys] for k in range(2)]
        table.columns = pd.MultiIndex.from_arrays(levels, names=(None, "control"))
        return table.set_axis(pd.Index(self.labels))

    def _magnitudes(self) -> Floats:
        """Those that limits apply to."""
        return np.abs(self.voltage)

    def _refuse_unless_it_fits(self, what: str, row_bytes: int) -> None:
        refuse_unless_it_fits(what, len(self), row_bytes, is_series=self._outages is None)

    def _mva_blocks(self) -> Iterator[tuple[slice, Complexes]]:
        for span, flows in self._flow_blocks():
            yield span, self._branch_rows.gather(flows * self._network.base_mva)

    def _flow_blocks(self) -> Iterator[tuple[slice, Complexes]]:
        count = len(self._network.two_ports)
        height = max(1, NUMBERS_AT_A_TIME // max(1, count))
        for start in range(0, len(self), height):
            rows = range(start, min(start + height, len(self)))
            yield slice(rows.start, rows.stop), np.stack([self._flows_of(row) for row in rows], 1)

    def _flows_of(self, row: int) -> Complexes:
        branches, ports, chunk = self._network.branches, self._network.two_ports, self._chunk
        if not self.converged[row]:
            return np.full((2, len(ports)), complex(np.nan, np.nan))
        voltage = np.where(np.isnan(chunk.voltage[row].real), 0, chunk.voltage[row])
        flows = terminal_powers(branches, slice(None), ports, voltage)
        if row in chunk.controlled:
            changed, ports = chunk.controlled[row][1:3]
            flows[:, changed] = terminal_powers(branches, changed, ports, voltage)
        if self._outages is not None:
            flows[:, list(self._outages[row].branches)] = 0
        return flows

    def _loading_blocks(self) -> Iterator[tuple[slice, Floats]]:
        network = self._network
        for span, flows in self._flow_blocks():
            loading = loading_percent(network.branches, flows, self._chunk.voltage[span])
            yield span, network.labels.branch.gather(loading)
