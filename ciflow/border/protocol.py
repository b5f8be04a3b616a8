"""What a control is to the solver.

A control may add unknowns, each with an equation, which border the Jacobian. It may change the
kinds of buses. After each converged solve it checks its limits, and may ask for another.
"""

from collections.abc import Callable, Sequence
from math import nan
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.formulations.state import State
from ciflow.grid.network import Network

# The derivative of one of a loop's equations by its own unknown, which must be held, while all
# other equations of the solve stay satisfied.
Probe = Callable[[int], float]


class Terms(NamedTuple):
    """Sparse derivatives: each belongs to an unknown or equation `own`, and lies `at` something.

    `own` and `at` stay the same throughout a Newton solve.
    """

    own: Ints
    at: Ints
    value: Array

    def with_values(self, value: Array) -> "Terms":
        return Terms(own=self.own, at=self.at, value=value)


NO_TERMS = Terms(own=np.empty(0, np.int64), at=np.empty(0, np.int64), value=np.empty(0))


def places_of(own: Ints, at: Ints) -> Terms:
    """Terms that are yet to get their values."""
    return Terms(own=own, at=at, value=NO_TERMS.value)


class Derivatives(NamedTuple):
    """A loop's derivatives. The border applies the chain rule between them, also across loops.

    Power is counted at places. Place i is bus i, where it is the calculated less the scheduled
    power; `terminals` numbers the branches' ends, where it is the power into the branch.
    """

    # The derivative of the power at a place by an unknown, at fixed voltages.
    effect: Terms
    # An equation changes by value.real dP + value.imag dQ of a place,
    by_power: Terms = NO_TERMS
    # by value.real d|V|/|V| + value.imag dθ of a bus,
    by_voltage: Terms = NO_TERMS
    # and by value times the change of one of the loop's unknowns.
    by_unknown: Terms = NO_TERMS


def terminals(state: State, branches: Ints, end: Ints | int) -> Ints:
    """The places of the from ends (0) or the to ends (1) of branches."""
    places: Ints = len(state.voltage) + 2 * branches + end
    return places


class Setting(NamedTuple):
    """Where a control ended. `value` is what it reached of the quantity that it holds."""

    control: str
    setting: float
    unit: str
    target: float
    value: float
    at_limit: bool
    details: dict[str, object] | None = None

    @classmethod
    def idle(cls, control: str) -> "Setting":
        return cls(control=control, setting=nan, unit="", target=nan, value=nan, at_limit=False)


class Bands(NamedTuple):
    """Magnitudes between which some buses must stay."""

    bus: Annotated[Ints, "band"]
    low: Annotated[Floats, "band"]
    high: Annotated[Floats, "band"]


NO_BANDS = Bands(bus=np.empty(0, np.int64), low=np.empty(0), high=np.empty(0))


class Loop:
    """All controls of one kind, at work on one state. The defaults add no unknown."""

    # Whether the state follows from the unknowns alone, whatever the voltages.
    is_passive = False
    is_idle = False
    # Whether each equation pins its own unknown, and touches only a few buses. Such unknowns are
    # eliminated among the buses, so that there can be as many of them.
    is_local = False
    # Whether each has no pivot until the buses that it touches are eliminated, and follows those.
    joins_buses = False
    # Whether each unknown stands for a plant that holds a voltage, and so raises what it holds.
    holds_voltage = False
    # Whether the unknowns are held only for the first round, to get near the solution.
    warms_up = False
    # Whether the equations have corners, round which Newton's method takes more steps.
    has_kinks = False
    # Whether the unknowns are settings that users can write into the source, such as taps.
    sets_the_grid = False

    def __init__(self, state: State, size: int = 0) -> None:
        self.state = state
        self.unknowns: Floats = np.zeros(size)
        # For a held unknown, the equation "it stays" takes the place of its own.
        self.held: Bools = np.zeros(size, bool)

    def residual(self) -> Floats:
        """The equations' values, which a solution brings to zero."""
        return np.empty(0)

    def allowed(self, tolerance: float) -> Floats | float:
        """How far from zero each equation may end."""
        return tolerance

    def derivatives(self) -> Derivatives:
        return Derivatives(NO_TERMS)

    def dispatch_slopes(self) -> Terms:
        """The derivative of the scheduled power of each unit that an unknown moves."""
        return NO_TERMS

    def move(self, unknowns: Floats) -> None:
        """Take new values for the unknowns, and change the state to match."""
        self.unknowns = unknowns

    def advance(self, change: Floats) -> None:
        """Take the unknowns' part of a Newton step, or as much of it as can be trusted."""
        self.move(self.unknowns + change)

    def veto(self, step: Floats, change: Callable[[], Floats], is_first: bool) -> bool:
        """See a Newton step before it is taken. True: the loop changed, so find the step anew.

        `change` gives what the step does to the equations, held or not.
        """
        return False

    def check(self, probe: Probe) -> bool:
        """Look at a converged state. True: the loop changed it, so solve again."""
        return False

    def settle(self) -> bool:
        """Like `check`, but called only once no loop's check changes anything."""
        return False

    def set_aside_ineffective(self, probe: Probe) -> None:
        """With all unknowns held, look for controls that cannot affect their target.

        One whose target is met anyway is set aside; any other is a CaseError.
        """

    def resume(self) -> None:
        """After all unknowns were held, free those that are not set aside."""
        self.held[:] = False

    def finish(self) -> None:
        """Clean up after the last solve."""

    def rearm(self) -> None:
        """Be ready to regulate as at the beginning, but from the present settings."""

    def fit_to_voltages(self) -> None:
        """Take the unknowns that the mismatches imply, where the voltages are a solution's."""

    def forget_releases(self) -> None:
        """The equations have changed, so earlier releases from a limit are no sign of cycling."""

    def carried(self) -> Floats:
        """For each control, the unknown that a series' next step starts from; NaN for none."""
        return np.empty(0)

    def resting_bands(self, probe: Probe) -> Bands | None:
        """The voltages within which the carried settings stay as they are; None if unknown."""
        return None

    def claims(self) -> list[tuple[str, int, int]]:
        """What the controls hold or move, as (quantity, index, number of the control)."""
        return []

    def settings(self) -> list[Setting]:
        return []

    def name(self, control: int) -> str:
        return type(self).__name__


class Control:
    """What users hand to a solve: a description, which names elements by the source's ids."""

    # Loops start in this order, so one that changes bus kinds comes before one that reads them.
    rank: ClassVar[int] = 1
    # Whether a series keeps its setting from step to step even though that is continuous.
    is_kept: ClassVar[bool] = False
    # Whether, as a device of the grid, it is idle in a DC flow, which has no voltages to hold.
    needs_voltages: ClassVar[bool] = False

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        """Set all controls of this kind to work on a state."""
        raise NotImplementedError(f"{cls.__name__} is not a control")

    @classmethod
    def family(cls) -> type["Control"]:
        """Controls of one family share a loop."""
        return cls

    def without_dead_units(self, network: Network) -> Self:
        return self
