"""Inverters' curves inside Newton's method.

A unit's unknown is the voltage at which its curves are read, and its equation that this is its
bus's voltage. That lets a step stop at a steep part of a curve while the voltages go on.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ciflow.border.lookup import require
from ciflow.border.protocol import Control, Derivatives, Loop, Probe, Setting, Terms
from ciflow.compiled.arrays import Complexes, Floats, Ints, sum_at
from ciflow.compiled.ref import ref
from ciflow.errors import CaseError
from ciflow.formulations.state import State
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network
from ciflow.grid.origin import NEW_UNITS
from ciflow.inverters.at_buses import BusInverters, fill_additions, next_anchors
from ciflow.inverters.laws import Law, laws_of
from ciflow.inverters.response import reluctance

_KINDS = "sgen", "storage", "pvsystem", NEW_UNITS
_ROUNDING = 4 * float(np.finfo(float).eps)
_AT_RATING = 1 - 1e-9


class CurveControl(Control):
    """A curve for some `sgens`. Each kind of curve sets its own part of their laws."""

    reports_p: ClassVar[bool] = False

    sgens: Sequence[Hashable]
    sn_mva: float | None
    sizing = 1.0  # A new unit's rating for each MW of its size.

    def applied_to(self, law: Law) -> Law:
        raise NotImplementedError


def laws_by_row(
    controls: Sequence[CurveControl], rows: Rows, grid: Any, default: str = "sgen"
) -> tuple[dict[int, Law], list[list[int]]]:
    """For some `rows` of the grid their laws, rated in MVA; and the rows that each control has."""
    laws: dict[int, Law] = {}
    owned: list[list[int]] = []
    claims: dict[tuple[type, int], CurveControl] = {}
    rating_of = _rating_reader(rows, grid)
    for control in controls:
        require(len(control.sgens) > 0, control, "it has no sgens")
        owned.append([])
        for key in control.sgens:
            kind, id_ = key if isinstance(key, tuple) and len(key) == 2 else (default, key)
            require(kind in _KINDS, control, f"a curve is for sgens and storage, not for {kind}")
            try:
                row = rows.row((kind, id_))
            except CaseError as error:
                raise CaseError(f"{control}: {error}") from None
            if other := claims.get((type(control), row)):
                raise CaseError(f"{other} and {control} both control {kind} {id_}")
            claims[type(control), row] = control
            law = laws.get(row) or rating_of(control, kind, row)
            laws[row] = control.applied_to(
                law._replace(rating=control.sn_mva, sizing=0.0) if control.sn_mva else law
            )
            owned[-1].append(row)
    return laws, owned


def _rating_reader(rows: Rows, grid: Any) -> Callable[[CurveControl, str, int], Law]:
    first, known = rows.first_rows(), dict[str, Floats]()

    def rated(control: CurveControl, kind: str, row: int) -> Law:
        if kind == NEW_UNITS:
            return Law(rating=0.0, sizing=control.sizing)
        if kind not in known:
            known[kind] = grid.origin.ratings_mva(kind)
        return Law(rating=float(known[kind][row - first[kind]]))

    return rated


def require_rating(law: Law, unit: object) -> None:
    if not (0 < law.rating < np.inf or law.sizing):
        raise CaseError(f"{unit} has a curve, which needs an sn_mva above 0")


class Curves(NamedTuple):
    """All curves of a solve. `owned` has the units of each of the `controls`."""

    units: BusInverters
    controls: Sequence[CurveControl]
    owned: list[Ints]
    steepest: Floats  # For each unit, in shares of its rating.
    base_mva: float

    @classmethod
    def of(cls, controls: Sequence[CurveControl], network: Network, q_limited: bool) -> "Curves":
        """Units that take no part in the grid are left out."""
        if (demands := network.demands) is None:
            raise CaseError(f"{controls[0]}: curves are for the sgens and storage of a net")
        in_mva, owned = laws_by_row(controls, demands.rows, network)
        used, base = demands.in_use(network.supplied), network.base_mva
        rows, laws = np.array([row for row in in_mva if used[row]], np.int64), []
        low, high = demands.q_limits(base)
        for row in rows.tolist():
            require_rating(in_mva[row], demands.rows.describe_row(row))
            law = in_mva[row]._replace(rating=in_mva[row].rating / base)
            if q_limited and law.rating:
                law = law._replace(q_low=low[row] / law.rating, q_high=high[row] / law.rating)
            laws.append(law)
        shares = demands.zip_share
        units = BusInverters(
            laws=laws_of(laws),
            demand=rows,
            bus=demands.bus[rows],
            zip_share=shares[rows] if len(shares) else np.zeros((len(rows), 2), np.complex128),
        )
        return cls(
            units=units,
            controls=controls,
            owned=[np.flatnonzero(np.isin(rows, each)) for each in owned],
            steepest=np.array([law.steepest() for law in laws]),
            base_mva=base,
        )

    def ratings(self, stated: Complexes) -> Floats:
        ratings: Floats = self.units.laws.rating + self.units.laws.sizing * np.abs(stated.real)
        return ratings

    def settings(self, stated: Complexes, voltage: Complexes) -> list[Setting]:
        """A curve's setting is its units' total, and its value their highest voltage."""
        output = self.units.outputs(stated[None], voltage[None])[0]
        vm = np.abs(voltage[self.units.bus])
        is_full = abs(output) >= _AT_RATING * self.ratings(stated)
        found = []
        for control, own in zip(self.controls, self.owned, strict=True):
            own = own[~np.isnan(vm[own])]
            total = output[own].sum() * self.base_mva
            found.append(
                Setting(
                    control=str(control),
                    setting=float(total.real if control.reports_p else total.imag),
                    unit="MW" if control.reports_p else "Mvar",
                    target=np.nan,
                    value=float(vm[own].max()),
                    at_limit=bool(is_full[own].any()),
                )
                if len(own)
                else Setting.idle(str(control))
            )
        return found


class InverterLoop(Loop):
    is_local = has_kinks = True

    def __init__(self, state: State, controls: Sequence[CurveControl]) -> None:
        self.curves = Curves.of(controls, state.network, state.q_limited)
        self.units = state.inverters = self.curves.units
        super().__init__(state, len(self.units.bus))
        assert state.network.demands is not None
        self.stated: Complexes = 0.0 - state.network.demands.taken()[self.units.demand]
        self._packed, self._own = ref(self.units), np.arange(len(self.stated))
        self._steps = 0
        self._added, self._slope = np.zeros((2, len(self._own)), np.complex128)
        self.move(state.magnitude(self.units.bus))

    def name(self, control: int) -> str:
        return str(self.curves.controls[control])

    def residual(self) -> Floats:
        error: Floats = self.state.magnitude(self.units.bus) - self.unknowns
        return error

    def allowed(self, tolerance: float) -> Floats:
        steepest = self.curves.steepest * self.curves.ratings(self.stated)
        return np.maximum(tolerance / np.maximum(steepest, 1.0), _ROUNDING)

    def derivatives(self) -> Derivatives:
        own, bus, rating = self._own, self.units.bus, self.curves.ratings(self.stated)
        lag = reluctance(self._slope, self.residual(), rating, self._steps)
        return Derivatives(
            effect=Terms(own=own, at=bus, value=-self._slope),
            by_voltage=Terms(own=own, at=bus, value=self.state.magnitude(bus) + 0j),
            by_unknown=Terms(own=own, at=own, value=-lag),
        )

    def check(self, probe: Probe) -> bool:
        self._steps = 0
        return False

    def advance(self, change: Floats) -> None:
        self._steps += 1
        self.move(next_anchors(self._packed, self.stated, self.unknowns, self.unknowns + change))

    def move(self, unknowns: Floats) -> None:
        added, self._slope = self._additions(unknowns, more=0j, dv=1.0)
        np.add.at(self.state.scheduled, self.units.bus, added - self._added)
        self.unknowns, self._added = unknowns, added

    def by_stated(self, more: complex) -> Complexes:
        """The derivative of what each curve adds to the schedule, along more stated power."""
        return self._additions(self.unknowns, more, dv=0.0)[1]

    def _additions(self, vm: Floats, more: complex, dv: float) -> tuple[Complexes, Complexes]:
        added, slope = np.empty((2, len(vm)), np.complex128)
        fill_additions(self._packed, self.stated, np.array(vm), complex(more), dv, added, slope)
        return added, slope

    def curtailable_power(self) -> Floats:
        """At each bus, what the units with a volt-watt curve give."""
        output = np.maximum((self.stated + self._added).real, 0.0)
        has_curve = self.units.laws.give_curve >= 0
        return sum_at(self.units.bus, output * has_curve, len(self.state.voltage))

    def settings(self) -> list[Setting]:
        return self.curves.settings(self.stated, self.state.voltage)
