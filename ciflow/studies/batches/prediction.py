"""What one group of lanes tells the next about where to start."""

import numpy as np

from ciflow.border.limit_rules import CHANGED
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES, load_lanes
from ciflow.formulations.mismatch import scaled, squared
from ciflow.solving.one_call import FAILED
from ciflow.studies.batches.lanes import Lanes, free_at, load_two, store_two

# The later rounds of Q limits differ too much from group to group.
PREDICTED_ROUNDS = 2


@kernel
def follow(lanes: Lanes, finding: Ints, mean: Complexes, shifts: Complexes, rounds: int) -> None:
    """Take the sound lanes' mean direction and magnitude, and note how this round changed it."""
    voltage, count = lanes.voltage, 0
    for lane in range(LANES):
        count += finding[lane] != FAILED
    for i in range(len(mean) if count else 0):
        e = f = square = 0.0
        for lane in range(LANES):
            if finding[lane] != FAILED:
                e, f = e + voltage[i, 0, lane], f + voltage[i, 1, lane]
                square += voltage[i, 0, lane] ** 2 + voltage[i, 1, lane] ** 2
        now = scaled(complex(e, f), np.sqrt(square / (count * (e * e + f * f))))
        if rounds and count == LANES:
            shifts[rounds - 1, i] = scaled(now * mean[i].conjugate(), 1.0 / squared(mean[i]))
        mean[i] = now


@kernel
def predict(lanes: Lanes, finding: Ints, shift: Complexes) -> None:
    """Move the lanes that begin a round as the last group moved in it. What is held stays."""
    flags: Floats = np.empty(LANES)
    for lane in range(LANES):
        flags[lane] = finding[lane] == CHANGED
    moves = load_lanes(flags, 0)
    for i in range(len(shift)):
        (e, f), (has_p, has_q) = load_two(lanes.voltage, i), free_at(lanes, i)
        size, turns = np.sqrt(squared(shift[i])), moves * has_p
        scale = 1.0 + moves * has_q * (size - 1.0)
        cos, sin = 1.0 + turns * (shift[i].real / size - 1.0), turns * (shift[i].imag / size)
        store_two(lanes.voltage, i, (e * cos - f * sin) * scale, (e * sin + f * cos) * scale)
