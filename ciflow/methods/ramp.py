"""Continuation from a grid with no load, for any equations that can be solved at a share of it."""

from collections.abc import Callable

_LONGEST_STRIDE = 1 / 4
# So a grid that fails at once is followed down to this share times the resolution.
_LEAST_SHARE = 1e-3


def ramp_up(solve_at: Callable[[float], bool], resolution: Callable[[float], float]) -> float:
    """The highest share up to 1 that solves.

    `solve_at` goes on from its last solution, and says whether it found one near that. A stride
    that fails is halved, until it is below the `resolution` at the share reached.
    """
    share, stride = 0.0, _LONGEST_STRIDE
    while share < 1 and stride >= resolution(max(share, _LEAST_SHARE)):
        stride = min(stride, 1 - share)
        if solve_at(share + stride):
            share += stride
        else:
            stride /= 2
    return share
