"""A network's columns while the elements fill them in. Powers are in per unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.pandapower.reading.nodes import DcNodes, Nodes
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, filled
from ciflow.compiled.jit import kernel
from ciflow.grid.capability import Capability, Curve
from ciflow.grid.dc_grid import Converters
from ciflow.grid.elements import Device
from ciflow.grid.labels import Elements

# The kinds with one inner bus for each row. These follow the net's buses, in pandapower's order.
WITH_INNER_BUS = "xward", "trafo3w", "ssc"


blank: Callable[..., Array] = np.empty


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


class _Taps:
    """The columns of Taps."""

    def __init__(self, size: int) -> None:
        self.end, self.ratio = np.zeros(size, np.int64), filled(size, np.nan)
        self.lowest, self.highest = filled(size, np.nan), filled(size, np.nan)
        self.step, self.neutral = filled(size, np.nan), filled(size, np.nan)


class BranchSection(Section):
    """`rows` are the ends' rows in net.bus, and `ends` their buses in the engine.

    `rating` is the MVA that an end may carry at 1 pu.
    """

    def __init__(self, size: int, whole: bool) -> None:
        super().__init__(size)
        self.rows, self.ends = blank((2, size), np.int64), blank((2, size), np.int64)
        self.impedance, self.charging = blank((2, size), complex), np.zeros((2, size), complex)
        self.ratio, self.shift = filled(size, 1.0), np.zeros(size)
        self.on, self.rated_by_power = blank(size, bool), np.zeros(size, bool)
        self.rating, self.max_loading = filled((2, size), np.nan), filled(size, np.nan)
        self.changer = np.zeros(size, np.int64)
        self.taps = _Taps(size) if whole else None


class _Injections(Section):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.rows, self.bus = blank(size, np.int64), blank(size, np.int64)
        self.power = np.zeros(size, complex)
        self.q_min, self.q_max = filled(size, -np.inf), filled(size, np.inf)
        self.capability: Capability | None = None

    def limited(self, span: slice, p_mw: Floats, limits: Any, curves: list[Curve]) -> Floats:
        """Note the P limits that are enforced, if any, and the curves; return P within them."""
        if limits is None and not curves:
            return p_mw
        unlimited = filled(self.size, np.inf)
        known = self.capability or Capability(
            stated_p=np.zeros(self.size), p_min=-unlimited, p_max=unlimited, curves=()
        )
        self.capability = known._replace(curves=(*known.curves, *curves))
        known.stated_p[span] = p_mw
        if limits is not None:
            known.p_min[span], known.p_max[span] = limits
        return known.allowed_p(np.arange(span.start, span.stop), p_mw)


class UnitSection(_Injections):
    """`role` is the kind of bus that a unit makes. `angle` is NaN unless it holds one."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.role, self.v_set = blank(size, np.int64), blank(size, float)
        self.angle, self.scaling = filled(size, np.nan), filled(size, 1.0)
        self.p_min, self.p_max = self.q_min.copy(), self.q_max.copy()
        self.unscaled_p = np.zeros(size)
        self.slack_weight, self.on = np.zeros(size), blank(size, bool)

    def place(self, span: slice, rows: Any, buses: Ints, on: Bools, role: Any) -> None:
        self.rows[span], self.bus[span], self.on[span], self.role[span] = rows, buses, on, role

    def set_q_limits(self, span: slice, low: Floats, high: Floats, draft: "Draft") -> None:
        """From Mvar. A blank is pandapower's stand-in for no limit, by which it shares Q."""
        delta, unlimited = draft.options["delta"], draft.options["q_lim_default"]
        _q_limits(
            low=low,
            high=high,
            delta=float(delta),
            none=float(unlimited),
            base=draft.base_mva,
            q_min=self.q_min[span],
            q_max=self.q_max[span],
        )


class DemandSection(_Injections):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.factor, self.generates = blank(size, float), np.zeros(size, bool)
        self.sign = np.zeros(size)
        self.zip_share: Array = np.empty((0, 2), complex)


class Inner(NamedTuple):
    """Buses that are not in net.bus: the bus that each starts from, and where its result stands.

    That is in `rows` of the result table of `kind`, and at the `sides` of each; -1 is inside.
    """

    kind: str
    buses: Ints
    parents: Ints
    rows: Ints
    sides: Ints | int | None


class Draft:
    """With `whole`, elements also read what only controls and studies need."""

    def __init__(
        self, net: Any, options: dict[str, Any], tables: dict[str, Table], whole: bool
    ) -> None:
        self.net, self.options, self.nodes, self.whole = net, options, Nodes(tables), whole
        self.base_mva = float(net["sn_mva"])
        self.inner: list[Inner] = []
        self.shunts: list[tuple[Ints, Bools, Complexes]] = []
        self.slack_weights: list[tuple[Ints, Floats]] = []
        self.devices: list[Device] = []
        self.elements: dict[str, Any] = {}
        self.dc: DcNodes | None = None
        self.converters: list[Converters] = []
        self.idle: list[str] = []  # Tables without a model, whose rows are all out of service.
        self._first_inner, count = {}, len(self.nodes.kept)
        for kind in WITH_INNER_BUS:
            self._first_inner[kind] = count
            count += tables[kind].size if kind in tables else 0
        self.kv = np.empty(count)
        self.kv[: len(self.nodes.kept)] = self.nodes.kv[self.nodes.kept]

    def make_room(self, branches: int, units: int, demands: int) -> None:
        self.branches = BranchSection(branches, self.whole)
        self.units, self.demands = UnitSection(units), DemandSection(demands)

    def add_inner_buses(self, kind: str, parents: Ints) -> Ints:
        """One for each row of a table, with its parent's rated voltage."""
        rows = np.arange(len(parents))
        self.kv[buses := self._first_inner[kind] + rows] = self.kv[parents]
        self.inner.append(Inner(kind=kind, buses=buses, parents=parents, rows=rows, sides=-1))
        return buses

    def add_open_ends(self, kind: str, parents: Ints, rows: Ints, sides: Ints | None) -> Ints:
        buses = np.arange(len(self.kv), len(self.kv) + len(parents))
        self.kv = np.concatenate((self.kv, self.kv[parents]))
        self.inner.append(Inner(kind=kind, buses=buses, parents=parents, rows=rows, sides=sides))
        return buses

    def add_dc_buses(self, table: Table) -> None:
        self.dc = DcNodes(table, len(self.nodes.node), len(self.kv))
        self.kv = np.concatenate((self.kv, self.dc.kv))

    def add_shunts(self, buses: Ints, on: Bools, taken_mva: Array) -> None:
        """Admittances that take this much at 1 pu."""
        self.shunts.append((buses, on, taken_mva))

    def base_ohm(self, buses: Ints) -> Floats:
        return np.square(self.kv[buses]) / self.base_mva


@kernel
def _q_limits(
    low: Floats, high: Floats, delta: float, none: float, base: float, q_min: Floats, q_max: Floats
) -> None:
    for k in range(len(low)):
        q_min[k] = (low[k] - delta if low[k] == low[k] else -none) / base
        q_max[k] = (high[k] + delta if high[k] == high[k] else none) / base
