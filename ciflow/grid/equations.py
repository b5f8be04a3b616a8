"""The data of the power balance at the buses."""

from typing import NamedTuple

from ciflow.compiled.arrays import Array, Complexes, Floats
from ciflow.sparse.pattern import Pattern


class Equations(NamedTuple):
    """V conj(Y V) = scheduled - zip_load[:, 0] (|V| - 1) - zip_load[:, 1] (|V|² - 1).

    A PV bus holds |V| = v_set in place of its Q. Slack and isolated buses have no equations.
    """

    pattern: Pattern
    admittance: Complexes
    row_norm: Floats
    kind: Array
    v_set: Floats
    scheduled: Complexes
    zip_load: Complexes
