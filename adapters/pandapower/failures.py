"""ciflow's errors as the types that pandapower's loops, and its users, catch."""

import sys
from collections.abc import Callable
from typing import Any

from pandapower import LoadflowNotConverged

from ciflow.errors import CaseError, ConvergenceError, Diagnosis


class NotConverged(ConvergenceError, LoadflowNotConverged):  # type: ignore[misc]
    """pandapower's exception, with ciflow's diagnosis as its message.

    pandapower's outage loops log every error's text, and get the `short_cause` instead: a
    diagnosis costs many solves. It is None where the diagnosis is at hand.
    """

    short_cause: str | None = None

    @classmethod
    def of(
        cls, diagnose: Callable[[], Diagnosis], algorithm: str, has_collapsed: bool = False
    ) -> "NotConverged":
        error = cls(diagnose)
        error.short_cause = outage_cause(algorithm, "the voltage collapses" * has_collapsed)
        return error

    def __str__(self) -> str:
        reader = sys._getframe(1).f_globals.get("__name__", "")
        return self.log_text() if reader.startswith("pandapower.contingency") else super().__str__()

    def log_text(self) -> str:
        return self.short_cause or self.diagnosis.text


class BadNet(CaseError, LoadflowNotConverged, UserWarning):  # type: ignore[misc]
    """A gap in a profile fails one step of a series. "nr" raises UserWarning for most bad data."""


class UnknownMode(BadNet, NotImplementedError):
    """What "nr" raises for a converter's unknown mode."""


class Unsupported(NotImplementedError):
    """Something that pandapower's own Newton does, and ciflow does not."""


# Tracebacks then show the names that users catch.
NotConverged.__name__ = "LoadflowNotConverged"
BadNet.__name__ = UnknownMode.__name__ = "CaseError"


def outage_cause(algorithm: str, finding: str) -> str:
    """What an outage loop logs of a failure. The `finding` may be empty."""
    text = f"{algorithm} found no solution{': ' * bool(finding)}{finding}"
    return f"{text}. For the whole diagnosis, call runpp with this outage."


def in_pandapowers_terms(net: Any, error: CaseError | Unsupported) -> Exception:
    if isinstance(error, CaseError):
        return error if isinstance(error, BadNet) else BadNet(*error.args)
    # runpp cannot tell algorithm="nr" from its default, so that does not overrule a stored one.
    is_stored = net.get("user_pf_options", {}).get("algorithm", "nr") != "nr"
    advice = 'call pp.set_user_pf_options(net, algorithm="nr"), and use' if is_stored else "use"
    return NotImplementedError(f'{error}; {advice} algorithm="nr"')
