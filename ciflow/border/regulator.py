"""What most controls share: one setting, within limits, that holds one quantity at a target."""

from collections.abc import Callable, Sequence

import numpy as np

from ciflow.border.protocol import Bands, Control, Derivatives, Loop, Probe, Setting, Terms
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Floats
from ciflow.errors import ControlError
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.state import State

# A target that moves less than this, in per unit, for a unit of the setting does not move.
_NO_EFFECT = 1e-7
_MET = 1e-8
# Coupled controls can push each other on and off their limits; after this one stays there.
_MOST_RELEASES = 4


class Regulator(Loop):
    """A setting that Newton would push past a limit is held there, and freed when it pulls back.

    A subclass gives `effect` and `act`, and may set the limits, the deadbands and the steps.
    """

    unit = ""
    scale = 1.0  # From the unknown to that unit.
    joins_buses = True

    def __init__(self, state: State, controls: Sequence[Control], targets: Targets) -> None:
        size = len(controls)
        super().__init__(state, size)
        self.controls, self.targets = controls, targets
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.deadband = np.zeros(size)
        self._releases = np.zeros(size, int)
        self._settled = np.zeros(size, bool)

    def effect(self) -> Terms:
        raise NotImplementedError

    def act(self, new: Floats) -> None:
        """Change the state from the present settings to new ones."""
        raise NotImplementedError

    def rounded(self) -> Floats:
        """The nearest settings that the devices can take; NaN for the continuous ones."""
        return np.full(len(self.unknowns), np.nan)

    def reported(self) -> Floats:
        return self.unknowns * self.scale

    def details(self, control: int) -> dict[str, object] | None:
        return None

    def begin(self, settings: Floats) -> None:
        """Start from the source's settings. One with a deadband rests until a check wakes it."""
        self.unknowns = settings
        self.held = (self.deadband > 0) | (self.lower >= self.upper)
        self.move(np.clip(settings, self.lower, self.upper))

    def rearm(self) -> None:
        self._releases[:], self._settled[:] = 0, False
        self.resume()

    def forget_releases(self) -> None:
        self._releases[:] = 0

    def move(self, unknowns: Floats) -> None:
        self.act(unknowns)
        self.unknowns = unknowns

    def residual(self) -> Floats:
        error: Floats = self.targets.read(self.state) - self.targets.wanted
        return error

    def allowed(self, tolerance: float) -> Floats:
        return allowed_mismatches(tolerance, self.targets.norm)

    def derivatives(self) -> Derivatives:
        return Derivatives(
            effect=self.effect(),
            by_power=self.targets.by_power,
            by_voltage=self.targets.by_voltage(self.state),
        )

    def veto(self, step: Floats, change: Callable[[], Floats], is_first: bool) -> bool:
        new = self.unknowns + step
        outside = ~self.held & ((new < self.lower) | (new > self.upper))
        if not outside.any():
            return False
        self.held |= outside
        self.move(np.where(outside, np.clip(new, self.lower, self.upper), self.unknowns))
        return True

    def check(self, probe: Probe) -> bool:
        error = self.residual()
        waiting = self.held & ~self._settled & (self._releases < _MOST_RELEASES)
        freed, side = False, self.side()
        for k in np.flatnonzero(waiting & (np.abs(error) > np.maximum(self.deadband, _MET))):
            rises = error[k] * self._slope(probe, int(k)) < 0
            if side[k] != (1 if rises else -1) and self.lower[k] < self.upper[k]:
                self.held[k], freed = False, True
                self._releases[k] += 1
        return freed

    def settle(self) -> bool:
        nearest = self.rounded()
        stepped = ~np.isnan(nearest) & ~self._settled
        if not stepped.any():
            return False
        self._settled |= stepped
        self.held |= stepped
        self.move(np.where(stepped, nearest, self.unknowns))
        return True

    def carried(self) -> Floats:
        is_kept = ~np.isnan(self.rounded()) | np.array([c.is_kept for c in self.controls], bool)
        return np.where(is_kept, self.unknowns, np.nan)

    def resting_bands(self, probe: Probe) -> Bands | None:
        targets = self.targets
        if len(targets.bus) < len(self.controls) or np.isnan(self.carried()).any():
            return None
        width = np.maximum(self.deadband, _MET)
        low, high, side = targets.wanted - width, targets.wanted + width, self.side()
        for k in np.flatnonzero(side).tolist():  # A limit stops it from answering one way.
            if side[k] * probe(k) > 0:
                low[k] = -np.inf
            else:
                high[k] = np.inf
        return Bands(bus=targets.bus, low=low, high=high)

    def set_aside_ineffective(self, probe: Probe) -> None:
        is_met = np.abs(self.residual()) <= np.maximum(self.deadband, _MET)
        for k in range(len(self.controls)):
            self._settled[k] = is_met[k] and abs(probe(k)) < _NO_EFFECT
            if not self._settled[k]:
                self._slope(probe, k)

    def resume(self) -> None:
        self.held = self._settled | (self.deadband > 0) | (self.lower >= self.upper)

    def _slope(self, probe: Probe, control: int) -> float:
        slope = probe(control)
        if abs(slope) < _NO_EFFECT:
            text = f"{self.name(control)} cannot affect its target"
            raise ControlError(text).of(self.controls[control])
        return slope

    def side(self) -> Floats:
        """+1 at the upper limit, -1 at the lower."""
        at_upper = np.where(self.unknowns >= self.upper - 1e-12, 1.0, 0.0)
        return at_upper - (self.unknowns <= self.lower + 1e-12)

    def claims(self) -> list[tuple[str, int, int]]:
        return self.targets.claims

    def settings(self) -> list[Setting]:
        targets, at_limit = self.targets, self.held & (self.side() != 0)
        wanted, reached = targets.wanted * targets.scale, targets.read(self.state) * targets.scale
        return [
            Setting(
                control=self.name(k),
                setting=float(setting),
                unit=self.unit,
                target=float(wanted[k]),
                value=float(reached[k]),
                at_limit=bool(at_limit[k]),
                details=self.details(k),
            )
            for k, setting in enumerate(self.reported())
        ]

    def name(self, control: int) -> str:
        return str(self.controls[control])
