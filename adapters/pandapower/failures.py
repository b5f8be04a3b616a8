"""ciflow's errors as the types that pandapower's loops, and its users, catch."""

from pandapower import LoadflowNotConverged

from ciflow.errors import CaseError, ConvergenceError


class NotConverged(ConvergenceError, LoadflowNotConverged):  # type: ignore[misc]
    """pandapower's exception, with ciflow's diagnosis as its message."""


class BadNet(CaseError, LoadflowNotConverged, UserWarning):  # type: ignore[misc]
    """A gap in a profile fails one step of a series. "nr" raises UserWarning for most bad data."""


class Unsupported(NotImplementedError):
    """Something that pandapower's own Newton does, and ciflow does not."""


# Tracebacks then show the names that users catch.
NotConverged.__name__, BadNet.__name__ = "LoadflowNotConverged", "CaseError"
