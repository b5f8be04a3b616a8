"""The tables of a network: read-only arrays in per unit and radians, a row an element."""

from dataclasses import dataclass

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.capability import Capability, QCurves
from ciflow.grid.labels import Rows

# Bus kinds, numbered as in MATPOWER.
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
# What a branch has the means to change, as bits.
MOVES_RATIO, MOVES_ANGLE = 1, 2


class Table:
    """Takes over the arrays that it is given, so pass it none that the user owns."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if type(value) is np.ndarray:
                value.setflags(write=False)

    def __setstate__(self, columns: dict[str, object]) -> None:
        """A pickle gives writable arrays, for which the kernels would be compiled again."""
        vars(self).update(columns)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Buses(Table):
    """At voltage v a bus takes load + zip_load[:, 0] (v - 1) + zip_load[:, 1] (v² - 1).

    `zip_load` has no rows if all loads take constant power. `vm` and `va` are the stored
    voltages; a slack holds its `va`. `slack_weight` is the part that a bus's demand plays in a
    distributed slack.
    """

    kind: Ints
    load: Complexes
    zip_load: Complexes
    shunt: Complexes
    vm: Floats
    va: Floats
    base_kv: Floats
    area: Floats
    slack_weight: Floats


@dataclass(frozen=True, eq=False)
class FurtherLimits(Table):
    """Those that a branch has beside its `rating`, in the order of the branches.

    One that is neither of the current nor of the active power is of the apparent power.
    """

    branch: Ints
    end: Ints
    of_current: Bools
    of_active_power: Bools
    rating: Floats


@dataclass(frozen=True, eq=False)
class Branches(Table):
    """Pi sections behind an ideal transformer at the from end.

    `impedance`, `charging` (the admittance to ground) and `rating` have a row for the from end
    and one for the to end. A rating limits the apparent power, or the current where
    `rated_by_current`; it is infinite where there is none. `max_loading` is the percentage of it
    that is allowed. `changer` has the bits MOVES_RATIO and MOVES_ANGLE.
    """

    from_bus: Ints
    to_bus: Ints
    impedance: Complexes
    charging: Complexes
    ratio: Floats
    shift: Floats
    in_service: Bools
    rating: Floats
    rated_by_current: Bools
    max_loading: Floats
    changer: Ints
    further_limits: FurtherLimits | None = None

    def lowest_rating(self) -> Floats:
        """That of the limit which binds first at 1 pu; infinite for a branch without any."""
        lowest: Floats = self.rating.min(axis=0)
        if further := self.further_limits:
            np.minimum.at(lowest, further.branch, further.rating)
        return lowest


@dataclass(frozen=True, eq=False)
class Generators(Table):
    """`slack_share` divides a slack bus's balance among its units; the rest have 0.

    `slack_weight` is a unit's part in a distributed slack, and `scaling` the factor between the
    source's own figure and `power`.

    `slack_range` [2, unit] is the lowest and the highest P to which a distributed slack may move
    each unit. The Q limits of the units in `q_curves` go by their P in the solution. For those
    marked in `limits_susceptance`, `q_min` and `q_max` are the limits at 1 pu and go with |V|².
    """

    bus: Ints
    power: Complexes
    v_set: Floats
    q_min: Floats
    q_max: Floats
    p_min: Floats
    p_max: Floats
    in_service: Bools
    slack_share: Floats
    slack_weight: Floats
    scaling: Floats
    capability: Capability | None = None
    unscaled_p: Floats | None = None  # Where the source has a scaling.
    slack_range: Floats | None = None
    q_curves: QCurves | None = None
    limits_susceptance: Bools | None = None

    def buses(self) -> Ints:
        """Those that have a unit, once each."""
        return np.bincount(self.bus).nonzero()[0]


@dataclass(frozen=True, eq=False)
class Taps(Table):
    """What the source says of each branch's tap changer; NaN where it says nothing.

    `ratio` is that of the tapped winding, at the branch's `end`. It is 1 at the position
    `neutral`, and changes by `step` for each position. `magnetising` is the part of the from
    end's admittance to ground that lies outside the tap.
    """

    end: Ints
    ratio: Floats
    lowest: Floats
    highest: Floats
    step: Floats
    neutral: Floats
    magnetising: Complexes | None = None


class Device:
    """A part of the grid that regulates. The grid only carries it; a solve sets it to work."""


@dataclass(frozen=True, eq=False)
class Demands(Table):
    """The source's own elements that make up the buses' loads.

    Each adds `factor * power` to its `bus`. `zip_share` holds the constant-current and the
    constant-impedance fraction, of P in the real part and of Q in the imaginary part; it has no
    rows if all take constant power. The Q of `power` is kept within `q_min` and `q_max` when Q
    limits are on. `generates` marks the static generators.
    """

    rows: Rows
    bus: Ints
    power: Complexes
    factor: Floats
    zip_share: Complexes
    q_min: Floats
    q_max: Floats
    generates: Bools
    capability: Capability | None = None
    sign: Floats | None = None  # The `factor` at a scaling of 1, where the source has one.

    def taken(self) -> Complexes:
        """At 1 pu. One that is out of service may have a blank power."""
        return np.where(self.factor != 0, self.factor * self.power, 0)

    def in_use(self, supplied: Bools) -> Bools:
        """Those that take part, at any scaling."""
        used: Bools = ((self.factor if self.sign is None else self.sign) != 0) & supplied[self.bus]
        return used

    def q_limits(self, base_mva: float) -> tuple[Floats, Floats]:
        """From their capability curves, where they have them."""
        if self.capability is None:
            return self.q_min, self.q_max
        return self.capability.q_limits(self.q_min, self.q_max, base_mva)

    def at_buses(self, power: Array, size: int) -> tuple[Complexes, Complexes]:
        """What the elements add to the buses' `load` and `zip_load` when they take `power`."""
        load = np.zeros(size, np.complex128)
        zip_load = np.zeros((size if len(self.zip_share) else 0, 2), np.complex128)
        taken = power.astype(np.complex128)
        _add_up(self.bus, taken, self.factor, self.zip_share, load, zip_load)
        return load, zip_load


@kernel
def _add_up(
    bus: Ints,
    power: Complexes,
    factor: Floats,
    zip_share: Complexes,
    load: Complexes,
    zip_load: Complexes,
) -> None:
    for k in range(len(bus)):
        if factor[k] != 0:
            p, q = factor[k] * power[k].real, factor[k] * power[k].imag
            load[bus[k]] += complex(p, q)
            for part in range(2 if len(zip_share) else 0):
                share = zip_share[k, part]
                zip_load[bus[k], part] += complex(p * share.real, q * share.imag)
