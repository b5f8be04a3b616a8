"""Outages of a case, begun at the Q limits that the intact grid ends at.

With release, the limits that a row ends at do not depend on those that it begins at, unless the
slack loses its role on the way. So a row keeps what it found from here only if it changes the
slack's Q by a small share of the least room that the slack had in any round of the intact grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.grid.elements import SLACK
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.reference import Reference
from ciflow.studies.rows.description import Outage

_SHARE_OF_ROOM = 0.25


class HeadStart(NamedTuple):
    reference: Reference
    units: Ints  # Those at a slack.
    beyond_schedule: Floats  # The Q of each one's bus.
    leeway: float

    @classmethod
    def of(cls, attempt: StartAttempt) -> "HeadStart | None":
        """None unless the intact grid is solved, and its slack never came to a limit."""
        assert attempt.q_limits is not None
        room = float(attempt.q_limits.limit_state.slack_room[0])
        if not attempt.converged or attempt.low_voltage or not room > 0:
            return None
        state, bus = attempt.state, attempt.state.network.gens.bus
        units = np.flatnonzero((state.kind[bus] == SLACK) & state.network.live_gens)
        return cls(
            reference=Reference.of(attempt, keeps_limits=True),
            units=units,
            beyond_schedule=-state.mismatch[bus[units]].imag,
            leeway=_SHARE_OF_ROOM * room,
        )

    def holds_for(self, dispatch: Dispatch, outages: Sequence[Outage]) -> Bools:
        moved = np.abs(dispatch.extra[:, self.units].imag - self.beyond_schedule)
        is_calm = (moved < self.leeway) & (dispatch.kind[:, self.units] == SLACK)
        units = set(self.units.tolist())
        return np.asarray(is_calm.all(axis=1) & [units.isdisjoint(each.gens) for each in outages])
