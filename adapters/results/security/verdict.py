"""A security check in words: its verdict, and all that this rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ciflow.grid.labels import listing
from ciflow.statuses import LOW_VOLTAGE, UNDECIDED
from ciflow.studies.security.check import SecurityCheck
from ciflow.studies.security.limits import INTERFACE_FLOW, LOAD_LOST

_RATINGS = {
    "auto": "the emergency limits where the source has any, and else the normal ones",
    "A": "the normal limits",
    "B": "ratings B",
    "C": "ratings C",
}
_MOST_NAMED = 5


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def with_unit(value: float, kind: str) -> str:
    """The value or the limit of this kind of violation."""
    if not np.isfinite(value):
        return ""
    if kind in (INTERFACE_FLOW, LOAD_LOST):
        return f"{value:.1f} MW"
    return f"{value:.1f}%" if kind == "overload" else f"{value:.4f} pu"


@dataclass
class Verdict:
    """`skipped` has a sentence for each outage that could not be followed."""

    check: SecurityCheck
    skipped: Sequence[str]
    warnings: Sequence[str]

    def __post_init__(self) -> None:
        outages, monitoring = self.check.found.outages, self.check.options.monitoring
        self.violations = self.check.found.violations()
        self._unfollowed = monitoring.skipped if monitoring else ()
        self._unsolved = sum(own.unsolved_steps > 0 and not own.is_blackout for own in outages)
        self._blackouts = sum(own.is_blackout for own in outages)
        self._intact_failures = self.check.intact.outages[0].unsolved_steps
        self.intact_solves, limits = not self._intact_failures, self.check.limits
        is_live, is_judged = limits.live_branches(), limits.judged_branches()
        self._branches, self._judged = int(is_live.sum()), int((is_live & is_judged).sum())

    @property
    def secure(self) -> bool:
        gaps = self._intact_failures, self.skipped, self._unfollowed
        return not (len(self.violations.row) or self._unsolved or self._blackouts or any(gaps))

    @property
    def word(self) -> str:
        if not self.secure:
            return "Not secure"
        return "Secure" if self._judged or not self._branches else "Secure in voltage only"

    @property
    def summary(self) -> str:
        outages, found = self.check.found.outages, self.violations
        harmful, total = len(np.unique(found.row)), len(outages) + len(self.skipped)
        lost = [own.load_lost_mw for own in outages if own.load_lost_mw > 0 and not own.is_blackout]
        worsen = "causes or worsens" if harmful == 1 else "cause or worsen"
        statuses = [own.status for own in outages if not own.is_blackout]
        low, undecided = statuses.count(LOW_VOLTAGE), statuses.count(UNDECIDED)
        clauses = (
            (self._blackouts, "leaves", "leave", " most of the load without supply"),
            (self._unsolved - low - undecided, "has", "have", " no solution"),
            (low, "has", "have", " only a low-voltage solution"),
            (undecided, "is", "are", " undecided"),
            (harmful, worsen, worsen, f" {counted(len(found.row), 'violation')}"),
            (len(self.skipped), "was", "were", " skipped"),
            (len(lost), "cuts", "cut", f" off load, at most {max(lost, default=0):.5g} MW"),
        )
        parts = [f"{n} {one if n == 1 else more}{rest}" for n, one, more, rest in clauses if n]
        if not (harmful or self._unsolved or self._blackouts or self.skipped):
            parts.insert(0, "none causes or worsens a violation")
        text = f"of {counted(total, 'outage')}, {'; '.join(parts)}"
        if self._unfollowed:
            text += f"; {counted(len(self._unfollowed), 'statement')} on what to judge skipped"
        return ("the intact grid has no solution; " if self._intact_failures else "") + text

    def basis(self) -> list[tuple[str, str]]:
        """Topics, and a sentence on each."""
        lines = [
            ("Intact grid", self._intact()),
            ("Options", ", ".join(self._options())),
            ("Limits", "; ".join(self._limits())),
        ]
        pairs = zip(self.check.labels, self.check.found.outages, strict=True)
        if moved := [label for label, own in pairs if own.new_slacks]:
            lines.append(("New slack", f"after {listing(moved, len(moved), _MOST_NAMED)}"))
        lines += [("Skipped", each) for each in (*self.skipped, *self._unfollowed)]
        return lines + [("Warning", each) for each in dict.fromkeys(self.warnings)]

    def _intact(self) -> str:
        steps, own = len(self.check.step_labels), len(self.check.intact.violations().row)
        if failures := self._intact_failures:
            when = f" at {failures} of {steps} steps" * (steps > 1)
            return f"has no solution{when}, so there every violation counts as new"
        when = f" at all {steps} steps" * (steps > 1)
        return f"solves{when}, with {counted(own, 'violation') if own else 'no violation'}"

    def _options(self) -> Iterator[str]:
        options = self.check.options
        if options.release_q_limits:
            yield "Q limits with release"
        else:
            yield "Q limits" if options.q_limits else "no Q limits"
        yield "distributed slack" if np.any(options.distributed_slack) else "no distributed slack"
        if controls := len(list(options.controls)):
            yield counted(controls, "control")
        if options.new_slack == "auto":
            yield "a new slack for the main part"
        else:
            yield "a new slack for any part" if options.new_slack else "no new slack"
        yield f"tolerance {options.tolerance:g}"

    def _limits(self) -> Iterator[str]:
        options, asked = self.check.options, self.check.options.monitoring
        yield _RATINGS[self.check.limits.ratings]
        if left := self._branches - self._judged:
            why = (
                "unrated or not monitored" if asked and asked.branches is not None else "no rating"
            )
            yield f"{left} of {counted(self._branches, 'branch', 'branches')} not judged ({why})"
        if asked and asked.voltage is not None:
            count = np.isfinite(asked.voltage).any(axis=0).sum()
            yield f"the monitored voltage ranges of {counted(count, 'bus', 'buses')}"
        if asked and asked.voltage_change is not None:
            count = np.isfinite(asked.voltage_change).any(axis=0).sum()
            yield f"the change of voltage at {counted(count, 'bus', 'buses')}"
        if asked and asked.interfaces:
            yield counted(len(asked.interfaces), "interface")
        if asked and asked.max_load_lost_mw is not None:
            yield f"at most {asked.max_load_lost_mw:g} MW of load lost"
        if len(self.check.intact.violations().row):
            yield (
                f"a violation of the intact grid counts if it grows by {options.margin_percent:g}% "
                f"of the rating or {options.margin_pu:g} pu"
            )
