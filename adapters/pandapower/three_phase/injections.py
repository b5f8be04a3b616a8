"""A net's demands as loads between phases, and its generators as holders."""

import numpy as np

from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.element import Demand
from ciflow.compiled.arrays import sum_at
from ciflow.controls.q_limits import unit_q_limits
from ciflow.grid.network import Network
from ciflow.multiphase.model.holders import Holders
from ciflow.multiphase.model.loads import CONSTANT, Loads, zip_curve

_PHASES = np.arange(3)
_CONSTANT_POWER = zip_curve(CONSTANT, CONSTANT)


def loads_of(model: Model, first_conductor: int) -> Loads:
    """Three for each demand, whose conductors are its phases and the ground."""
    network, demands = model.network, model.network.demands
    assert demands is not None
    count = len(demands.bus)
    mva, is_delta = np.empty((count, 3), complex), np.zeros(count, bool)
    for element in model.elements.values():
        if isinstance(element, Demand):
            mva[element.span], is_delta[element.span] = element.phase_mva(), element.is_delta()
    used = (demands.factor != 0) & (network.island[demands.bus] >= 0)
    factor = np.where(used, demands.factor, 0.0).repeat(3) * (3 / network.base_mva)
    first = first_conductor + 4 * np.arange(count)[:, None]
    curve, curves = np.zeros(count, np.int64), [_CONSTANT_POWER]
    if len(demands.zip_share):
        shares, curve = np.unique(demands.zip_share * used[:, None], axis=0, return_inverse=True)
        parts = np.column_stack((shares[:, ::-1], 1 + 1j - shares.sum(axis=1)))
        curves = [zip_curve(tuple(part.real), tuple(part.imag)) for part in np.nan_to_num(parts)]
    return Loads(
        plus=(first + _PHASES).ravel(),
        minus=(first + np.where(is_delta[:, None], (_PHASES + 1) % 3, 3)).ravel(),
        power=np.where(factor != 0, mva.ravel() * factor, 0),
        factor=factor,
        rated=np.where(is_delta, np.sqrt(3), 1.0).repeat(3),
        curve=curve.repeat(3),
        curves=np.array(curves),
    )


def holders_of(network: Network, first_element: int) -> Holders:
    """One for each bus with a generator at work."""
    gens, live, size = network.gens, network.live_gens, len(network.island)
    buses = np.unique(gens.bus[live])
    holder = np.where(live, np.searchsorted(buses, gens.bus), -1)
    p = np.where(live, gens.power.real, 0)
    target = np.zeros((len(buses), 4))
    target[:, 0] = sum_at(holder[live], p[live], len(buses))
    target[:, 2], target[:, 3] = network.equations.v_set[buses], network.buses.va[buses]
    q_min, q_max = unit_q_limits(network)
    has_curve = np.zeros(len(p), bool)
    has_curve[[curve.element for curve in gens.capability.curves] if gens.capability else []] = True
    return Holders(
        nodes=np.column_stack((3 * buses[:, None] + _PHASES, 3 * size + np.arange(len(buses)))),
        kind=network.equations.kind[buses].astype(np.int64),
        target=np.nan_to_num(target),
        holder=holder,
        element=first_element + np.arange(len(p)),
        p=p,
        scaling=gens.scaling / network.base_mva,
        slack_share=gens.slack_share.copy(),
        q_min=q_min.copy(),
        q_max=q_max.copy(),
        has_curve=has_curve,
    )
