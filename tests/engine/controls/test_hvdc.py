from math import cos, pi, radians, sqrt

import numpy as np
import pytest

import ciflow
from tests.grids import BOTH, case, pypower_solution, voltage_of

pytestmark = pytest.mark.parametrize("algorithm", BOTH)


def link(rectifier_kv=110.0, **options):
    rectifier = ciflow.Converter(4, valve_kv=rectifier_kv, commutation_ohm=9, bridges=2)
    inverter = ciflow.Converter(14, valve_kv=100, commutation_ohm=8, bridges=2)
    return ciflow.HvdcLink(rectifier, inverter, resistance_ohm=10, **options)


def solve_and_check(control, algorithm):
    """Check the six-pulse equations, and the AC side with the converters as fixed loads."""
    data = case("case14")
    result = ciflow.solve(data, algorithm=algorithm, controls=[control])
    row = result.controls.loc[0]
    assert row.rectifier_kv - row.inverter_kv == pytest.approx(10 * row.i_ka)
    for name, angle, sign in (
        ("rectifier", row.setting, 1),
        ("inverter", row.extinction_degree, -1),
    ):
        end, dc_kv = getattr(control, name), row[f"{name}_kv"]
        no_load = 2 * 3 * sqrt(2) / pi * end.valve_kv * result.bus.vm_pu[end.bus]
        assert dc_kv == pytest.approx(
            no_load * cos(radians(angle)) - 2 * 3 / pi * end.commutation_ohm * row.i_ka
        )
        demand = sign * dc_kv * row.i_ka, dc_kv * row.i_ka * np.tan(np.arccos(dc_kv / no_load))
        assert (row[f"p_{name}_mw"], row[f"q_{name}_mvar"]) == pytest.approx(demand, abs=1e-5)
        data["bus"][end.bus - 1, 2:4] += demand
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-7)
    return row


def test_constant_power_and_extinction_angle(algorithm):
    row = solve_and_check(link(p_mw=50), algorithm)
    assert (row.p_rectifier_mw, row.extinction_degree) == pytest.approx((50, 18))
    assert not row.at_limit


def test_constant_current_and_voltage(algorithm):
    row = solve_and_check(link(i_ka=0.2, inverter_kv=240), algorithm)
    assert (row.i_ka, row.inverter_kv) == pytest.approx((0.2, 240))
    assert row.extinction_degree > 18


def test_an_unreachable_voltage_leaves_the_inverter_at_its_least_angle(algorithm):
    assert solve_and_check(
        link(p_mw=50, inverter_kv=400), algorithm
    ).extinction_degree == pytest.approx(18)


def test_the_modes_follow_each_other_as_the_rectifier_voltage_falls(algorithm):
    rows = [solve_and_check(link(kv, i_ka=0.2), algorithm) for kv in np.arange(99.5, 96, -0.05)]
    modes = list(dict.fromkeys(row["mode"] for row in rows))
    assert modes == ["normal", "both at minimum angle", "inverter holds the current"]
    assert (np.diff([row.i_ka for row in rows]) < 1e-9).all()
    for row in rows:
        assert row.at_limit == (row.setting == pytest.approx(5, abs=1e-5))
        assert row.extinction_degree > 18 - 1e-6
    assert rows[-1].i_ka == pytest.approx(0.18)
