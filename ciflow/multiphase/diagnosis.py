"""Why a feeder has no solution, and what to say of one that it has."""

from dataclasses import replace

import numpy as np

from ciflow.compiled.arrays import Complexes, Ints
from ciflow.diagnosis.failure import solvable_percent
from ciflow.diagnosis.remedies import Wording, for_solve
from ciflow.errors import Diagnosis, held_warnings, warn
from ciflow.grid.labels import listing
from ciflow.multiphase.flows import admittances
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.protection import picked_up
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import Outcome, solve_feeder
from ciflow.studies.options import StudyOptions

# A load to ground in a floating section is worth a warning once it is this far from its rating.
_SHIFTED_PU = 0.2
AT_A_JUMP = (
    "lie where their model jumps, at vminpu or vmaxpu, and fit neither side of it; they keep the "
    "model that they have inside their band"
)


def diagnose_feeder(failed: Outcome, wording: Wording = for_solve) -> Diagnosis:
    with held_warnings():
        found, history = _cause(failed, wording), tuple(failed.record.mismatches)
    return replace(found, text=f"ci_nr found no solution: {found.text}", mismatch_history=history)


def _cause(failed: Outcome, wording: Wording) -> Diagnosis:
    options = failed.options
    if options.max_iterations is not None:
        failed = _again(failed, replace(options, max_iterations=None))
        if failed.converged:
            remedy = {"max_iterations": None}
            text = f"{options.max_iterations} iterations are too few; it solves with "
            return Diagnosis("iterations", f"{text}{wording(remedy)}.", remedy=remedy)
    if options.tolerance < 1e-8 and _again(failed, replace(options, tolerance=1e-8)).converged:
        looser = {"tolerance": 1e-8}
        text = f"rounding keeps the mismatch above the tolerance; it solves with {wording(looser)}."
        return Diagnosis("iterations", text, remedy=looser)
    found = _floating(failed) or _overload(failed)
    if options.q_limits and _again(failed, replace(options, q_limits=False)).converged:
        free = {"q_limits": False}
        return replace(found, text=f"{found.text} It solves with {wording(free)}.", remedy=free)
    return found


def _again(failed: Outcome, options: StudyOptions, without: Ints | None = None) -> Outcome:
    newton, given = FeederNewton(failed.feeder), failed.given.copy()
    if without is not None:
        given[2 * without], given[2 * without + 1] = 0, 0
    return solve_feeder(newton, options, given, newton.control_states)


def _earthed_loads(outcome: Outcome) -> Ints:
    """Those that lead out of a floating section."""
    feeder = outcome.feeder
    plus, minus = feeder.section[feeder.load_nodes]
    power = outcome.given[: 2 * len(plus)].view(complex)
    return np.flatnonzero((plus != minus) & (power != 0))


def _describe_floating(feeder: Feeder, loads: Ints) -> tuple[str, tuple[str, ...]]:
    section = feeder.section[feeder.load_nodes[:, loads]].max(axis=0)
    owners = np.unique(feeder.load_owners[loads[section == section[0]]])
    names = tuple(map(feeder.describe_element, owners[:5].tolist()))
    buses = feeder.describe_buses(np.flatnonzero(feeder.section == section[0]))
    text = f"the section of {buses} floats: no winding or source grounds it, yet current is to "
    return f"{text}return through the ground from {listing(names, len(owners))}", names


def _floating(failed: Outcome) -> Diagnosis | None:
    loads = _earthed_loads(failed)
    if not len(loads) or not _again(failed, failed.options, without=loads).converged:
        return None
    text, names = _describe_floating(failed.feeder, loads)
    return Diagnosis(
        cause="data",
        text=f"{text}. Connect the load in delta, or ground a star point.",
        elements=names,
    )


def _overload(failed: Outcome) -> Diagnosis:
    feeder, share = failed.feeder, failed.share
    if not share or share == 1 or not len(feeder.loads.power):
        worst = "even at a millionth of its load" if not share else "near its solution"
        text = f"the equations are singular or ill-conditioned {worst}; check the impedances."
        return Diagnosis("unknown", text)
    across = np.abs(feeder.across_loads(failed.voltage))
    u = np.where(feeder.loads.factor != 0, across / feeder.loads.rated, np.inf)
    weakest = np.argsort(u)[: np.count_nonzero(u < u.min() + 0.02)]
    nodes = list(dict.fromkeys(feeder.load_nodes[0, weakest].tolist()))
    places = tuple(map(feeder.describe_node, nodes[:5]))
    text = (
        f"the grid is beyond its limit. It solves up to {solvable_percent(share)}% of this "
        f"loading; voltage collapses at {listing(places, len(nodes))}."
    )
    return Diagnosis(cause="overload", text=text, elements=places, max_scale=share)


def warn_of_dead_nodes(feeder: Feeder) -> None:
    if feeder.is_whole:
        return
    nodes, live = feeder.nodes, feeder.live[feeder.nodes.position]
    dead = nodes.position[~live & (nodes.position >= 0)]
    is_partly = np.isin(nodes.bus, nodes.bus[live])[~live & (nodes.position >= 0)]
    places = [feeder.describe_buses(dead[~is_partly])]
    places.append(listing(map(feeder.describe_node, dead[is_partly].tolist()), is_partly.sum()))
    warn(f"no source supplies {'; '.join(filter(None, places))}")


def warn_of_trips(feeder: Feeder, y: Complexes, voltage: Complexes, when: str = "") -> None:
    """For rows of voltages, with these values of the terms."""
    if not feeder.protection:
        return
    conductors = np.concatenate([device.conductors for device in feeder.protection])
    kv = feeder.conductor_kv[conductors]
    volts = voltage[:, feeder.primitives.node[conductors]] * (1000 * kv)
    amps = feeder.terms.currents(y, conductors, voltage) * (1000 * feeder.base_mva / kv)
    if names := picked_up(feeder.protection, volts, amps):
        warn(f"{when}{listing(names, len(names))} would open in OpenDSS; ciflow leaves it closed")


def warn_of_doubts(outcome: Outcome) -> None:
    feeder = outcome.feeder
    if feeder.protection:
        y = admittances(feeder, [state.position for state in outcome.control_states])
        warn_of_trips(feeder, y, outcome.voltage[None])
    if outcome.hunting:
        names = listing(outcome.hunting, len(outcome.hunting))
        warn(f"the controls hunt, and were stopped while {names} still wanted to move")
    if len(outcome.latched):
        owners = np.unique(feeder.load_owners[outcome.latched]).tolist()
        warn(f"{listing(map(feeder.describe_element, owners), len(owners))} {AT_A_JUMP}")
    if outcome.low_voltage:
        warn(
            "this solution does not follow from no load by raising it, and may be no operating "
            "point: a load is below 60% of its voltage"
        )
    if feeder.floats and len(loads := _earthed_loads(outcome)):
        across = np.abs(feeder.across_loads(outcome.voltage)[loads])
        shifted = loads[np.abs(across / feeder.loads.rated[loads] - 1) > _SHIFTED_PU]
        if len(shifted):
            warn(f"{_describe_floating(feeder, shifted)[0]}; its voltages to ground have shifted")
