import numpy as np
import pytest
from hypothesis import given
from scipy.sparse import coo_matrix, csc_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import ciflow
from ciflow.grid.topology import find_bridges
from ciflow.sparse import block_lu
from ciflow.sparse.pattern import graph_pattern
from ciflow.sparse.pivoting import to_scipy
from ciflow.sparse.workspace import Workspace
from tests.grids import NEWTONS, cases, make_case, pypower_solution, seeds, voltage_of


def random_system(seed):
    """Also with self-loops, parallel edges, lone nodes, and up to a full graph."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 80))
    pattern, _ = graph_pattern(size, *rng.integers(size, size=(2, rng.integers(size**1.5 + 1))))
    lu = Workspace(pattern).lu
    lu.blocks[:] = rng.normal(size=(len(lu.blocks), 4)).view(complex)
    lu.blocks[pattern.indptr[:-1]] += 4 * size * np.array([1j, 1])
    return pattern, lu, rng.normal(size=2 * size).view(complex)


def assert_solves(pattern, lu, rhs):
    wanted = np.linalg.solve(to_scipy(*pattern[:2], lu.blocks).toarray(), rhs.view(float)).view(
        complex
    )
    np.testing.assert_allclose(lu.factorise(rhs), wanted, atol=1e-9 * abs(wanted).max())
    np.testing.assert_allclose(lu.solve(2 * rhs), 2 * wanted, atol=2e-9 * abs(wanted).max())


@given(seeds)
def test_the_factors_solve_as_a_dense_solver_does(seed):
    pattern, lu, rhs = random_system(seed)
    assert_solves(pattern, lu, rhs)
    assert lu.pivoting is None


@pytest.mark.parametrize("pivot", [0, 1e-300, 1e-14, 1e-8])
def test_a_tiny_pivot_is_detected_and_spoils_nothing(pivot):
    pattern, _ = graph_pattern(3, np.array([0, 1]), np.array([1, 2]))
    lu, rhs = Workspace(pattern).lu, np.array([1 + 2j, 3j, -1])
    lu.blocks[:] = np.random.default_rng(0).normal(size=(7, 4)).view(complex)
    first = pattern.indptr[lu.structure.order[0]]
    sound, lu.blocks[first] = lu.blocks[first].copy(), (pivot, 1j * pivot)
    assert_solves(pattern, lu, rhs)
    assert lu.pivoting is not None
    lu.blocks[first] = sound
    assert_solves(pattern, lu, rhs)
    assert lu.pivoting is None


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_hopeless_matrix_gives_nan(value):
    _, lu, rhs = random_system(1)
    lu.blocks[:] = value
    assert np.isnan(lu.factorise(rhs)).all()


@pytest.mark.parametrize("algorithm", NEWTONS)
def test_a_series_capacitor_that_cancels_a_self_admittance(algorithm, monkeypatch):
    ring = [
        (2, 3, 0.01, 0.1),
        (2, 4, 0.01, 0.1),
        (3, 4, 0.01, 0.1),
        (3, 5, 0.01, 0.1),
        (4, 5, 0.01, 0.1),
    ]
    branches = [(1, 2, 0, 0.1), (1, 3, 0, -0.1), *ring, (2, 5, 0.01, 0.1), (3, 5, 0, 0.2)]
    data = make_case([0, 0.3 + 0.1j, 0.4, 0.2j, 0], [(5, 0, 1.0)], branches)
    used = []
    pivoting = block_lu.PivotingLU
    monkeypatch.setattr(block_lu, "PivotingLU", lambda *a: used.append(1) or pivoting(*a))
    result = ciflow.solve(data, algorithm=algorithm, start="flat")
    assert used
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-7)


def test_the_fill_is_as_small_as_superlus():
    pattern = ciflow.load("case2869pegase").wiring.pattern
    values = np.where(pattern.rows == pattern.indices, 100.0, -1.0)
    factors = splu(csc_matrix((values, (pattern.rows, pattern.indices))), "MMD_AT_PLUS_A")
    assert len(Workspace(pattern).lu.factors.lower) < 1.05 * (factors.L.nnz - factors.shape[0])


@given(cases)
def test_a_bridge_is_a_branch_whose_loss_makes_one_more_island(data):
    network = ciflow.load(data)
    ends, live = (network.branches.from_bus, network.branches.to_bus), network.live_branches
    size = len(network.island)

    def islands(closed):
        graph = coo_matrix((closed[closed], (ends[0][closed], ends[1][closed])), (size, size))
        return connected_components(graph, directed=False)[0]

    wanted = [islands(live & (np.arange(len(live)) != k)) > islands(live) for k in range(len(live))]
    assert find_bridges(size, *ends, live).tolist() == wanted
