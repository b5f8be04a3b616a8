"""The steps of a continuation along F(x) = (1 - t) F(x₀), from any voltages x₀ to a solution.

x₀ solves the grid if made-up injections cover its mismatches, and t is the share of those that is
gone. After an outage, they are the flows that the branch had. At a nose t*, the voltages go as
√(t* - t). So 1 / speed² falls linearly to 0 there, where speed is the largest part of dx/dt.
"""

from math import inf, sqrt
from typing import NamedTuple

from ciflow.compiled.arrays import Complexes
from ciflow.compiled.jit import kernel, shared
from ciflow.compiled.simd import bits, from_bits

# Distances are in ln|V|, and in radians times this: a whole region's angles can turn together.
_PER_RADIAN = 0.25
_LONGEST_STEP = 0.15
# A point further than this from the last one may be on another branch of solutions.
LONGEST_MOVE = 2 * _LONGEST_STEP
# A nose this near is met. Steps this short fail only at a corner that the path cannot pass.
_NEAR_NOSE, _SHORTEST_STEP = 0.03, 1e-3
# Both also need t = 1 to be this many times as far off, unless the step is within the rounding.
_CLEARANCE, _ROUNDING = 8.0, 1e-7
_SHARE_OF_WAY_TO_NOSE = 0.85


class Path(NamedTuple):
    """The last solved point. `to_nose` and `stride` count in t, from there."""

    t: float
    speed: float
    to_nose: float  # As predicted; infinite while the speed falls.
    stride: float  # The longest step to try.
    has_failed: bool  # In its last step.


@kernel
def distance(change: Complexes, angle_first: bool) -> float:
    """Of a change in ln|V| + jθ, or in θ + j ln|V|. NaN if it has one."""
    of_real, of_imag = (_PER_RADIAN, 1.0) if angle_first else (1.0, _PER_RADIAN)
    longest = 0
    for i in range(len(change)):
        longest = max(longest, bits(abs(of_real * change[i].real)))
        longest = max(longest, bits(abs(of_imag * change[i].imag)))
    return float(from_bits(longest))


@shared
def begin_path(speed: float) -> Path:
    return Path(t=0.0, speed=max(speed, 1e-300), to_nose=inf, stride=1.0, has_failed=False)


@shared
def next_t(path: Path) -> float:
    step = min(path.stride, _LONGEST_STEP / path.speed, _SHARE_OF_WAY_TO_NOSE * path.to_nose)
    return min(path.t + step, 1.0)


@shared
def predictor_length(path: Path, t: float) -> float:
    """How many times dx/dt to go, so as to end on the parabola through the nose."""
    return 2 * (t - path.t) / (1 + sqrt(1 - (t - path.t) / path.to_nose))


@shared
def after_success(path: Path, t: float, speed: float, is_smooth: bool) -> Path:
    """Across a switch, the step is not smooth, and the speeds tell nothing of a nose."""
    growth = (speed / path.speed) ** 2 - 1
    to_nose = (t - path.t) / growth if is_smooth and growth > 0 else inf
    stride = (t - path.t) * (1.0 if path.has_failed else 10.0)
    return Path(t=t, speed=max(speed, 1e-300), to_nose=to_nose, stride=stride, has_failed=False)


@shared
def after_failure(path: Path, t: float) -> Path:
    return Path(
        t=path.t, speed=path.speed, to_nose=path.to_nose, stride=(t - path.t) / 2, has_failed=True
    )


@shared
def is_at_nose(path: Path) -> bool:
    return _is_final(path, path.to_nose, _NEAR_NOSE / 2) and path.t + path.to_nose < 1


@shared
def is_stuck(path: Path) -> bool:
    return (
        path.has_failed and _is_final(path, path.stride, _SHORTEST_STEP)
    ) or not path.speed < inf


@shared
def _is_final(path: Path, ahead: float, near: float) -> bool:
    length = ahead * path.speed
    return (length < _ROUNDING and path.t + ahead < 1) or (
        length < near and path.t + _CLEARANCE * ahead < 1
    )
