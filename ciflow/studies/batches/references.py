"""Which solution the lanes start from."""

from contextlib import suppress
from dataclasses import replace

from ciflow.compiled.arrays import Complexes
from ciflow.controls.inverter_loop import Curves
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.controls.remote_voltage import RemoteVoltage
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.head_start import HeadStart
from ciflow.studies.batches.reference import Reference


class References:
    """`options` are those that a reference is solved with.

    With release, the limits that a row ends at do not depend on those that it begins at, so it
    begins at its reference's. A case's slack is the exception: see head_start.py.
    """

    def __init__(self, grid: Network, options: Options) -> None:
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        limits = limits_among(options.controls)
        releases = limits is not None and limits.release and not limits.worst_first
        has_plants = any(isinstance(c, RemoteVoltage) for c in (*others, *grid.devices))
        self._keeps_limits = releases and not grid.matpower_rules
        self._may_start_ahead = releases and not (self._keeps_limits or others or grid.devices)
        self._q_limited = limits is not None
        is_limited = self._keeps_limits or has_plants
        self.options = options if is_limited else replace(options, controls=others)

    def search(self, grid: Network, algorithm: str, workspace: Workspace) -> StartSearch:
        return StartSearch(under_q_limits(grid) if self._q_limited else grid, algorithm, workspace)

    def of(self, attempt: StartAttempt) -> Reference:
        reference = Reference.of(attempt, self._keeps_limits)
        if not reference.curves:
            return reference
        # The rows' inverters have their Q limits, even if the reference's had none.
        curves = Curves.of(reference.curves.controls, attempt.state.network, self._q_limited)
        return reference._replace(curves=curves)

    def rough(
        self, grid: Network, workspace: Workspace, start: Complexes | None
    ) -> Reference | None:
        """For rows that are far from the study's own grid."""
        search = StartSearch(grid, "ci_nr", workspace)
        options = replace(self.options, tolerance=1e-3)
        with suppress(CaseError):
            attempt = search.attempt(options, search.start("estimate" if start is None else start))
            if attempt.run().is_operating_point():
                return self.of(attempt)
        return None

    def head_start(self, grid: Network, workspace: Workspace, options: Options) -> HeadStart | None:
        if self._may_start_ahead:
            with suppress(CaseError):
                return HeadStart.of(self.search(grid, "ci_nr", workspace).solve(options))
        return None
