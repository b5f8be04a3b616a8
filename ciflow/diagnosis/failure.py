"""Why a solve failed. Each explanation is tried out before it is given."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ciflow.border.idle import Idle
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Ints
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.q_limits import QLimits, limits_among
from ciflow.diagnosis.data_faults import DataFault, find_suspects, mended
from ciflow.diagnosis.imbalance import find_imbalance
from ciflow.diagnosis.remedies import Wording, for_solve
from ciflow.errors import CaseError, Diagnosis, held_warnings
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, Device
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.continuation import Continuation, limited_gens, proportional

# Data this many times past plausible is wrong, not just unusual.
_GLARING = 3
# Stands for the remedy in a text, until it is put in the caller's words.
_REMEDY = "\0remedy\0"
_SOLVES = f"It solves with {_REMEDY}."


def diagnose(failed: StartAttempt, wording: Wording = for_solve) -> Diagnosis:
    with held_warnings():  # They would be about the trials, not the caller's grid.
        finding = _FailureAnalysis(failed).run()
    text = f"{failed.algorithm.name} found no solution: {finding.text}"
    text = text.replace(_REMEDY, wording(finding.remedy))
    return replace(finding, text=text, mismatch_history=tuple(failed.record.mismatches))


def solvable_percent(scale: float) -> str:
    """Rounded down, so that the figure is one that does solve."""
    digits = 10 ** max(0, 1 - int(np.floor(np.log10(100 * scale))))
    return f"{np.floor(100 * scale * digits) / digits:g}"


class _FailureAnalysis:
    def __init__(self, failed: StartAttempt) -> None:
        self.failed, self.network = failed, failed.state.network
        self.search = StartSearch(self.network, "ci_nr")
        given = failed.options
        self.options = Options(
            tolerance=given.tolerance,
            controls=given.controls,
            idle=given.idle,
            after_outage=given.after_outage,
        )
        # What every trial does otherwise than the caller asked.
        self.trial_keywords: dict[str, Any] = {}
        if failed.algorithm.name != "ci_nr":
            self.trial_keywords["algorithm"] = "ci_nr"
        if not (given.retry or (isinstance(given.start, str) and given.start == "auto")):
            self.trial_keywords["start"] = "auto"
        if given.max_iterations is not None:
            self.trial_keywords["max_iterations"] = None

    def run(self) -> Diagnosis:
        if self.failed.algorithm.is_linear:
            if self.failed.obstacle:
                return Diagnosis("controls", f"{self.failed.obstacle}.")
            return Diagnosis("data", "the reactances cancel, so the DC model is singular.")
        if self._solves(self.network, self.options):
            return self._method_at_fault()
        looser = replace(self.options, tolerance=1e-8)
        if self.options.tolerance < 1e-8 and self._solves(self.network, looser):
            text = f"rounding forbids this tolerance. {_SOLVES} {self._history()}"
            return Diagnosis("iterations", text, remedy=self._remedy(tolerance=1e-8))
        finding, is_glaring = self._grid_at_fault()
        return finding if is_glaring or finding.remedy else self._with_other_options(finding)

    def _remedy(self, **keywords: Any) -> dict[str, Any]:
        return keywords | self.trial_keywords

    def _with_other_options(self, finding: Diagnosis) -> Diagnosis:
        """An imbalance comes first, since a collapse is then only its effect."""
        imbalance, remedy = find_imbalance(self.network), self._options_that_solve()
        advice = f" {_SOLVES}" if remedy else ""
        if imbalance and (imbalance.is_past_limits or "distributed_slack" in remedy):
            text = f"{imbalance.text}{advice} As dispatched, {finding.text}"
            return replace(finding, text=text, remedy=remedy)
        return replace(finding, text=finding.text + advice, remedy=remedy)

    def _options_that_solve(self) -> dict[str, Any]:
        controls, limits = self.options.controls, limits_among(self.options.controls)
        unlimited = [control for control in controls if control is not limits]
        trials: list[tuple[dict[str, Any], list[Control]]] = []
        if limits and not limits.release:
            trials.append(({"release_q_limits": True}, [*unlimited, replace(limits, release=True)]))
        if not any(isinstance(control, DistributedSlack) for control in controls):
            trials.append(({"distributed_slack": True}, [*controls, DistributedSlack()]))
            rows, weights = self.network.labels.gen, np.zeros(len(self.network.gens.bus))
            equal = [float(t.kind in ("gen", "ext_grid")) for t in rows.tables for _ in t.ids]
            weights[rows.position] = equal
            trials.append(({"distributed_slack": equal}, [*controls, DistributedSlack(weights)]))
        if limits:
            off = {"q_limits": False} | ({"release_q_limits": False} if limits.release else {})
            trials.append((off, unlimited))
        for keywords, changed in trials:
            if self._solves(self.network, replace(self.options, controls=changed)):
                return self._remedy(**keywords)
        return {}

    def _grid_at_fault(self) -> tuple[Diagnosis, bool]:
        """The finding, and whether it is data that is plainly wrong."""
        suspects = find_suspects(self.network)
        guilty = self._guilty_data(suspects)
        findings = "; ".join(f"{suspect.element}: {suspect.finding}" for suspect in guilty)
        if not guilty:
            finding = self._controls_at_fault() or self._converters_at_fault() or self._overload()
            return finding or self._unexplained(suspects), False
        is_glaring = max(suspect.severity for suspect in guilty) >= _GLARING
        if not is_glaring:
            # A grid that is a little overloaded also solves once its weakest branch is mended.
            overload = self._overload()
            if overload and (overload.max_scale or 0) > 0.8:
                return replace(overload, text=f"{overload.text} Check also {findings}."), False
        text = f"suspect data at {findings}. With an ordinary value there, the grid solves."
        return Diagnosis(
            cause="data", text=text, elements=tuple(suspect.element for suspect in guilty)
        ), is_glaring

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

    def _ending(self) -> str:
        if np.isnan(share := self.failed.solved_share):
            return "ciflow's search gave up without meeting a nose, so a solution may exist"
        return f"a continuation meets a nose at {int(100 * share)}% of the way to this case"

    def _method_at_fault(self) -> Diagnosis:
        failed = self.failed
        search = StartSearch(self.network, failed.algorithm.name, self.search.workspace)
        limit = failed.stopping.max_iterations
        patient = replace(
            failed.options, max_iterations=5 * max(limit, failed.algorithm.max_iterations)
        )
        again = search.solve(replace(patient, keep_iterates=False))
        count = again.record.iterations
        if again.converged and (count <= limit or not again.low_voltage):
            cause = f"too few iterations: the limit is {limit}, and"
            if count <= limit:
                cause = "it was given up because the mismatch had stopped falling, but"
            text = f"{cause} it converges in {count}. {self._history()} {_SOLVES}"
            remedy = {} if again.low_voltage else {"max_iterations": max(count, limit)}
            return Diagnosis("iterations", text, remedy=remedy or self._remedy())
        is_given = failed.start in ("given", "stored")
        start = "these voltages" if is_given else f'the start "{failed.start}"'
        text = f"it does not converge from {start}. {_SOLVES} {self._history()}"
        return Diagnosis("start", text, remedy=self._remedy())

    def _guilty_data(self, suspects: list[DataFault]) -> list[DataFault]:
        """The fewest suspects whose mending makes the grid solve."""

        def mends_it(some: list[DataFault]) -> bool:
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
        """The caller's controls, and those of the source that are not part of the grid."""
        given, devices = self.options.controls, self.network.devices
        suspects = [c for c in (*given, *devices) if not isinstance(c, QLimits | Device)]
        if not suspects or not self._solves_without(suspects):
            return None
        guilty = next(([c] for c in suspects[:20] if self._solves_without([c])), suspects)
        names = tuple(
            "the distributed slack" if isinstance(c, DistributedSlack) else str(c) for c in guilty
        )
        reason = (
            self.failed.obstacle or "the search found no operating point that meets the targets"
        )
        text = f"{reason}. Without {listing(names, len(names))} the grid solves."
        if (overload := self._overload()) and overload.max_scale:
            text += f" As controlled, {overload.text}"
            names += overload.elements
        elif not self.failed.obstacle:
            text += f" As controlled, {self._ending()}."
        remedy = self._keywords_without(guilty)
        return Diagnosis(
            cause="controls",
            text=text + f" Try {_REMEDY}." * bool(remedy),
            elements=names,
            remedy=remedy,
        )

    def _converters_at_fault(self) -> Diagnosis | None:
        """Those that are set to a power which the grids cannot carry."""
        if (table := self.network.converters) is None:
            return None
        orders = np.where(self.network.live_converters & (table.role == PQ), table.target, 0.0)
        largest = np.argsort(-np.abs(orders).max(axis=0))[: np.count_nonzero(orders.any(axis=0))]
        for guilty in (*largest[:5, None], largest)[: len(largest) and None]:
            target = table.target.copy()
            target[:, guilty] -= orders[:, guilty]
            if self._solves(self.network.changed(converters={"target": target}), self.options):
                names = tuple(map(table.describe, guilty.tolist()))
                text = f"the grid cannot carry the set power of {listing(names, len(names))}"
                return Diagnosis(
                    cause="controls", text=f"{text}. With that at 0, it solves.", elements=names
                )
        return None

    def _solves_without(self, controls: Sequence[object]) -> bool:
        idle = (*self.options.idle, *map(Idle, controls))
        return self._solves(self.network, replace(self.options, idle=idle))

    def _keywords_without(self, guilty: Sequence[object]) -> dict[str, Any]:
        given, devices = self.options.controls, self.network.devices
        left = [c for c in given if not any(c is other for other in guilty)]
        keywords: dict[str, Any] = {}
        if len(given) - len(left) < len(guilty):
            optional = devices[len(devices) - self.network.file_controls :]
            is_enough = bool(optional) and self._solves_without(optional)
            return self._remedy(file_controls=False) if is_enough else {}
        if any(isinstance(control, DistributedSlack) for control in guilty):
            keywords["distributed_slack"] = False
        if not all(isinstance(control, DistributedSlack) for control in guilty):
            keywords["controls"] = [
                c for c in left if not isinstance(c, QLimits | DistributedSlack)
            ]
        return self._remedy(**keywords)

    def _overload(self) -> Diagnosis | None:
        is_limited = limits_among(self.options.controls) is not None
        options = replace(self.options, tolerance=Options.tolerance)
        continuation = Continuation(self.search, options, proportional(self.network))
        try:
            curve = continuation.trace(0.1, past_nose=False) if continuation.begin() else None
        except CaseError:
            return None
        if curve is None:
            return None
        scale = float(curve.scale.max())
        if scale >= 1:
            return self._limits_at_fault() if is_limited else None
        if not curve.has_nose:
            return None
        places = tuple(map(self.network.describe_bus, curve.weakest[:5].tolist()))
        units, listed = self._named_gens(curve.limited)
        text = (
            f"the grid is beyond its limit{' with Q limits on' if is_limited else ''}. It solves "
            f"up to {solvable_percent(scale)}% of this loading; voltage collapses "
            f"at {self.network.describe_buses(curve.weakest)}."
        )
        text += f" At a Q limit by then: {listed}." * bool(units)
        if curve.fixed:
            text += (
                f" That is with {listing(curve.fixed, len(curve.fixed), 2)} kept as set at "
                f"{curve.scale[0]:.0%} of the loading; other settings may carry more."
            )
        return Diagnosis(cause="overload", text=text, elements=places + units, max_scale=scale)

    def _named_gens(self, gens: Ints) -> tuple[tuple[str, ...], str]:
        """The names of the first few, and a listing of all."""
        names = tuple(map(self.network.describe_gen, gens[:5].tolist()))
        return names, listing(names, len(gens))

    def _limits_at_fault(self) -> Diagnosis | None:
        """The PV curve passes this loading, where units are released and the slack has no limit."""
        units, listed = self._named_gens(limited_gens(self.failed))
        if not (units or self.failed.obstacle):
            return None
        text = f"{self.failed.obstacle or self._ending()}." + f" At a Q limit: {listed}." * bool(
            units
        )
        return Diagnosis(cause="controls", text=text, elements=units)

    def _unexplained(self, suspects: list[DataFault]) -> Diagnosis:
        start = Point(self.network.equations, self.search.start("estimate")[1])
        start.evaluate()
        worst = np.argsort(-np.nan_to_num(np.abs(start.imbalance()), nan=np.inf))[:3]
        places = self.network.describe_buses(worst)
        text = f"{self._ending()}. The cause is unclear; the start is furthest off at {places}."
        text += "".join(f" Check {suspect.element}: {suspect.finding}." for suspect in suspects[:3])
        return Diagnosis(
            cause="unknown",
            text=f"{text} {self._history()}",
            elements=(
                *map(self.network.describe_bus, worst.tolist()),
                *(suspect.element for suspect in suspects[:3]),
            ),
        )
