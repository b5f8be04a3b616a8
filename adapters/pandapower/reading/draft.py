"""A network's columns while the elements fill them in. Powers are in per unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.pandapower.reading.nodes import Nodes
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Floats, Ints, filled
from ciflow.grid.capability import Capability, Curve
from ciflow.grid.elements import Device
from ciflow.grid.labels import Elements

INTERNAL = (("vm_internal_pu", "va_internal_degree"),)


class Section:
    """Columns with room for all elements of one sort, handed out in the order of reading."""

    def __init__(self, size: int) -> None:
        self.size, self._used = size, 0
        self.labels: list[Elements] = []

    def reserve(self, count: int) -> slice:
        self._used += count
        return slice(self._used - count, self._used)

    def add(self, table: Table, kind: str | None = None) -> slice:
        span = self.reserve(table.size)
        self.labels.append(table.elements(np.arange(span.start, span.stop), kind))
        return span


class BranchSection(Section):
    """`rows` are the ends' rows in net.bus, and `ends` their buses in the engine.

    `rating` is the MVA that an end may carry at 1 pu.
    """

    def __init__(self, size: int, whole: bool) -> None:
        super().__init__(size)
        self.rows, self.ends = np.empty((2, size), np.int64), np.empty((2, size), np.int64)
        self.impedance, self.charging = np.empty((2, size), complex), np.zeros((2, size), complex)
        self.ratio, self.shift = filled(size, 1.0), np.zeros(size)
        self.on, self.rated_by_power = np.empty(size, bool), np.zeros(size, bool)
        self.rating, self.max_loading = filled((2, size), np.nan), filled(size, np.nan)
        self.changer = np.zeros(size, np.int64)
        self.taps = filled((6, size if whole else 0), np.nan)  # The columns of Taps.


class _Injections(Section):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.rows, self.bus = np.empty(size, np.int64), np.empty(size, np.int64)
        self.power = np.zeros(size, complex)
        self.q_min, self.q_max = filled(size, -np.inf), filled(size, np.inf)
        self.capability: Capability | None = None

    def limited(self, span: slice, p_mw: Floats, limits: Any, curves: list[Curve]) -> Floats:
        """Note the P limits that are enforced, if any, and the curves; return P within them."""
        if limits is None and not curves:
            return p_mw
        unlimited = filled(self.size, np.inf)
        known = self.capability or Capability(np.zeros(self.size), -unlimited, unlimited, ())
        self.capability = known._replace(curves=(*known.curves, *curves))
        known.stated_p[span] = p_mw
        if limits is not None:
            known.p_min[span], known.p_max[span] = limits
        return known.allowed_p(np.arange(span.start, span.stop), p_mw)


class UnitSection(_Injections):
    """`role` is the kind of bus that a unit makes. `angle` is NaN unless it holds one."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.role, self.v_set = np.empty(size, np.int64), np.empty(size)
        self.angle, self.scaling = filled(size, np.nan), filled(size, 1.0)
        self.p_min, self.p_max = self.q_min.copy(), self.q_max.copy()
        self.slack_weight, self.on = np.zeros(size), np.empty(size, bool)

    def place(self, span: slice, rows: Any, buses: Ints, on: Bools, role: Any) -> None:
        self.rows[span], self.bus[span], self.on[span], self.role[span] = rows, buses, on, role

    def set_q_limits(self, span: slice, low: Floats, high: Floats, draft: "Draft") -> None:
        """From Mvar. A blank is pandapower's stand-in for no limit, by which it shares Q."""
        delta, unlimited = draft.options["delta"], draft.options["q_lim_default"]
        self.q_min[span] = np.where(np.isnan(low), -unlimited, low - delta) / draft.base_mva
        self.q_max[span] = np.where(np.isnan(high), unlimited, high + delta) / draft.base_mva


class DemandSection(_Injections):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.factor, self.generates = np.empty(size), np.zeros(size, bool)
        self.zip_share: Array = np.empty((0, 2), complex)


class Inner(NamedTuple):
    """Buses that are not in net.bus: the bus that each starts from, and where its result stands.

    That is in `rows` of the result table of `kind`, and in a pair of `columns` for each or for all.
    """

    kind: str
    buses: Ints
    parents: Ints
    rows: Ints
    columns: Sequence[tuple[str, str]]


class Draft:
    """With `whole`, elements also read what only controls and studies need."""

    def __init__(
        self, net: Any, options: dict[str, Any], nodes: Nodes, sizes: list[int], whole: bool
    ) -> None:
        self.net, self.options, self.nodes, self.whole = net, options, nodes, whole
        self.base_mva = float(net["sn_mva"])
        self.branches = BranchSection(sizes[0], whole)
        self.units, self.demands = UnitSection(sizes[1]), DemandSection(sizes[2])
        self.kv = nodes.kv[nodes.kept]
        self.inner: list[Inner] = []
        self.shunts: list[tuple[Ints, Array]] = []
        self.slack_weights: list[tuple[Ints, Floats]] = []
        self.devices: list[Device] = []
        self.elements: dict[str, Any] = {}

    def add_buses(
        self, kind: str, parents: Ints, rows: Ints, columns: Sequence[tuple[str, str]] = ()
    ) -> Ints:
        """Inner buses for these `rows` of a table, each with its parent's rated voltage."""
        buses = np.arange(len(self.kv), len(self.kv) + len(parents))
        self.kv = np.concatenate((self.kv, self.kv[parents]))
        self.inner.append(Inner(kind, buses, parents, rows, columns))
        return buses

    def add_shunts(self, buses: Ints, on: Bools, taken_mva: Array) -> None:
        """Admittances that take this much at 1 pu."""
        self.shunts.append((buses, np.where(on, taken_mva.conj() / self.base_mva, 0)))

    def base_ohm(self, buses: Ints) -> Floats:
        return np.square(self.kv[buses]) / self.base_mva
