import copy

import numpy as np
import pytest
from hypothesis import given
from pypower.api import ext2int, makeYbus

import ciflow
from tests.grids import case, cases, two_buses


def dense_impedance(data):
    inner = ext2int(copy.deepcopy(data))
    return np.linalg.inv(makeYbus(100.0, inner["bus"], inner["branch"])[0].toarray())


@given(cases)
def test_impedance_columns_and_updates_equal_a_dense_inverse(data):
    ids = data["bus"][:, 0].astype(int)
    data["bus"][:, 4] = 5
    matrix = ciflow.BusImpedance(data)
    np.testing.assert_allclose(matrix.columns(ids[::2]), dense_impedance(data)[:, ::2], atol=1e-9)
    changed = matrix.with_branch(ids[0], ids[-1], 0.01 + 0.2j).without_branch(0)
    np.testing.assert_allclose(matrix.columns(ids), dense_impedance(data), atol=1e-9)
    data["branch"][0] = ids[0], ids[-1], 0.01, 0.2, 0, 0, 0, 0, 0, 0, 1, -360, 360
    np.testing.assert_allclose(changed.columns(ids), dense_impedance(data), atol=1e-7)


def test_a_grid_without_ground_is_measured_from_the_slack():
    with pytest.raises(ciflow.CaseError, match="ground_slack"):
        ciflow.BusImpedance(two_buses())
    with pytest.raises(ciflow.CaseError, match="ground_slack"):
        ciflow.BusImpedance("case33bw")
    matrix = ciflow.BusImpedance(two_buses(), ground_slack=True)
    np.testing.assert_allclose(matrix.columns([1, 2]), [[0, 0], [0, 0.1j]])
    with pytest.raises(ciflow.CaseError, match="no path to ground"):
        matrix.without_branch(0)


@pytest.mark.parametrize("controls", [[], [ciflow.TapChanger(8, vm_pu=1.06)]])
def test_sensitivities_equal_finite_differences(controls):
    buses = [1, 2, 9, 14]
    tables = ciflow.voltage_sensitivities("case14", buses, controls=controls)
    for table, column in zip(tables, (2, 3), strict=True):
        for bus in buses:
            ends = []
            for change in (-0.01, 0.01):
                data = case("case14")
                data["bus"][bus - 1, column] += change
                ends.append(ciflow.solve(data, controls=controls, tolerance=1e-12).bus.vm_pu)
            np.testing.assert_allclose(table[bus], (ends[0] - ends[1]) / 0.02, atol=1e-9)
        assert table[14][14] > 1e-4
