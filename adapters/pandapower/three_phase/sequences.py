"""A net's admittances in the zero, the positive and the negative sequence."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.pandapower.elements.injections.ext_grid import ExtGrid
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.element import Branch
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.errors import CaseError
from ciflow.grid.admittance import two_ports


class Sequences(NamedTuple):
    """`branches` is [branch, end, end, sequence], and `gens` is [generator, sequence].

    A bus's `shunt` is the same in all three. The `earthed` buses have a path to the ground.
    """

    branches: Complexes
    gens: Complexes
    shunt: Complexes
    earthed: Ints


def sequences_of(model: Model, f_hz: float) -> Sequences:
    network, table, live = model.network, model.network.branches, model.network.live_branches
    positive = network.two_ports
    negative = two_ports(table.impedance, table.charging, table.ratio, -table.shift, live)
    zero, earthed = positive.copy(), []
    for element in model.elements.values():
        if isinstance(element, Branch):
            own = element.zero_sequence(model.draft, network, f_hz)
            zero[element.span] = np.where(live[element.span, None], own, 0)
    if isinstance(trafo := model.elements.get("trafo"), Branch):
        for buses, corner in ((table.from_bus, 0), (table.to_bus, 3)):
            earthed.append(buses[trafo.span][zero[trafo.span, corner] != 0])
    gens = np.zeros((len(network.gens.bus), 3), complex)
    if isinstance(grid := model.elements.get("ext_grid"), ExtGrid):
        gens[grid.span, ::2] = grid.unbalanced_admittances(network).T
    sources = network.gens.bus[gens[:, 2] != 0]
    for island in np.setdiff1d(network.island[network.island >= 0], network.island[sources])[:1]:
        names = network.describe_buses(np.flatnonzero(network.island == island))
        raise CaseError(
            f"no ext_grid supplies {names}: a gen has no path for unbalanced currents, so a "
            "three-phase flow needs one"
        )
    shunt = np.where(network.island >= 0, network.buses.shunt, 0)
    branches = np.stack((zero, positive, negative), axis=-1).reshape(-1, 2, 2, 3)
    return Sequences(
        branches=branches,
        gens=gens,
        shunt=shunt,
        earthed=np.concatenate((*earthed, sources, shunt.nonzero()[0])),
    )
