"""ciflow's errors as the types that pandapower's loops, and its users, catch."""

from typing import Any

from pandapower import LoadflowNotConverged

from ciflow.errors import CaseError, ConvergenceError


class NotConverged(ConvergenceError, LoadflowNotConverged):  # type: ignore[misc]
    """pandapower's exception, with ciflow's diagnosis as its message."""


class BadNet(CaseError, LoadflowNotConverged, UserWarning):  # type: ignore[misc]
    """A gap in a profile fails one step of a series. "nr" raises UserWarning for most bad data."""


class UnknownMode(BadNet, NotImplementedError):
    """What "nr" raises for a converter's unknown mode."""


class Unsupported(NotImplementedError):
    """Something that pandapower's own Newton does, and ciflow does not."""


# Tracebacks then show the names that users catch.
NotConverged.__name__ = "LoadflowNotConverged"
BadNet.__name__ = UnknownMode.__name__ = "CaseError"


def in_pandapowers_terms(net: Any, error: CaseError | Unsupported) -> Exception:
    if isinstance(error, CaseError):
        return error if isinstance(error, BadNet) else BadNet(*error.args)
    # runpp cannot tell algorithm="nr" from its default, so that does not overrule a stored one.
    is_stored = net.get("user_pf_options", {}).get("algorithm", "nr") != "nr"
    advice = 'call pp.set_user_pf_options(net, algorithm="nr"), and use' if is_stored else "use"
    return NotImplementedError(f'{error}; {advice} algorithm="nr"')
