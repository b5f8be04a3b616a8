import numpy as np
import pandapower as pp
import pytest

import ciflow
from ciflow.solving import search as power_flow
from tests import built_in
from tests.grids import BOTH, case, make_case, pypower_solution, scaled, two_buses, voltage_of

LOW = 0.26 * np.exp(-0.87j)  # Near the other solution of the two buses.


def test_auto_takes_the_stored_voltages_only_when_they_are_better():
    data = pypower_solution(case("case118"))
    assert (ciflow.solve(data).start, ciflow.solve(data).iterations) == ("stored", 0)
    data["bus"][:, 8] = np.random.default_rng(0).uniform(-90, 90, 118)
    assert ciflow.solve(data).start == "estimate"
    assert ciflow.solve("case9").start == "estimate"


def test_the_estimate_reads_no_stored_voltage():
    data = case("case118")
    wanted = ciflow.solve(data, start="estimate").mismatch_history
    data["bus"][data["bus"][:, 1] != 3, 7:9] = np.nan
    np.testing.assert_array_equal(ciflow.solve(data, start="estimate").mismatch_history, wanted)
    assert ciflow.solve(data).start == "estimate"


@pytest.mark.parametrize("algorithm", BOTH)
def test_a_stored_low_voltage_solution_is_retried(algorithm):
    data = two_buses()
    with pytest.warns(ciflow.CaseWarning, match="low-voltage branch.*bus 2"):
        low = ciflow.solve(data, algorithm=algorithm, start=[1, LOW])
    assert low.low_voltage
    data = make_case([0, 2 + 1j, 0], [(1, 0, 1)], [(1, 2, 0, 0.1), (1, 3, 0, 0.1)])
    data["bus"][1, 7:9] = low.bus.loc[2, ["vm_pu", "va_degree"]]
    result = ciflow.solve(data, algorithm=algorithm)
    assert (result.start, result.low_voltage) == ("estimate", False)
    assert abs(result.voltage[1]) == pytest.approx(0.85537, abs=1e-5)


def test_the_flag_changes_exactly_at_the_nose():
    curve = ciflow.trace_pv_curve("case9", past_nose=True)
    nose = curve.scale.argmax()
    for point in np.flatnonzero(curve.scale < curve.max_scale - 1e-3):
        data = scaled(case("case9"), curve.scale[point])
        if point < nose:
            assert not ciflow.solve(data, start=curve.voltage[point]).low_voltage
        else:
            with pytest.warns(ciflow.CaseWarning):
                assert ciflow.solve(data, start=curve.voltage[point]).low_voltage


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@pytest.mark.parametrize(("name", "start"), [("case2848rte", "flat"), ("case13659pegase", "dc")])
def test_the_wrong_solutions_of_real_grids_are_flagged(name, start):
    assert ciflow.solve(name, start=start).low_voltage


def test_a_dc_start_and_then_a_continuation_come_after_both_starts(monkeypatch):
    """From flat voltages, full steps diverge on this grid."""
    network = ciflow.load("case3012wp")
    wanted = ciflow.solve(network).voltage
    start = power_flow.named_start
    monkeypatch.setattr(power_flow, "named_start", lambda n, w, _: start(n, w, "flat"))
    result = ciflow.solve(network)
    assert (result.start, result.damped) == ("dc", False)
    monkeypatch.setattr(power_flow, "pandapowers_start", lambda n, w: start(n, w, "flat"))
    result = ciflow.solve(network)
    assert (result.start, result.damped) == ("continuation", True)
    np.testing.assert_allclose(result.voltage, wanted, atol=1e-7)


def test_continuation_from_no_load_comes_last(monkeypatch):
    wanted = ciflow.solve("case300").voltage
    wild = np.exp(3j * np.random.default_rng(0).normal(size=300))
    for name in ("named_start", "pandapowers_start"):
        monkeypatch.setattr(power_flow, name, lambda n, *_: power_flow.at_set_points(n, wild * 1))
    result = ciflow.solve("case300")
    assert result.start == "continuation"
    np.testing.assert_allclose(result.voltage, wanted, atol=1e-7)


def test_auto_solves_what_pandapowers_default_start_solves():
    net = built_in.case145()
    pp.runpp(net)
    pp.create_sgens(net, net.gen.bus, net.res_gen.p_mw.values, net.res_gen.q_mvar.values)
    net.gen["in_service"] = False
    pp.runpp(net)
    wanted = net.res_bus.vm_pu.copy()
    pp.runpp(net, algorithm="ci_nr")
    np.testing.assert_allclose(net.res_bus.vm_pu, wanted, atol=1e-6)


def test_whole_turns_between_parallel_windings_do_not_mislead_the_estimate():
    branches = [
        (1, 2, 0, 0.1, 0, 1, 330),
        (1, 3, 0, 0.1, 0, 1, -30),
        (2, 3, 0, 0.1),
        (4, 3, 0, 0.1, 0, 1, 150),
    ]
    result = ciflow.solve(make_case([0, 0.5, 0.5, 0.1], [(1, 0, 1)], branches), start="estimate")
    assert result.iterations <= 3
    assert result.bus.va_degree.tolist() == pytest.approx([0, 27, 27, 176], abs=1)


def test_rounding_sets_a_floor_but_hides_no_mismatch():
    def joined(x):
        return make_case([0, 0.3, 0.5 + 0.1j], [(1, 0, 1.03)], [(1, 2, 0.01, 0.1), (2, 3, 0, x)])

    result = ciflow.solve(joined(1e-10))
    assert result.mismatch_history[-1] > 1e-8
    np.testing.assert_allclose(
        result.voltage, voltage_of(pypower_solution(joined(1e-6), PF_TOL=1e-8)), atol=1e-5
    )
    with pytest.raises(ciflow.ConvergenceError, match=r"branch 1 .*too small"):
        ciflow.solve(joined(1e-16))
