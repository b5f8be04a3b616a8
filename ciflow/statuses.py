"""How a solve ends, on every route and in both engines. They are plain numbers, for kernels."""

# What a row of a study is reported as. UNDECIDED: the search gave up, but met no nose.
SOLVED, SPLIT, NO_SOLUTION, LOW_VOLTAGE, NO_SLACK, UNDECIDED = range(6)
STATUS_NAMES = "solved", "split", "no solution", "low voltage", "no slack", "undecided"

# The rest pass between the parts of a solve.
CHANGED = 11  # A limit was reached or released, so there is another round.
CYCLING = 12  # Units go on and off their limits without end.
NO_PV_BUS = 13  # The slack is past its limit, and no PV bus can take over.
SUSPECT = 14  # A solution, which is yet to be tested for the low-voltage branch.
UNFINISHED = 15  # At the start of a round that needs pivoting, or a longer log.
OUT_OF_BAND = 16  # At the end of a round, with a voltage outside a control's dead band.


def status_of(converged: bool, low_voltage: bool, is_decided: bool) -> int:
    """A failure `is_decided` if a continuation has met a nose, or the controls an obstacle."""
    if converged:
        return LOW_VOLTAGE if low_voltage else SOLVED
    return NO_SOLUTION if is_decided else UNDECIDED
