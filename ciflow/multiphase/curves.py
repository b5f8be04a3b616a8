"""Inverters' curves in a feeder's equations.

Voltages come as [node, real or imaginary], so that one lane of many serves as well as one solve.
A row of given numbers ends with the inverters' states.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Index, Indices
from ciflow.compiled.jit import inlined, kernel
from ciflow.formulations.mismatch import scaled, squared
from ciflow.inverters.response import next_anchor, output_at, rating_of, reluctance
from ciflow.multiphase.controls.protocol import LARGEST, MEAN
from ciflow.multiphase.equations import Circuit, add_block
from ciflow.multiphase.model.inverters import Inverters
from ciflow.multiphase.model.loads import load_admittance


class Tangents(NamedTuple):
    """For each unit the voltage at which its slope is taken, that slope, and its reluctance."""

    anchor: Annotated[Floats, "inverter"]
    slope: Annotated[Complexes, "inverter"]
    lag: Annotated[Floats, "inverter"]


@inlined
def _between(voltage: Floats, plus: Index, minus: Index) -> complex:
    return complex(voltage[plus, 0] - voltage[minus, 0], voltage[plus, 1] - voltage[minus, 1])


@inlined
def _sensed(units: Inverters, k: Index, voltage: Floats) -> tuple[float, int]:
    """What unit k sees, and the sensor that it goes by; -1 for the mean of all."""
    first, stop, pick = units.sensor_ptr[k], units.sensor_ptr[k + 1], units.pick[k]
    total, best, chosen = 0.0, 0.0, -1
    for s in range(first, stop):
        across = _between(voltage, units.sensor_nodes[s, 0], units.sensor_nodes[s, 1])
        vm = np.sqrt(squared(across)) * units.per_base[s]
        total += vm
        if chosen < 0 or (vm > best if pick == LARGEST else vm < best):
            best, chosen = vm, s
    return (total / (stop - first), -1) if pick == MEAN else (best, chosen)


@inlined
def _stated(units: Inverters, k: Index, given: Floats) -> tuple[complex, int]:
    power = 0j
    for load in units.loads[units.load_ptr[k] : units.load_ptr[k + 1]]:
        power -= complex(given[2 * load], given[2 * load + 1])
    return power, int(given[len(given) - len(units.pick) + k])


@inlined
def _share_out(units: Inverters, k: Index, output: complex, taken: Floats) -> None:
    first, stop = units.load_ptr[k], units.load_ptr[k + 1]
    each = scaled(output, -1.0 / (stop - first))
    for load in units.loads[first:stop]:
        taken[2 * load], taken[2 * load + 1] = each.real, each.imag


@inlined
def put_outputs(units: Inverters, given: Floats, voltage: Floats, taken: Floats) -> None:
    """`taken` is a copy of `given`, in which the inverters' loads get their true powers."""
    for k in range(len(units.pick)):
        (stated, state), vm = _stated(units, k, given), _sensed(units, k, voltage)[0]
        _share_out(units, k, output_at(units.laws, k, stated, vm, state)[0], taken)


@kernel
def with_outputs(units: Inverters, given: Floats, voltage: Floats) -> Floats:
    """The same for each row."""
    taken = given.copy()
    for row in range(len(given)):
        put_outputs(units, given[row], voltage[row], taken[row])
    return taken


@kernel
def take_tangents(
    units: Inverters, given: Floats, voltage: Floats, tangents: Tangents, steps: int, taken: Floats
) -> bool:
    """Move the anchors, and put the tangents there in place of the curves.

    Returns whether an anchor has stopped short of its voltage, so that `taken` has changed.
    """
    has_stopped, laws = False, units.laws
    for k in range(len(units.pick)):
        (stated, state), vm = _stated(units, k, given), _sensed(units, k, voltage)[0]
        anchor, old, lag = vm, tangents.anchor[k], tangents.lag[k]
        if steps:
            anchor = next_anchor(
                laws, k, stated, state, old, vm if lag == 1 else old + (vm - old) / lag
            )
        output, slope = output_at(laws, k, stated, anchor, state)
        lag = reluctance(slope, vm - anchor, rating_of(laws, k, stated), steps)
        tangents.anchor[k], tangents.lag[k], tangents.slope[k] = anchor, lag, slope / lag
        _share_out(units, k, output + slope * (vm - anchor) / lag, taken)
        has_stopped |= anchor != vm
    return has_stopped


@kernel
def add_slopes(
    c: Circuit, voltage: Floats, slope: Complexes, entries: Indices, blocks: Complexes
) -> None:
    """To the Jacobian. `entries` are those of the `couplings`, in their order."""
    units, at = c.inverters, 0
    for k in range(len(units.pick)):
        loads = units.loads[units.load_ptr[k] : units.load_ptr[k + 1]]
        first, stop = units.sensor_ptr[k], units.sensor_ptr[k + 1]
        chosen = _sensed(units, k, voltage)[1]
        for load in loads:
            u = _between(voltage, c.load_nodes[0, load], c.load_nodes[1, load])
            per = c.per_rated_square[load]
            more = scaled(slope[k], -per / len(loads))
            y = load_admittance(c.curves, c.curve[load], more.real, more.imag, squared(u) * per)[0]
            for s in range(first, stop):
                seen = _between(voltage, units.sensor_nodes[s, 0], units.sensor_nodes[s, 1])
                weight = 1.0 / (stop - first) if chosen < 0 else 1.0 * (chosen == s)
                along = scaled(y * u, weight * units.per_base[s] / np.sqrt(squared(seen) + 1e-200))
                for corner in range(4):
                    signed = scaled(along, 1.0 if corner == 0 or corner == 3 else -1.0)
                    by_real, by_imag = scaled(signed, seen.real), scaled(signed, seen.imag)
                    add_block(blocks, entries[at + corner], by_real, by_imag)
                at += 4


def as_pairs(voltage: Complexes) -> Floats:
    return np.ascontiguousarray(voltage).view(np.float64).reshape(*voltage.shape, 2)
