"""Where a row's values go in one network, worked out once for all rows."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.grid.elements import PQ, Demands
from ciflow.grid.network import Network
from ciflow.studies.rows.description import SCALING, V_SET, Inputs, P, Q

# A bus's schedule has P, Q and V_SET, and with ZIP loads these four too.
CURRENT_P, CURRENT_Q, IMPEDANCE_P, IMPEDANCE_Q = range(3, 7)


class InputMap(NamedTuple):
    """Its elements are the first `demands`, which rows change, and then all generators.

    A cell [element, quantity] is the row's value in `column`, kept within `low` and `high`, times
    `scale`. Where `column` is -1, it is `stated`. Of the units at a bus, the last that `holds` and
    is live gives the set-point.
    """

    column: Annotated[Ints, "element 4"]
    low: Annotated[Floats, "element 4"]
    high: Annotated[Floats, "element 4"]
    scale: Annotated[Floats, "element 4"]
    stated: Annotated[Floats, "element 4"]
    demands: int
    number: Annotated[Ints, "element"]  # Among the network's demands, or its generators.
    bus: Annotated[Ints, "element"]
    holds: Annotated[Bools, "element"]
    zip_share: Annotated[Complexes, "_ 2"]
    base: Annotated[Floats, "quantity node"]  # The buses' schedules without the elements.
    is_set_point: Annotated[Bools, "column"]

    def in_order(self, order: Ints, position: Ints) -> "InputMap":
        """For schedules that have the buses in this `order`, each at its `position`."""
        return self._replace(bus=position[self.bus], base=self.base.take(order, axis=1))


def demands_of(network: Network) -> Demands:
    """The source's own elements; for a case, the load of each bus."""
    if network.demands is not None:
        return network.demands
    size = len(network.island)
    return Demands(
        rows=network.labels.bus,
        bus=np.arange(size),
        power=network.buses.load,
        factor=np.ones(size),
        zip_share=np.empty((0, 2), np.complex128),
        q_min=np.full(size, -np.inf),
        q_max=np.full(size, np.inf),
        generates=np.zeros(size, bool),
    )


def demands_in_use(network: Network) -> Bools:
    return demands_of(network).in_use(network.supplied)


def moves_on_curves(network: Network, inputs: Inputs) -> bool:
    """Whether a row changes an element's Q limits, by way of its P. No plan can follow that."""
    for table, is_gen in ((network.demands, False), (network.gens, True)):
        if table and table.capability and table.capability.curves:
            moving = inputs.element[(inputs.is_gen == is_gen) & (inputs.quantity == P)]
            if np.isin([curve.element for curve in table.capability.curves], moving).any():
                return True
    return False


def stated_values(network: Network, inputs: Inputs) -> Floats:
    """The row that gives the network itself."""
    mapping, values = map_inputs(network, inputs, q_limited=False), np.ones(inputs.width)
    is_given = mapping.column >= 0
    values[mapping.column[is_given]] = mapping.stated[is_given] / mapping.scale[is_given]
    for table, is_gen in ((network.demands, False), (network.gens, True)):
        if table and table.capability:
            own = (inputs.is_gen == is_gen) & (inputs.quantity == P)
            values[own] = table.capability.stated_p[inputs.element[own]]
    return np.nan_to_num(values, nan=1.0)


def map_inputs(network: Network, inputs: Inputs, q_limited: bool) -> InputMap:
    """If `q_limited`, the network must be under its Q limits."""
    demands, gens = demands_of(network), network.gens
    of_demands = _columns(inputs, False, len(demands.bus))
    of_gens = _columns(inputs, True, len(gens.bus))
    moves = (of_demands >= 0).any(axis=1) & demands_in_use(network)
    moving, units = np.flatnonzero(moves), np.argsort(of_gens[:, V_SET], kind="stable")
    cells = _demand_cells(network, moving, q_limited), _gen_cells(network, units)
    holds = network.equations.kind[gens.bus[units]] != PQ
    return InputMap(
        column=np.vstack((of_demands[moving], of_gens[units])),
        low=np.vstack([each.low for each in cells]),
        high=np.vstack([each.high for each in cells]),
        scale=np.vstack([each.scale for each in cells]),
        stated=np.vstack([each.stated for each in cells]),
        demands=len(moving),
        number=np.concatenate((moving, units)),
        bus=np.concatenate((demands.bus[moving], gens.bus[units])),
        holds=np.concatenate((np.zeros(len(moving), bool), holds)),
        zip_share=demands.zip_share[moving if len(demands.zip_share) else moving[:0]],
        base=_base(network, fixed=~moves & network.supplied[demands.bus]),
        is_set_point=inputs.quantity == V_SET,
    )


def _columns(inputs: Inputs, of_gens: bool, count: int) -> Ints:
    columns, own = np.full((count, 4), -1), np.flatnonzero(inputs.is_gen == of_gens)
    columns[inputs.element[own], inputs.quantity[own]] = own
    return columns


class _Cells:
    def __init__(self, count: int, base_mva: float) -> None:
        self.low, self.high = np.full((count, 4), -np.inf), np.full((count, 4), np.inf)
        self.scale, self.stated = np.ones((count, 4)), np.ones((count, 4))
        self.scale[:, P] = self.scale[:, Q] = 1 / base_mva

    def limit(self, quantity: int, low: Floats, high: Floats) -> None:
        self.low[:, quantity], self.high[:, quantity] = low, high


def _demand_cells(network: Network, moving: Ints, q_limited: bool) -> _Cells:
    demands, base = demands_of(network), network.base_mva
    cells, power = _Cells(len(moving), base), demands.power[moving]
    cells.stated[:, P], cells.stated[:, Q] = power.real, power.imag
    cells.stated[:, SCALING] = demands.factor[moving]
    if demands.sign is not None:
        cells.scale[:, SCALING] = demands.sign[moving]
    if demands.capability:
        cells.limit(P, demands.capability.p_min[moving], demands.capability.p_max[moving])
    if q_limited:
        low, high = demands.q_limits(base)
        cells.limit(Q, low[moving] * base, high[moving] * base)
    return cells


def _gen_cells(network: Network, units: Ints) -> _Cells:
    gens, cells = network.gens, _Cells(len(units), network.base_mva)
    cells.stated[:, P] = (gens.power.real if gens.unscaled_p is None else gens.unscaled_p)[units]
    cells.stated[:, Q], cells.stated[:, V_SET] = gens.power.imag[units], gens.v_set[units]
    cells.stated[:, SCALING] = gens.scaling[units]
    if gens.capability:
        cells.limit(P, gens.capability.p_min[units], gens.capability.p_max[units])
    return cells


def _base(network: Network, fixed: Bools) -> Floats:
    demands, size = demands_of(network), len(network.island)
    load, zip_load = demands.at_buses(np.where(fixed, demands.power, 0), size)
    base = np.empty((IMPEDANCE_Q + 1 if len(zip_load) else CURRENT_P, size))
    base[P], base[Q], base[V_SET] = -load.real, -load.imag, network.equations.v_set
    if len(zip_load):
        base[CURRENT_P:] = zip_load.view(np.float64).T
    return base
