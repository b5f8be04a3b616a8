"""Each Jacobian against finite differences of equations written out here."""

import numpy as np
import pytest
from hypothesis import given
from pypower.api import ext2int, makeYbus

import ciflow
from tests.grids import NEWTONS, random_case, seeds


def scene(seed):
    """A grid with ZIP loads, away from its solution, with PV buses at exactly 90° and -90°."""
    rng, data = np.random.default_rng(seed), random_case(seed, 12)
    network = ciflow.load(data)
    shares = rng.random((12, 2)) * network.buses.load.real[:, None] + 0.1j * rng.random((12, 2))
    network = network.changed(buses={"zip_load": shares})
    voltage = rng.uniform(0.9, 1.1, 12) * np.exp(1j * rng.uniform(-3, 3, 12))
    voltage[data["bus"][:, 1] == 2] = 1.02j, -1.01j
    inner = ext2int(data)
    y = makeYbus(100.0, inner["bus"], inner["branch"])[0].toarray()
    generation = np.bincount(inner["gen"][:, 0].astype(int), inner["gen"][:, 1], 12) / 100
    constant = generation - (data["bus"][:, 2] + 1j * data["bus"][:, 3]) / 100

    def scheduled(v):
        return constant - shares[:, 0] * (abs(v) - 1) - shares[:, 1] * (abs(v) ** 2 - 1)

    return network, voltage, data["bus"][:, 1] == 2, data["bus"][:, 1] == 3, y, scheduled


def equations(algorithm, v0, pv, y, scheduled):
    """The method's equations as a function of its unknowns, a complex number a bus."""
    q0 = (v0 * np.conj(y @ v0) - scheduled(v0)).imag

    def gap(v):
        return v * np.conj(y @ v) - scheduled(v)

    def rect_nr(x):
        v = v0 + x
        return np.where(pv, gap(v).real + 1j * abs(v) ** 2, gap(v))

    def polar_nr(x):
        v = v0 * np.exp(1j * x.real) * (1 + x.imag * ~pv)
        return np.where(pv, gap(v).real + 1j * x.imag, gap(v))

    def current(x, offset):
        v = np.where(pv, v0 * np.exp(1j * x.real), v0 + x)
        return y @ v - np.conj((scheduled(v) + offset + 1j * pv * x.imag) / v)

    return {
        "rect_nr": rect_nr,
        "polar_nr": polar_nr,
        "ci_nr_scheduled": lambda x: current(x, 1j * pv * q0),
        # With the calculated power in the diagonal terms, the point counts as balanced.
        "ci_nr": lambda x: current(x, gap(v0)),
    }[algorithm]


@pytest.mark.parametrize("algorithm", NEWTONS)
@given(seed=seeds)
def test_the_jacobian_equals_finite_differences(algorithm, seed):
    network, voltage, pv, slack, y, scheduled = scene(seed)
    function = equations(algorithm, voltage, pv, y, scheduled)
    steps = 1e-6 * np.eye(24).view(complex)
    wanted = np.array([(function(x) - function(-x)).view(float) / 2e-6 for x in steps]).T
    held = np.flatnonzero(slack.repeat(2))
    wanted[held], wanted[:, held], wanted[held, held] = 0, 0, 1
    got = ciflow.jacobian(network, algorithm=algorithm, voltage=voltage).toarray()
    np.testing.assert_allclose(got, wanted, atol=2e-6)


def test_between_pq_buses_the_current_injection_blocks_are_those_of_y():
    network, voltage, pv, slack, y, _ = scene(0)
    blocks = ciflow.jacobian(network, voltage=voltage).toarray()
    pq = np.outer(~pv & ~slack, ~pv & ~slack) & ~np.eye(12, dtype=bool)
    np.testing.assert_allclose((blocks[::2, ::2] + 1j * blocks[1::2, ::2])[pq], y[pq])
    np.testing.assert_allclose((blocks[1::2, 1::2] - 1j * blocks[::2, 1::2])[pq], y[pq])


def test_a_method_without_a_jacobian_says_so():
    with pytest.raises(NotImplementedError, match="fd_xb"):
        ciflow.jacobian("case9", algorithm="fd_xb")
