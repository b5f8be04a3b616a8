"""A grid with one property changed, for the experiments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.api.solving import solve
from ciflow.adapters.api.sources import load_balanced
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import matrix
from ciflow.grid.elements import PQ, PV
from ciflow.grid.network import Network


def with_pv_share(case: Mapping[str, Any], share: float) -> Network | None:
    """Turn PQ buses, picked at random, into PV buses; None if that cannot give the share.

    Each holds the voltage that it had, so that the solution stays the same.
    """
    network, bus, gen = load_balanced(case), matrix(case, "bus").copy(), matrix(case, "gen").copy()
    kind, vm = network.equations.kind, np.abs(solve(network).voltage)
    candidates = np.random.default_rng(0).permutation(np.flatnonzero(kind == PQ))
    count = round(share * len(bus)) - np.count_nonzero(kind == PV)
    if not 0 <= count <= len(candidates):
        return None
    chosen = candidates[:count]
    added = np.zeros((count, gen.shape[1]))
    added[:, c.GEN_BUS], added[:, c.VG] = bus[chosen, c.BUS_I], vm[chosen]
    added[:, c.GEN_STATUS], bus[chosen, c.BUS_TYPE] = 1, PV
    return load_balanced({**case, "bus": bus, "gen": np.vstack((gen, added))})


def with_loading(network: Network, scale: float) -> Network:
    """All loads and the generators' P scaled together, as `trace_pv_curve` does."""
    power = network.gens.power
    return network.changed(
        buses={"load": network.buses.load * scale},
        gens={"power": power.real * scale + 1j * power.imag},
    )


def with_resistance(network: Network, factor: float) -> Network:
    impedance = network.branches.impedance
    return network.changed(branches={"impedance": impedance.real * factor + 1j * impedance.imag})
