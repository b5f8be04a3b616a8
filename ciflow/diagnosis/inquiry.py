"""Why a solve failed. Each explanation is tried out before it is given."""

from dataclasses import replace

import numpy as np

from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.q_limits import QLimits
from ciflow.diagnosis.suspects import Suspect, find_suspects, mended
from ciflow.errors import CaseError, Diagnosis
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.continuation import Continuation, proportional

# Data this many times past plausible is wrong, not just unusual.
_GLARING = 3


def diagnose(failed: StartAttempt) -> Diagnosis:
    finding = _Inquiry(failed).run()
    text = f"{failed.algorithm.name} found no solution: {finding.text}"
    return replace(finding, text=text, mismatch_history=tuple(failed.record.mismatches))


class _Inquiry:
    def __init__(self, failed: StartAttempt) -> None:
        self.failed, self.network = failed, failed.state.network
        self.search = StartSearch(self.network, "ci_nr")
        self.options = Options(tolerance=failed.options.tolerance, controls=failed.options.controls)

    def run(self) -> Diagnosis:
        if self.failed.algorithm.is_linear:
            return Diagnosis("data", "the reactances cancel, so the DC model is singular.")
        if self._solves(self.network, self.options):
            return self._method_at_fault()
        looser = replace(self.options, tolerance=1e-8)
        if self.options.tolerance < 1e-8 and self._solves(self.network, looser):
            return Diagnosis("iterations", f"rounding forbids this tolerance. {self._history()}")
        suspects = find_suspects(self.network)
        guilty = self._guilty_data(suspects)
        findings = "; ".join(f"{suspect.element}: {suspect.finding}" for suspect in guilty)
        if not guilty:
            return self._controls_at_fault() or self._overload() or self._unexplained(suspects)
        if max(suspect.severity for suspect in guilty) < _GLARING:
            # A grid that is a little overloaded also solves once its weakest branch is mended.
            overload = self._overload()
            if overload and (overload.max_scale or 0) > 0.8:
                return replace(overload, text=f"{overload.text} Check also {findings}.")
        text = f"suspect data at {findings}. With an ordinary value there, the grid solves."
        return Diagnosis("data", text, tuple(suspect.element for suspect in guilty))

    def _solves(self, network: Network, options: Options) -> bool:
        try:
            attempt = StartSearch(network, "ci_nr", self.search.workspace).solve(options)
        except CaseError:
            return False
        return attempt.converged and not attempt.low_voltage

    def _history(self) -> str:
        shown = [f"{value:.2g}" for value in self.failed.record.mismatches]
        shown = shown if len(shown) <= 12 else [*shown[:6], "...", *shown[-5:]]
        return f"Largest mismatch by iteration, in pu: {', '.join(shown)}."

    def _method_at_fault(self) -> Diagnosis:
        failed = self.failed
        search = StartSearch(self.network, failed.algorithm.name, self.search.workspace)
        limit = failed.limits.max_iterations
        patient = replace(
            failed.options, max_iterations=5 * max(limit, failed.algorithm.max_iterations)
        )
        again = search.solve(replace(patient, keep_iterates=False))
        if again.converged and again.record.iterations <= limit:
            text = (
                "it was given up because the mismatch had stopped falling; with max_iterations "
                f"set, it converges in {again.record.iterations}. {self._history()}"
            )
            return Diagnosis("iterations", text)
        if again.converged and not again.low_voltage:
            text = (
                f"too few iterations: the limit is {limit}, and it converges in "
                f"{again.record.iterations}. {self._history()}"
            )
            return Diagnosis("iterations", text)
        advice = 'The grid has a solution: ci_nr finds it with the start "auto".'
        start = (
            "these voltages"
            if failed.start in ("given", "stored")
            else f'the start "{failed.start}"'
        )
        text = f"it does not converge from {start}. {advice} {self._history()}"
        return Diagnosis("start", text)

    def _guilty_data(self, suspects: list[Suspect]) -> list[Suspect]:
        """The fewest suspects whose mending makes the grid solve."""

        def mends_it(some: list[Suspect]) -> bool:
            return bool(some) and self._solves(mended(self.network, some), self.options)

        for suspect in suspects:
            if mends_it([suspect]):
                return [suspect]
        guilty = suspects if len(suspects) > 1 and mends_it(suspects) else []
        for suspect in guilty[::-1]:
            rest = [other for other in guilty if other is not suspect]
            guilty = rest if mends_it(rest) else guilty
        return guilty

    def _controls_at_fault(self) -> Diagnosis | None:
        controls = self.options.controls
        kept = [c for c in controls if isinstance(c, QLimits)]
        if len(kept) == len(controls) or not self._solves(self.network, Options(controls=kept)):
            return None
        names = [
            "the distributed slack" if isinstance(c, DistributedSlack) else str(c) for c in controls
        ]
        others = [k for k, c in enumerate(controls) if not isinstance(c, QLimits)]
        for k in others[:20]:
            if self._solves(self.network, Options(controls=[*controls[:k], *controls[k + 1 :]])):
                others = [k]
                break
        guilty = tuple(names[k] for k in others)
        reason = self.failed.obstacle or "no operating point meets the targets"
        text = f"{reason}. Without {listing(guilty, len(guilty))} the grid solves."
        return Diagnosis("controls", text, guilty)

    def _overload(self) -> Diagnosis | None:
        limited = any(isinstance(control, QLimits) for control in self.options.controls)
        options = Options(controls=[QLimits(release=True, spare_slack=True)] if limited else [])
        continuation = Continuation(self.search, options, proportional(self.network))
        try:
            curve = continuation.trace(0.1, past_nose=False) if continuation.begin() else None
        except CaseError:
            return None
        if curve is None:
            return None
        scale = float(curve.scale.max())
        if scale >= 1:
            return self._limits_at_fault() if limited else None
        places = tuple(map(self.network.describe_bus, curve.weakest[:5].tolist()))
        # Rounded down, so that the figure is one that does solve.
        digits = 10 ** max(0, 1 - int(np.floor(np.log10(100 * scale))))
        text = (
            f"the grid is beyond its limit{' with Q limits on' if limited else ''}. It solves up "
            f"to {np.floor(100 * scale * digits) / digits:g}% of this loading; voltage collapses "
            f"at {self.network.describe_buses(curve.weakest)}."
        )
        return Diagnosis("overload", text, places, scale)

    def _limits_at_fault(self) -> Diagnosis:
        if self.failed.obstacle:
            return Diagnosis("controls", f"{self.failed.obstacle}.")
        limited = np.flatnonzero(self.failed.state.at_limit)
        text = (
            f"none is left once the units at {self.network.describe_buses(limited)} are held at "
            "their Q limits. Try release_q_limits=True, or wider limits at the slack."
        )
        return Diagnosis(
            "controls", text, tuple(map(self.network.describe_bus, limited[:5].tolist()))
        )

    def _unexplained(self, suspects: list[Suspect]) -> Diagnosis:
        start = self.search.attempt(Options(), self.search.start("estimate")).state
        start.evaluate()
        worst = np.argsort(-np.nan_to_num(np.abs(start.imbalance()), nan=np.inf))[:3]
        places = self.network.describe_buses(worst)
        text = f"the cause is unclear. The start is furthest off at {places}."
        text += "".join(f" Check {suspect.element}: {suspect.finding}." for suspect in suspects[:3])
        return Diagnosis(
            "unknown", f"{text} {self._history()}", tuple(s.element for s in suspects[:3])
        )
