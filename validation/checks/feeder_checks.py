"""A feeder's solution against OpenDSS's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.opendss.controls import put
from ciflow.adapters.opendss.elements import PROTECTION, STEP_CONTROLS, throw_switches
from ciflow.adapters.opendss.instance import Instance, Rejected, complexes, own_instance
from ciflow.adapters.opendss.script import Script, Solve
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.compiled.arrays import Complexes
from ciflow.validation.checks.answers import Errors, OracleFailed

_SETTINGS = "set tolerance=1e-9 maxiterations=1000 maxcontroliter=5000"
TIGHT_CURVES = "varchangetolerance=1e-8 activepchangetolerance=1e-8 voltagechangetolerance=1e-9"
# Angles are compared only where there is this much voltage.
_LEAST_PU = 0.01


@contextmanager
def opendss_circuit(path: Path) -> Iterator[Instance]:
    """The script's circuit, with OpenDSS's own solver at each Solve that is not the last."""
    with own_instance() as instance:
        Script(instance, _follow).run(path)
        yield instance


def _follow(script: Script, solve: Solve) -> None:
    """The script is run in snapshot mode, which OpenDSS cannot leave without a reset."""
    if solve.steps:
        raise OracleFailed("the script solves over time on the way; ciflow cannot check that")
    opendss_solve(script.instance)


def opendss_solve(instance: Instance) -> None:
    instance.Text.Command = _SETTINGS
    try:
        instance.ActiveCircuit.Solution.Solve()
    except Rejected as error:
        raise OracleFailed(str(error.args[-1]).partition("\n")[0]) from None
    if not instance.ActiveCircuit.Solution.Converged:
        raise OracleFailed("it did not converge")


def opendss_voltage(instance: Instance, result: FeederResult) -> Complexes:
    """In the result's order and per unit. A floating section is moved as a whole to meet it."""
    feeder, circuit = result._feeder, instance.ActiveCircuit
    row_of = {name.lower(): k for k, name in enumerate(circuit.YNodeOrder)}
    kv = complexes(circuit.YNodeVarray)[[row_of[name] for name in result.node.index]] / 1000
    base, section = feeder.base_kv[feeder.nodes.position], feeder.section[feeder.nodes.position]
    for root in np.unique(section[section >= 0]):
        kv[section == root] += (result.voltage * base - kv)[section == root].mean()
    voltage: Complexes = kv / base
    return voltage


def check_feeder(path: Path, result: FeederResult) -> Errors:
    """At the taps that ciflow found, since several may keep the same bands."""
    with opendss_circuit(path) as instance:
        throw_switches(instance)
        for kind in (*STEP_CONTROLS, *PROTECTION):
            instance.Text.Command = f"batchedit {kind}..* enabled=no"
        instance.Text.Command = f"batchedit invcontrol..* {TIGHT_CURVES}"
        for control, state in zip(
            result._feeder.controls, result._outcome.control_states, strict=True
        ):
            put(instance, control, state.position)
        opendss_solve(instance)
        theirs, ours = opendss_voltage(instance, result), np.nan_to_num(result.voltage)
        angles = np.angle(ours * theirs.conj(), deg=True)[np.abs(ours) > _LEAST_PU]
        gen, branch = result.gen, result.branch
        given = gen["p_mw"] + 1j * gen["q_mvar"] + _terminal_mva(instance, gen.index)[2]
        s_from, s_to, whole = _terminal_mva(instance, branch.index)
        flows = (
            branch["p_from_mw"] + 1j * branch["q_from_mvar"] - s_from,
            branch["p_to_mw"] + 1j * branch["q_to_mvar"] - s_to,
        )
    return Errors(
        vm=_largest(np.abs(ours) - np.abs(theirs)),
        va=_largest(angles),
        generation=_largest(given),
        flows=_largest(flows),
        losses=_largest(result.losses_mw - whole.real.sum()),
    )


def _largest(errors: ArrayLike) -> float:
    return float(np.abs(np.array(errors)).max(initial=0.0))


def _terminal_mva(instance: Instance, elements: list[tuple[str, str]]) -> Complexes:
    """Into the first terminal, into the others, and into all."""
    circuit, found = instance.ActiveCircuit, np.zeros((3, len(elements)), np.complex128)
    for k, (kind, name) in enumerate(elements):
        circuit.SetActiveElement(f"{kind}.{name}")
        totals = complexes(circuit.ActiveCktElement.TotalPowers) / 1000
        found[:, k] = totals[0], totals[1:].sum(), totals.sum()
    return found
