"""∂p/∂u for a column u of the grid's own data: a tap, a shift or an impedance.

Only the source's reader knows what a column means. So the grid is read with a little more and a
little less, and ∂p/∂u is the central difference of its admittances, ratings and set-points.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.errors import CaseError, held_warnings, warn
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.studies.derivatives.input_partials import by_schedule
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import SparsePartials, sparse, summed

_RELATIVE_STEP, _LARGEST_CHANGE, _MOST_STEP_SIZES = 1e-4, 5e-4, 10
_AT_BUSES = "shunt", "ward", "xward", "dcline", "ext_grid"
_STATUS_COLUMNS = "in_service", "closed", "slack", "status", "br_status", "gen_status", "stat"


class _Difference(NamedTuple):
    """`weight` (more - less) is a term of the derivative by each of the `inputs`."""

    more: Network
    less: Network
    inputs: Ints
    branches: Ints  # [winding, input]; without a winding where the inputs are of no branch.
    weight: Floats

    def log_ratings(self, branches: Ints) -> Floats:
        """The change in ln(rating), as [end, *branches]."""
        more, less = (grid.branches.rating[:, branches] for grid in (self.more, self.less))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nan_to_num(np.log(more / less)))

    def relative_change(self) -> Floats:
        """For each input, the largest in the admittances or the ratings of its branches."""
        more, less = self.more.two_ports[self.branches], self.less.two_ports[self.branches]
        size = np.maximum(np.abs(more), np.abs(less)).max(axis=-1)
        change = np.abs(more - less).max(axis=-1) / np.where(size > 0, size, 1.0)
        change = np.fmax(change, np.abs(self.log_ratings(self.branches)).max(axis=0))
        return np.asarray(change.max(axis=0, initial=0))


def has_derivative(network: Network, table: str, column: str, values: Array) -> bool:
    is_number = values.dtype.kind in "fiu" and not column.endswith("bus")
    is_read = table in _AT_BUSES or bool(_branch_tables(network, table))
    return is_number and is_read and column.lower() not in _STATUS_COLUMNS


def _branch_tables(network: Network, table: str) -> list[Ints]:
    """The branch of each row; with three windings, three."""
    return [
        each.position
        for each in network.labels.branch.tables
        if table in (each.kind, each.kind.startswith("trafo3w") and "trafo3w")
        and table not in ("switch", "tcsc")
    ]


class GridPartials:
    """By each of the `cells`, on the variant of the `source` that has the `others` too."""

    def __init__(self, source: Network, others: Sequence[Cells], cells: Cells) -> None:
        if cells.column.lower() in ("ratio", "tap"):  # In a case, 0 stands for 1.
            cells = cells._replace(values=np.where(cells.values == 0, 1.0, cells.values))
        self._source, self._others, self._cells = source, others, cells
        self.is_differentiable: Bools = np.ones(len(cells.rows), bool)
        self._reason = "the grid has a jump or a pole at this value"
        self._differences = list(self._in_groups(np.arange(len(cells.rows))))
        self._warn_of(~self.is_differentiable, self._reason)
        self._warn_of(np.isnan(cells.values), "it has no value, and gets 0")

    def partials(self, point: OperatingPoint) -> SparsePartials:
        at_buses = self._differences if self._cells.table in _AT_BUSES else []
        parts = [_at_branches(point, each) for each in self._differences]
        return summed(*parts, *(_at_buses(point, each) for each in at_buses))

    def _warn_of(self, is_meant: Bools, reason: str) -> None:
        if len(rows := (cells := self._cells).rows[is_meant]):
            table = self._source.origin.elements(self._source, cells.table, cells.column)
            names = listing(map(table.describe, rows.tolist()), len(rows))
            warn(f"there is no derivative by the {cells.column} of {names}: {reason}")

    def _in_groups(self, inputs: Ints) -> Iterator[_Difference]:
        """Branches are told apart in one difference. What adds up at a bus needs one each."""
        if len(inputs) == 1 or (len(inputs) and self._cells.table not in _AT_BUSES):
            try:
                yield from self._differentiate(inputs)
                return
            except (CaseError, NotImplementedError) as error:
                if len(inputs) == 1:
                    self.is_differentiable[inputs], self._reason = False, str(error)
        for half in np.array_split(inputs, 2) if len(inputs) > 1 else ():
            yield from self._in_groups(half)

    def _differentiate(self, inputs: Ints) -> list[_Difference]:
        """The step h shrinks until its branch changes little, as a small impedance needs.

        Zero may be refused, or mean something else. So near it, the derivative is extrapolated
        from central differences D on the value's own side: f'(u) = 2 D(u ± 2h) - D(u ± 4h).
        """
        values = self._cells.values[inputs]
        step = _RELATIVE_STEP * np.fmax(np.abs(values), 1.0)
        for _ in range(_MOST_STEP_SIZES):
            offset = 2 * step * np.where(values < 0, -1, 1) * (np.abs(values) < 2 * step)
            near = self._central(inputs, values + offset, step, 2 if offset.any() else 1)
            change = near.relative_change()
            if (is_small := change < _LARGEST_CHANGE).all():
                break
            step[~is_small] *= _RELATIVE_STEP / change[~is_small].clip(max=1)
        self.is_differentiable[inputs] = is_small
        far = [self._central(inputs, values + 2 * offset, step, -1)] if offset.any() else []
        return [near, *far]

    def _central(self, inputs: Ints, centre: Floats, step: Floats, factor: int) -> _Difference:
        source, rows = self._source, self._cells.rows[inputs]
        moved = (self._cells._replace(rows=rows, values=centre + h) for h in (step, -step))
        with held_warnings():
            more, less = (source.origin.varied(source, (*self._others, each)) for each in moved)
        tables = [branch[rows] for branch in _branch_tables(more, self._cells.table)]
        branches, weight = np.array(tables, np.int64).reshape(-1, len(rows)), factor / (2 * step)
        if any(np.isin(branches, getattr(each, "branches", ())).any() for each in more.devices):
            raise CaseError("it is a line under TDPF")
        return _Difference(more=more, less=less, inputs=inputs, branches=branches, weight=weight)


def _at_branches(point: OperatingPoint, difference: _Difference) -> SparsePartials:
    """The change in the power into each end at fixed voltages, and in ln(rating)."""
    more, less, branches = difference.more, difference.less, difference.branches.ravel()
    windings = len(difference.branches)
    inputs, weight = np.tile(difference.inputs, windings), np.tile(difference.weight, windings)
    flows = (point.flows_with(more, branches) - point.flows_with(less, branches)) * weight
    flows *= ~_is_set_by_control(point, more, less, branches)
    parameters = point.parameters
    parts = [sparse(inputs, parameters.ends(branches, end), flows[end]) for end in (0, 1)]
    if (ratings := difference.log_ratings(branches) * weight).any():
        parts += [sparse(inputs, parameters.ratings(branches, end), ratings[end]) for end in (0, 1)]
    return parameters.with_balances(summed(*parts))


def _is_set_by_control(point: OperatingPoint, more: Network, less: Network, k: Ints) -> Bools:
    """Where a control has set the ratio or the shift of branch k, the source's is its start."""
    if not point.loops:
        return np.zeros(len(k), bool)
    with np.errstate(all="ignore"):
        moved: Complexes = point.ports[0, k, 1] / point.network.two_ports[k, 1]
    is_ratio = (np.abs(np.abs(moved) - 1) > 1e-12) & (more.branches.ratio != less.branches.ratio)[k]
    is_shift = (np.abs(np.angle(moved)) > 1e-12) & (more.branches.shift != less.branches.shift)[k]
    return np.asarray(is_ratio | is_shift)


def _at_buses(point: OperatingPoint, difference: _Difference) -> SparsePartials:
    """The change in the buses' demand and set-points, and the schedules: all due to one input."""
    more, less, weight = difference.more, difference.less, difference.weight[0]
    shunt, load = more.buses.shunt - less.buses.shunt, more.buses.load - less.buses.load
    demand = weight * (point.vm**2 * shunt.conj() + load)
    log_vm = 0.0 if point.is_dc else np.log(more.equations.v_set / less.equations.v_set)
    set_point = weight * np.nan_to_num(more.buses.va - less.buses.va + 1j * log_vm)
    schedule = weight * np.nan_to_num(more.gens.power - less.gens.power)
    buses, held, units = (np.flatnonzero(x) for x in (demand.any(axis=0), set_point, schedule))
    return summed(
        sparse(np.zeros_like(buses), buses, demand[:, buses]),
        sparse(np.zeros_like(held), point.parameters.set_points(held), set_point[held]),
        by_schedule(point, np.zeros_like(units), units, schedule[units]),
    ).renumbered(difference.inputs)
