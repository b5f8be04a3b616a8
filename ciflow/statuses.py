"""How a solve ends, on every route and in both engines. They are plain numbers, for kernels."""

# What a row of a study is reported as.
SOLVED, SPLIT, NO_SOLUTION, LOW_VOLTAGE, NO_SLACK = range(5)
STATUS_NAMES = "solved", "split", "no solution", "low voltage", "no slack"

# The rest pass between the parts of a solve.
CHANGED = 5  # A limit was reached or released, so there is another round.
CYCLING = 6  # Units go on and off their limits without end.
NO_PV_BUS = 7  # The slack is past its limit, and no PV bus can take over.
SUSPECT = 8  # A solution, which is yet to be tested for the low-voltage branch.
UNFINISHED = 9  # At the start of a round that needs pivoting, or a longer log.
OUT_OF_BAND = 10  # At the end of a round, with a voltage outside a control's dead band.


def status_of(converged: bool, low_voltage: bool) -> int:
    return NO_SOLUTION if not converged else LOW_VOLTAGE if low_voltage else SOLVED
