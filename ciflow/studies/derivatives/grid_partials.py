"""What a column of the grid's own data changes at the places: a tap, a shift or an impedance.

Only the source's reader knows what a column means. So the grid is read with a little more and a
little less, and the difference of its admittances is the cause.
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
from ciflow.studies.derivatives.partials import SparsePartials, sum_partials

_SHARE = 1e-4
_AT_BUSES = "shunt", "ward", "xward", "dcline", "ext_grid"
_SWITCHES = "in_service", "closed", "slack", "status", "br_status", "gen_status", "stat"


class _Difference(NamedTuple):
    """The grid with a `step` more and less in some cells, which are the causes `inputs`."""

    more: Network
    less: Network
    inputs: Ints
    branches: Ints
    step: Floats
    is_alone: bool  # Whether it is one cell, to which all else that differs is due.


def has_derivative(network: Network, table: str, column: str, values: Array) -> bool:
    is_number = values.dtype.kind in "fiu" and not column.endswith("bus")
    is_known = table in _AT_BUSES or bool(_branch_tables(network, table))
    return is_number and is_known and column.lower() not in _SWITCHES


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
        self._source, self._others, self._cells = source, others, cells
        self._step = _SHARE * np.where(np.abs(cells.values) > 0, np.abs(cells.values), 1.0)
        self.is_known: Bools = np.ones(len(cells.rows), bool)
        self._reason = ""
        self._nudges = list(self._read_in_groups(np.arange(len(cells.rows))))
        if len(unknown := cells.rows[~self.is_known]):
            table = source.origin.elements(source, cells.table, cells.column)
            names = listing(map(table.describe, unknown.tolist()), len(unknown))
            warn(f"there is no derivative by the {cells.column} of {names}: {self._reason}")

    def partials(self, point: OperatingPoint) -> SparsePartials:
        parts = [_at_branches(point, difference) for difference in self._nudges]
        return sum_partials(
            parts
            + [_at_buses(point, difference) for difference in self._nudges if difference.is_alone]
        )

    def _read_in_groups(self, inputs: Ints) -> Iterator[_Difference]:
        """Branches are told apart in one reading. What adds up at a bus needs one for each row."""
        if len(inputs) == 1 or (len(inputs) and self._cells.table not in _AT_BUSES):
            try:
                yield self._read(inputs)
                return
            except (CaseError, NotImplementedError) as error:
                if len(inputs) == 1:
                    self.is_known[inputs], self._reason = False, str(error)
        for half in np.array_split(inputs, 2) if len(inputs) > 1 else ():
            yield from self._read_in_groups(half)

    def _read(self, inputs: Ints) -> _Difference:
        source, cells, step = self._source, self._cells, self._step[inputs]
        nudged = (
            cells._replace(rows=cells.rows[inputs], values=cells.values[inputs] + change)
            for change in (step, -step)
        )
        with held_warnings():
            more, less = (source.origin.varied(source, (*self._others, each)) for each in nudged)
        tables = [branch[cells.rows[inputs]] for branch in _branch_tables(more, cells.table)]
        difference = _Difference(
            more=more,
            less=less,
            inputs=np.tile(inputs, len(tables) or 1),
            branches=np.array(tables, np.int64).ravel(),
            step=np.tile(step, len(tables) or 1),
            is_alone=cells.table in _AT_BUSES,
        )
        if any(
            np.isin(difference.branches, getattr(each, "branches", ())).any()
            for each in more.devices
        ):
            raise CaseError("it is a line under TDPF")
        return difference


def _at_branches(point: OperatingPoint, difference: _Difference) -> SparsePartials:
    more, less, branches = difference.more, difference.less, difference.branches
    inputs, step = difference.inputs[: len(branches)], difference.step[: len(branches)]
    flows = (point.flows_with(more, branches) - point.flows_with(less, branches)) / (2 * step)
    flows *= ~_is_overruled(point, difference)
    with np.errstate(invalid="ignore"):
        ratings = np.log(more.branches.rating[:, branches] / less.branches.rating[:, branches])
    parts = [
        SparsePartials.of(inputs, point.parameters.ends(branches, end), flows[end])
        for end in (0, 1)
    ]
    if (ratings := np.nan_to_num(ratings) / (2 * step)).any():
        parts += [
            SparsePartials.of(inputs, point.parameters.ratings(branches, end), ratings[end])
            for end in (0, 1)
        ]
    return point.parameters.with_bus_balances(sum_partials(parts))


def _is_overruled(point: OperatingPoint, difference: _Difference) -> Bools:
    """Where a control has set the ratio or the shift, the source's own is only its start."""
    k, more, less = difference.branches, difference.more.branches, difference.less.branches
    if not point.loops:
        return np.zeros(len(k), bool)
    with np.errstate(all="ignore"):
        moved: Complexes = point.ports[0, k, 1] / point.network.two_ports[k, 1]
    of_ratio = (np.abs(np.abs(moved) - 1) > 1e-12) & (more.ratio[k] != less.ratio[k])
    of_shift = (np.abs(np.angle(moved)) > 1e-12) & (more.shift[k] != less.shift[k])
    return np.asarray(of_ratio | of_shift)


def _at_buses(point: OperatingPoint, difference: _Difference) -> SparsePartials:
    more, less, per = difference.more, difference.less, 1 / (2 * difference.step[0])
    taken = (
        point.vm**2 * np.conj(more.buses.shunt - less.buses.shunt)
        + more.buses.load
        - less.buses.load
    )
    held = more.buses.va - less.buses.va + 1j * np.log(more.equations.v_set / less.equations.v_set)
    held, given = np.nan_to_num(held), np.nan_to_num(more.gens.power - less.gens.power)
    buses, holders, units = (np.flatnonzero(x) for x in (taken.any(axis=0), held, given))

    def inputs(parameters: Ints) -> Ints:
        return np.full_like(parameters, difference.inputs[0])

    return sum_partials(
        [
            SparsePartials.of(inputs(buses), buses, taken[:, buses] * per),
            SparsePartials.of(
                inputs(holders),
                point.parameters.set_points(holders),
                (held.real if point.is_dc else held)[holders] * per,
            ),
            by_schedule(point, inputs(units), units, given[units] * per),
        ]
    )
