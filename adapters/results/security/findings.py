"""Rows of outages, reduced to what they cause or worsen. No voltage is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.losses import losses_of
from ciflow.adapters.results.violations import Judge, excess_percent
from ciflow.compiled.arrays import Bytes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.ratings import ROUNDING
from ciflow.statuses import SOLVED, SPLIT

LOW, HIGH = range(2)


class Margins(NamedTuple):
    """By how much an outage must worsen what is past its limit without it."""

    percent: float
    pu: float

    def check(self) -> None:
        if not all(0 <= margin < np.inf for margin in self):
            raise ValueError("margin_percent and margin_pu must be finite, and not below 0")

    def by_place(self, judge: Judge) -> Floats:
        return np.where(np.arange(len(judge.low)) < judge.branches, self.percent, self.pu)


class Cases(NamedTuple):
    """The outage and the step of each row."""

    outage: Ints
    step: Ints


class Breaches(NamedTuple):
    """One for each outage, place and side: at its worst `step`, and at how many `steps`."""

    outage: Ints
    place: Ints
    value: Floats
    limit: Floats
    base_value: Floats
    step: Ints
    steps: Ints

    @property
    def excess_percent(self) -> Floats:
        return excess_percent(self.value, self.limit)

    def take(self, chosen: Ints) -> "Breaches":
        return Breaches(**{name: column[chosen] for name, column in self._asdict().items()})


def joined(parts: Sequence[Breaches]) -> Breaches:
    return Breaches(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in Breaches._fields})


def over_steps(found: Breaches) -> Breaches:
    """Those that differ only in their step, as one."""
    is_low = found.value < found.limit
    order = np.lexsort((found.step, -found.excess_percent, is_low, found.place, found.outage))
    keys = np.array((found.outage, found.place, is_low))[:, order]
    first = np.flatnonzero((np.diff(keys, prepend=-1) != 0).any(axis=0))
    steps = np.add.reduceat(found.steps[order], first) if len(first) else first
    return found.take(order[first])._replace(steps=steps)


class Extremes(NamedTuple):
    """[side, place]: the lowest and the highest value, and where it is."""

    value: Floats
    outage: Ints
    step: Ints

    @classmethod
    def blank(cls, places: int) -> "Extremes":
        value = np.array([[np.inf], [-np.inf]]).repeat(places, axis=1)
        return cls(value=value, outage=np.full((2, places), -1), step=np.full((2, places), -1))

    def take_in(self, other: "Extremes") -> None:
        is_worse = np.array(
            (other.value[LOW] < self.value[LOW], other.value[HIGH] > self.value[HIGH])
        )
        self.value[is_worse], self.outage[is_worse] = other.value[is_worse], other.outage[is_worse]
        self.step[is_worse] = other.step[is_worse]


class Findings(NamedTuple):
    """Of some rows. The places are those of the intact grid's judge."""

    cases: Cases
    status: Bytes
    load_lost_mw: Floats
    new_slacks: dict[int, str]  # By row.
    breaches: Breaches
    extremes: Extremes


def findings_of(
    result: BatchResult, cases: Cases, judge: Judge, base: Floats, margins: Margins
) -> Findings:
    """`base` has the intact grid's values, for each of the rows' steps from the first."""
    solutions, places = result._solutions, len(judge.low)
    status, lost = solutions.status.copy(), np.full(len(result), np.nan)
    worst, worst_row = Extremes.blank(places).value, np.full((2, places), -1)
    margin = margins.by_place(judge)
    own_step, found = cases.step - cases.step.min(), [no_breaches()]
    for part, span, states, own, values in result._judged_blocks():
        at, (low, high) = part.at[span], own.limits_in(judge)
        values = own.in_places_of(judge, values)
        if part.rows.outages is not None:
            losses = losses_of(solutions, part, span, states)
            lost[at], status[at[losses.is_split & (status[at] == SOLVED)]] = losses.load_mw, SPLIT
        flat = _new_or_worse(values, at, own_step, base, low, high, margin, worst, worst_row)
        row, place = np.divmod(flat, places)
        value = values[row, place]
        breaches = Breaches(
            outage=cases.outage[at[row]],
            place=place,
            value=value,
            limit=np.where(value < low[place], low[place], high[place]),
            base_value=base[own_step[at[row]], place],
            step=cases.step[at[row]],
            steps=np.ones(len(row), np.int64),
        )
        found.append(breaches)
    return Findings(
        cases=cases,
        status=status,
        load_lost_mw=np.where(np.isin(status, result._KNOWN_LOSSES), lost, np.nan),
        new_slacks={row: names for row, names in enumerate(result._slack_names()) if names},
        breaches=joined(found),
        extremes=Extremes(value=worst, outage=cases.outage[worst_row], step=cases.step[worst_row]),
    )


def no_breaches() -> Breaches:
    whole, real = np.empty(0, np.int64), np.empty(0)
    return Breaches(
        outage=whole, place=whole, value=real, limit=real, base_value=real, step=whole, steps=whole
    )


@kernel
def _new_or_worse(
    values: Floats,
    at: Ints,
    step: Ints,
    base: Floats,
    low: Floats,
    high: Floats,
    margin: Floats,
    worst: Floats,
    worst_row: Ints,
) -> Ints:
    """Their flat places in `values`, whose rows are those `at`. It also notes the extremes."""
    width = values.shape[1]
    if not base.shape[1] == len(low) == len(high) == len(margin) == worst.shape[1] == width:
        raise TypeError("the values and their limits differ in size")
    # Nearly all values lie between these, and so are nothing new in any way.
    floor, ceiling = np.empty(width), np.empty(width)
    for k in range(width):
        floor[k], ceiling[k] = max(low[k], worst[LOW, k]), min(high[k], worst[HIGH, k])
    found, count = np.empty(values.size, np.int64), 0
    for row in range(len(values)):
        before = base[step[at[row]]]
        for k in range(width):
            value = values[row, k]
            if not ((value < floor[k]) | (value > ceiling[k])):
                continue
            if value < worst[LOW, k]:
                worst[LOW, k], worst_row[LOW, k], floor[k] = value, at[row], max(low[k], value)
            if value > worst[HIGH, k]:
                worst[HIGH, k], worst_row[HIGH, k], ceiling[k] = value, at[row], min(high[k], value)
            top, bottom = high[k] + ROUNDING, low[k] - ROUNDING
            top = before[k] + margin[k] if before[k] > top else top
            bottom = before[k] - margin[k] if before[k] < bottom else bottom
            if value > top or value < bottom:
                found[count], count = row * width + k, count + 1
    return found[:count]
