"""The data of the power balance at the buses."""

from typing import NamedTuple

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import ISOLATED, PQ
from ciflow.sparse.pattern import Pattern


class Equations(NamedTuple):
    """V conj(Y V) = scheduled - zip_load[:, 0] (|V| - 1) - zip_load[:, 1] (|V|² - 1).

    A PV bus holds |V| = v_set in place of its Q. Slack and isolated buses have no equations.
    """

    pattern: Pattern
    admittance: Complexes
    row_norm: Floats
    kind: Bytes
    v_set: Floats
    scheduled: Complexes
    zip_load: Complexes


@kernel
def schedule(
    kind: Bytes,
    load: Complexes,
    gen_bus: Ints,
    live: Bools,
    power: Complexes,
    v_gen: Floats,
    v_set: Floats,
    scheduled: Complexes,
) -> None:
    """Fill each bus's set-point, which is that of its last unit, and its generation less load."""
    for bus in range(len(kind)):
        v_set[bus], scheduled[bus] = 1.0, 0j if kind[bus] == ISOLATED else 0j - load[bus]
    for k in range(len(live)):
        if live[k]:
            scheduled[gen_bus[k]] += power[k]
            if kind[gen_bus[k]] != PQ:
                v_set[gen_bus[k]] = v_gen[k]
