"""What a kind of element is to the reader, and what the kinds of one sort share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError
from ciflow.grid.checks import refuse
from ciflow.grid.network import Network
from ciflow.solving.states import States

Results = Floats | Sequence[Floats]
# What says which elements take part: in one network, or in each of some rows.
Supplying = Network | States
_DELTA = {"delta": 1, "Delta": 1, "DELTA": 1}


def columns(names: str) -> Any:
    return pd.Index(names.split(), dtype=object)


class Element:
    """The rows of one table: into the draft, and from a solution into their result table.

    The net may change after `results`, so what is asked later must come from arrays read before.
    """

    name: ClassVar[str]
    result_columns: Any = columns("p_mw q_mvar")
    # How many of the engine's branches, generators and demands a row makes.
    branches_each = units_each = demands_each = 0
    # Whether it is only generators, or only demands, and so can be read again on its own.
    recyclable = False

    def __init__(self, table: Table, draft: Draft) -> None:
        self.table = table
        self.on = table.flags("in_service", True)
        self.read(draft)

    def read(self, draft: Draft) -> None:
        raise NotImplementedError

    def results(self, solution: Solution) -> Results:
        """For each of the `result_columns`, its values as [row of the solution, element]."""
        raise NotImplementedError

    def result(self, solution: Solution, column: str) -> Floats:
        """One of them. A kind may know a shorter way to some."""
        values: Floats = solution.results_of(self.name)[self.result_columns.get_loc(column)]
        return values

    def locate(self, draft: Draft, column: str = "bus") -> None:
        self.rows = draft.nodes.rows(self.table, column, self.on)
        self.bus = draft.nodes.node[self.rows]

    def find_dc(self, draft: Draft, column: str = "bus_dc") -> tuple[Ints, Ints]:
        """The rows of the DC buses in a column, counted after net.bus, and the engine's buses."""
        if draft.dc is None:
            raise CaseError(f"net.{self.name} has rows, but net.bus_dc has none")
        return draft.dc.locate(self.table, column, self.on)

    def used(self, network: Supplying) -> Bools:
        """The rows that take part in the power flow."""
        used: Bools = self.on & network.supplied[..., self.bus]
        return used

    def explain(self, network: Network) -> None:
        """Raise a CaseError for a cell that has made the network unsound."""
        self.table.refuse_blanks(self.used(network))


class Branch(Element):
    branches_each = 1
    span: slice
    # The MVA that a row is rated for, and the percentage of it that is allowed.
    mva: Floats | None = None
    allowed: Floats | None = None

    def connect(self, draft: Draft, first: str, second: str) -> None:
        branches, nodes = draft.branches, draft.nodes
        self.span = span = branches.add(self.table)
        self.ends = _connect(
            first=nodes.rows(self.table, first, self.on),
            second=nodes.rows(self.table, second, self.on),
            on=self.on,
            node=nodes.node,
            at=span.start,
            rows=branches.rows,
            ends=branches.ends,
            all_on=branches.on,
        )

    def read_max_loading(self, draft: Draft, copies: int = 1) -> None:
        if "max_loading_percent" in self.table:
            allowed = self.table.optional("max_loading_percent")
            self.allowed = allowed if copies == 1 else np.concatenate([allowed] * copies)
            draft.branches.max_loading[self.span] = self.allowed

    def used(self, network: Supplying) -> Bools:
        return network.live_branches[..., self.span]

    def zero_sequence(self, draft: Draft, network: Network, f_hz: float) -> Complexes:
        """The two-ports of its branches; those of the positive sequence, unless it knows better."""
        return network.two_ports[self.span]

    def needed(self, network: Network, *columns: str) -> list[Floats]:
        return needed_in_three_phases(self.table, self.used(network), columns)


