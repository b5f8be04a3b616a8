"""The one place that writes a solution into a case dict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import matrix
from ciflow.adapters.matpower.dcline import solved_dclines
from ciflow.formulations.state import State
from ciflow.solving.states import OneState


def solved_case(case: Mapping[str, Any], state: State) -> dict[str, Any]:
    """A copy of the case with the state's voltages, as MATPOWER's runpf leaves it.

    De-energised buses keep their stored voltages. A bus at its Q limit becomes a PQ bus.
    """
    network = state.network
    bus, gen = matrix(case, "bus").copy(), matrix(case, "gen").copy()
    given = matrix(case, "branch")
    branch = np.zeros((len(given), max(given.shape[1], c.QT + 1)))
    branch[:, : given.shape[1]] = given
    if given.shape[1] <= c.ANGMAX:
        branch[:, c.ANGMIN], branch[:, c.ANGMAX] = -360, 360
    with np.errstate(all="ignore"):  # A failed attempt may end in NaN.
        output = OneState(state).outputs()[0] * network.base_mva
        flows = state.flows() * network.base_mva
    supplied, switched = network.island >= 0, state.kind != network.equations.kind
    bus[supplied, c.VM] = np.abs(state.voltage[supplied])
    bus[supplied, c.VA] = np.degrees(state.angle()[supplied])
    bus[switched, c.BUS_TYPE] = state.kind[switched]
    gen[:, c.PG] = output[: len(gen)].real
    # A DC flow says nothing about reactive power.
    is_kept = network.live_gens[: len(gen)] & (state.linear_flows is not None)
    gen[:, c.QG] = np.where(is_kept, gen[:, c.QG], output[: len(gen)].imag)
    branch[:, c.PF : c.QT + 1] = flows.T.copy().view(np.float64)
    results = {**case, "bus": bus, "gen": gen, "branch": branch}
    if len(output) > len(gen):
        results["dcline"] = solved_dclines(case["dcline"], output[len(gen) :])
    return results
