"""Cases to test on, and answers for them that owe nothing to ciflow."""

import copy

import numpy as np
from hypothesis import strategies as st
from pypower.api import ppoption, runpf

from ciflow.adapters.api.sources import open_source

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
NEWTONS = ["ci_nr", "rect_nr", "ci_nr_scheduled", "polar_nr"]
BOTH = ["ci_nr", "rect_nr"]


def case(name):
    """A built-in case, in floats."""
    data = open_source(name)
    return data | {table: np.array(data[table], float) for table in ("bus", "gen", "branch")}


def make_case(loads, gens, branches, shunts=None):
    """Per unit on 100 MVA, buses from 1.

    loads: one for each bus. gens: (bus, P, V[, Qmin, Qmax]), the slack first.
    branches: (from, to, r, x[, b[, ratio[, shift]]]).
    """
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (len(loads), 1))
    bus[:, 0] = np.arange(len(loads)) + 1
    bus[:, 2], bus[:, 3] = 100 * np.real(loads), 100 * np.imag(loads)
    bus[:, 5] = 0 if shunts is None else 100 * np.array(shunts)
    gen = np.zeros((len(gens), 21))
    for row, (at, p, v, *limits) in zip(gen, gens, strict=True):
        low, high = limits or (-99, 99)
        row[:10] = at, 100 * p, 0, 100 * high, 100 * low, v, 100, 1, 9999, 0
        bus[at - 1, 1] = 2
    bus[gens[0][0] - 1, 1] = 3
    branch = np.zeros((len(branches), 13))
    branch[:, 10:] = 1, -360, 360
    for row, values in zip(branch, branches, strict=True):
        row[[0, 1, 2, 3, 4, 8, 9][: len(values)]] = values
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def two_buses(load=2 + 1j):
    return make_case([0, load], [(1, 0, 1.0)], [(1, 2, 0, 0.1)])


def scaled(data, factor):
    data = copy.deepcopy(data)
    data["bus"][:, 2:4] *= factor
    data["gen"][:, 1] *= factor
    return data


def voltage_of(results):
    return results["bus"][:, 7] * np.exp(1j * np.radians(results["bus"][:, 8]))


def pypower_solution(data, **options):
    results, success = runpf(copy.deepcopy(data), ppoption(QUIET, **options))
    assert success
    return results


def random_case(seed, size=None):
    """A meshed grid with taps, shifts, shunts, parallel branches and shuffled bus numbers."""
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(3, 40))
    ends = [(int(rng.integers(1, k)), k) for k in range(2, size + 1)]
    ends += [tuple(rng.choice(size, 2, replace=False) + 1) for _ in range(size // 2)]
    branches = [
        (*pair, *rng.uniform((0, 0.02, 0), (0.02, 0.08, 0.02)))
        + ((rng.uniform(0.96, 1.04), rng.uniform(-3, 3)) if rng.random() < 0.2 else ())
        for pair in ends
    ]
    loads = (rng.random(size) + 0.3j * rng.normal(size=size)) * 2 / size
    units = rng.choice(size, 1 + size // 5, replace=False) + 1
    gens = [(at, rng.random() / len(units), rng.uniform(1, 1.03), -0.2, 0.3) for at in units]
    gens[0] = gens[0][:3]
    data = make_case(loads, gens, branches, rng.uniform(0, 0.02, size))
    data["branch"][size - 1 :, 10] = rng.random(size // 2) < 0.85
    data["bus"][:, 8] = rng.uniform(-180, 180)
    numbers = np.concatenate(([0], rng.permutation(5 * size)[:size] + 1))
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        data[table][:, columns] = numbers[data[table][:, columns].astype(int)]
    return data


seeds = st.integers(0, 2**32 - 1)
cases = seeds.map(random_case)