class Demand(Element):
    """Takes `scaling` times its power at its bus; with a `sign` of -1, gives it."""

    recyclable = True
    demands_each = 1
    sign: ClassVar[int] = 1

    def read(self, draft: Draft) -> None:
        self.add_demand(draft, self.power_mva(), self.table.numbers("scaling", 1.0))

    def power_mva(self) -> Array:
        return self.table.pairs("p_mw", "q_mvar")

    def phase_mva(self) -> Array:
        """[row, phase], or in delta [row, pair of phases], before the scaling."""
        return self._mva[:, None] / 3

    def is_delta(self) -> Bools:
        """Any other type is in wye: for an sgen, it may name the technology."""
        is_delta: Bools = self.table.codes("type", _DELTA) > 0
        return is_delta

    def add_demand(self, draft: Draft, power_mva: Array, scaling: Floats) -> None:
        self.locate(draft)
        demands, self._mva = draft.demands, power_mva
        self.span = span = demands.add(self.table)
        _add_demands(
            rows=self.rows,
            bus=self.bus,
            on=self.on,
            mva=power_mva,
            scaling=scaling,
            sign=self.sign,
            base_mva=draft.base_mva,
            at=span.start,
            all_rows=demands.rows,
            all_buses=demands.bus,
            power=demands.power,
            factor=demands.factor,
        )
        if draft.whole:
            demands.sign[span] = self.sign * self.on
        if self.sign < 0:
            demands.generates[span] = True

    def results(self, solution: Solution) -> Results:
        taken = solution.taken[..., self.span]
        return taken if self.sign > 0 else 0.0 - taken


class InnerSource:
    """For each row, a generator without active power behind its r_ohm and x_ohm."""

    def __init__(self, owner: Element, draft: Draft, role: Any, vm_pu: Floats) -> None:
        table, branches, units = owner.table, draft.branches, draft.units
        self.buses = draft.add_inner_buses(owner.name, owner.bus)
        self.branches = span = branches.add(table)
        branches.rows[0, span], branches.rows[1, span] = owner.rows, -1
        branches.ends[:, span], branches.on[span] = (owner.bus, self.buses), owner.on
        branches.impedance[:, span] = table.impedance("r_ohm", "x_ohm") / draft.base_ohm(owner.bus)
        self.units = units.add(table)
        units.place(self.units, -1, self.buses, owner.on, role)
        units.v_set[self.units] = vm_pu


def needed_in_three_phases(table: Table, used: Bools, columns: Sequence[str]) -> list[Floats]:
    found = [table.optional(column) for column in columns]
    for column, values in zip(columns, found, strict=True):
        refuse(
            used & ~np.isfinite(values), table.describe, f"a three-phase flow needs its {column}"
        )
    return found


def read_targets(table: Table, column: str, controlled: Bools) -> Floats:
    targets = table.optional(column)
    refuse(controlled & ~np.isfinite(targets), table.describe, f"its {column} is NaN or infinite")
    return targets


@kernel
def _connect(
    first: Ints, second: Ints, on: Bools, node: Ints, at: int, rows: Ints, ends: Ints, all_on: Bools
) -> Ints:
    for k in range(len(on)):
        rows[0, at + k], rows[1, at + k], all_on[at + k] = first[k], second[k], on[k]
        ends[0, at + k], ends[1, at + k] = node[first[k]], node[second[k]]
    return ends[:, at : at + len(on)].copy()


@kernel
def _add_demands(
    rows: Ints,
    bus: Ints,
    on: Bools,
    mva: Complexes,
    scaling: Floats,
    sign: int,
    base_mva: float,
    at: int,
    all_rows: Ints,
    all_buses: Ints,
    power: Complexes,
    factor: Floats,
) -> None:
    for k in range(len(on)):
        all_rows[at + k], all_buses[at + k] = rows[k], bus[k]
        power[at + k] = complex(mva[k].real / base_mva, mva[k].imag / base_mva)
        factor[at + k] = sign * scaling[k] if on[k] else 0.0
