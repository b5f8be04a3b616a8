"""Textbook cases with checked answers, per unit on 100 MVA."""

import numpy as np
import pytest

import ciflow
from tests.grids import NEWTONS, make_case, two_buses

AC_METHODS = [*NEWTONS, "fd_xb", "fd_bx", "gauss_seidel"]


def assert_voltages(result, vm, va):
    np.testing.assert_allclose(result.bus.vm_pu, vm, atol=6e-6)
    np.testing.assert_allclose(result.bus.va_degree, va, atol=6e-5)


@pytest.mark.parametrize("algorithm", AC_METHODS)
def test_two_buses(algorithm):
    result = ciflow.solve(two_buses(), algorithm=algorithm, start="flat")
    assert_voltages(result, [1, 0.85537], [0, -13.5219])
    assert result.gen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([200, 168.34], abs=0.005)


@pytest.mark.parametrize("algorithm", ["ci_nr", "polar_nr"])
def test_two_buses_step_by_step(algorithm):
    result = ciflow.solve(two_buses(), algorithm=algorithm, start="flat", keep_iterates=True)
    assert np.angle(result.iterates[:3, 1]) == pytest.approx([0, -0.2, -0.233], abs=5e-4)
    assert abs(result.iterates[:3, 1]) == pytest.approx([1, 0.9, 0.8586], abs=1e-4)
    assert result.mismatch_history[0] == pytest.approx(2)
    assert len(result.mismatch_history) == len(result.iterates) == result.iterations + 1


@pytest.mark.parametrize("algorithm", AC_METHODS)
def test_five_buses(algorithm):
    branches = [
        (2, 4, 0.009, 0.1, 1.72),
        (2, 5, 0.0045, 0.05, 0.88),
        (4, 5, 0.00225, 0.025, 0.44),
        (1, 5, 0.0015, 0.02),
        (3, 4, 0.00075, 0.01),
    ]
    data = make_case(
        [0, 8 + 2.8j, 0.8 + 0.4j, 0, 0], [(1, 0, 1), (3, 5.2, 1.05, -2.8, 4)], branches
    )
    result = ciflow.solve(data, algorithm=algorithm, start="flat", q_limits=True)
    assert_voltages(
        result, [1, 0.83377, 1.05, 1.01930, 0.97429], [0, -22.4064, -0.5973, -2.8340, -4.5479]
    )
    np.testing.assert_allclose(
        result.gen[["p_mw", "q_mvar"]], [[394.84, 114.28], [520, 337.48]], atol=0.006
    )


@pytest.mark.parametrize("algorithm", AC_METHODS)
def test_ward_hale(algorithm):
    admittances = {
        (1, 4): (0.558269 - 2.581996j, 0),
        (1, 6): (0.433934 - 1.827463j, 0),
        (2, 3): (0.444860 - 0.646063j, 0),
        (2, 5): (0.576541 - 1.308462j, 0),
        (4, 3): (-7.518797j, 1 / 1.1),
        (4, 6): (0.554102 - 2.324944j, 0),
        (6, 5): (-3.333333j, 1 / 1.025),
    }
    branches = [
        (*ends, (1 / y).real, (1 / y).imag, 0, ratio) for ends, (y, ratio) in admittances.items()
    ]
    loads, shunts = (
        [0, 0, 0.55 + 0.13j, 0, 0.3 + 0.18j, 0.5 + 0.05j],
        [0.033898, 0, 0, 0.029326, 0, 0.035088],
    )
    result = ciflow.solve(
        make_case(loads, [(1, 0, 1.05), (2, 0.5, 1.1)], branches, shunts), algorithm=algorithm
    )
    vm = [1.05, 1.1, 1.00054, 0.92960, 0.91927, 0.91907]
    assert_voltages(result, vm, [0, -3.3592, -12.7866, -9.8368, -12.3375, -12.2408])
    p_from = [50.91, 44.31, 17.18, 32.83, 39.57, 8.91, 0.48]
    np.testing.assert_allclose(result.branch.p_from_mw, p_from, atol=0.04)
    np.testing.assert_allclose(result.branch.q_from_mvar[[4, 6]], [17.95, 7.15], atol=0.006)


def test_the_first_gauss_seidel_sweep():
    lines = [
        (1, 2, 0.05, 0.15),
        (1, 3, 0.1, 0.3),
        (2, 3, 0.15, 0.45),
        (2, 4, 0.1, 0.3),
        (3, 4, 0.05, 0.15),
    ]
    data = make_case([0, 0, 1 - 0.5j, -0.3 + 0.1j], [(1, 0, 1.04), (2, 0.5, 1.04)], lines)
    result = ciflow.solve(data, algorithm="gauss_seidel", start="flat", keep_iterates=True)
    wanted = [1.04, 1.03946 + 0.03350j, 1.03172 - 0.08936j, 1.03430 - 0.01508j]
    np.testing.assert_allclose(result.iterates[1], wanted, atol=1e-5)


def test_the_bus_impedance_matrix():
    wanted = 1j * np.array(
        [[0.1441, 0.1102, 0.0847], [0.1102, 0.1454, 0.1119], [0.0847, 0.1119, 0.1322]]
    )
    lines = [(1, 2, 0, 0.08), (2, 3, 0, 0.06)]
    whole = ciflow.BusImpedance(make_case([0] * 3, [(1, 0, 1)], lines, [-1 / 0.25, 0, -1 / 0.2]))
    np.testing.assert_allclose(whole.columns([1, 2, 3]), wanted, atol=6e-5)
    tree = ciflow.BusImpedance(make_case([0] * 3, [(1, 0, 1)], lines, [-1 / 0.25, 0, 0]))
    np.testing.assert_allclose(
        tree.with_branch(3, None, 0.2j).columns([1, 2, 3]), wanted, atol=6e-5
    )
