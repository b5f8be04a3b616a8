"""The one place that writes a solution into a pandapower net."""

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.facts import write_facts
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.parts import numbers
from ciflow.adapters.results.result import Result
from ciflow.compiled.arrays import Complexes, sum_at
from ciflow.formulations.state import State
from ciflow.grid.elements import PV
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import generator_outputs


def write_voltages(ppc: Ppc, state: State) -> None:
    supplied = state.network.island >= 0
    ppc["bus"][:, c.VM] = np.where(supplied, np.abs(state.voltage), np.nan)
    ppc["bus"][:, c.VA] = np.where(supplied, np.angle(state.voltage, deg=True), np.nan)


def write_tables(net: Net, ppc: Ppc, solved: StartAttempt) -> None:
    state, base, options = solved.state, ppc["baseMVA"], internals.options(net)
    flows = state.flows(slice(len(ppc["branch"]))) * base
    ppc["branch"][:, c.PF : c.QT + 1] = flows.T.copy().view(np.float64)
    output = _gen_outputs(state, options)[: len(ppc["gen"])] * base
    ppc["gen"][:, c.PG], ppc["gen"][:, c.QG] = output.real, output.imag
    if len(net.svc) or len(net.tcsc) or len(net.ssc):
        write_facts(ppc, state)
    internals.extract_results(net, ppc)
    if options["distributed_slack"] and state.network.buses.slack_weight.any():
        _add_xward_shares(net, state)
    if options["controls"]:
        net["res_control"] = Result(solved).controls.iloc[: len(options["controls"])]


def _gen_outputs(state: State, options: dict[str, object]) -> Complexes:
    """Like pandapower, count a ZIP load at a generator's own bus at its nominal power."""
    if options["per_load_zip"] or not len(state.zip_load):
        return generator_outputs(state, -state.mismatch)
    gens, extra = state.network.gens, state.power - state.scheduled
    output = generator_outputs(state, extra)
    if options["distributed_slack"]:
        weight = gens.slack_weight * (state.kind[gens.bus] == PV)
        total = sum_at(gens.bus, weight, len(extra))[gens.bus]
        output += extra.real[gens.bus] * np.divide(weight, total, out=weight, where=total != 0)
    if state.q_limited:
        limited = gens.slack_share == 0
        output.imag[limited] = np.clip(output.imag, gens.q_min, gens.q_max)[limited]
    return output


def _add_xward_shares(net: Net, state: State) -> None:
    """Each xward takes its part of the slack as less demand."""
    network = state.network
    generation = sum_at(network.gens.bus, state.gen_power.real, len(state.voltage))
    given = (state.scheduled.real - generation + network.buses.load.real) * network.base_mva
    buses = net.xward["bus"].to_numpy()
    position = internals.lookup(net, "bus")[buses]
    weight = numbers(net.xward, "slack_weight", 0.0) * internals.supplied(net, "xward")
    total = network.buses.slack_weight[position]
    shares = np.divide(given[position] * weight, total, out=np.zeros(len(total)), where=total != 0)
    net.res_xward["p_mw"] -= shares
    net.res_bus["p_mw"] -= sum_at(net.bus.index.get_indexer(buses), shares, len(net.bus))
