import numpy as np
import pytest
from hypothesis import given
from pypower.api import bustypes, ext2int, fdpf, makeB, makeSbus, makeYbus, ppoption

import ciflow
from ciflow.adapters.api.sources import pypower_cases
from tests.grids import NEWTONS, QUIET, case, cases, make_case, pypower_solution, voltage_of


def assert_same_as(result, wanted, atol=1e-4):
    np.testing.assert_allclose(result.voltage, voltage_of(wanted), atol=1e-7)
    np.testing.assert_allclose(result.gen[["p_mw", "q_mvar"]], wanted["gen"][:, 1:3], atol=atol)
    flows = result.branch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows, wanted["branch"][:, 13:17], atol=atol)


@given(cases)
def test_every_method_equals_pypower_on_random_grids(data):
    wanted = pypower_solution(data)
    for algorithm in (*NEWTONS, "fd_xb", "fd_bx", "gauss_seidel"):
        assert_same_as(ciflow.solve(data, algorithm=algorithm, tolerance=1e-10), wanted)
    wanted = pypower_solution(data, PF_DC=True)
    wanted["gen"][:, 2] = 0
    assert_same_as(ciflow.solve(data, algorithm="dc"), wanted)


@given(cases)
def test_every_ac_method_finds_the_same_q_limits(data):
    wanted = ciflow.solve(data, release_q_limits=True)
    assert (wanted.gen.q_mvar <= data["gen"][:, 3] + 1e-5).all()
    assert (wanted.gen.q_mvar >= data["gen"][:, 4] - 1e-5).all()
    for algorithm in ("rect_nr", "fd_bx", "gauss_seidel"):
        result = ciflow.solve(data, algorithm=algorithm, release_q_limits=True, tolerance=1e-10)
        np.testing.assert_allclose(result.voltage, wanted.voltage, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in pypower_cases() if name != "case9target"])
@pytest.mark.parametrize(("algorithm", "number"), [("fd_xb", 2), ("fd_bx", 3)])
def test_fast_decoupled_takes_pypowers_iteration_counts(name, algorithm, number):
    data = case(name)
    result = ciflow.solve(data, algorithm=algorithm, start="stored", keep_iterates=True)
    inner = ext2int(data)
    tables = inner["baseMVA"], inner["bus"]
    y, s = makeYbus(*tables, inner["branch"])[0], makeSbus(*tables, inner["gen"])
    matrices, kinds = makeB(*tables, inner["branch"], number), bustypes(inner["bus"], inner["gen"])
    _, converged, count = fdpf(
        y, s, result.iterates[0], *matrices, *kinds, ppoption(QUIET, PF_TOL=1e-8)
    )
    assert converged
    assert abs(result.iterations - count) <= 1


def test_acceleration_shortens_gauss_seidel():
    plain, fast = (
        ciflow.solve("case30", algorithm="gauss_seidel", acceleration=a) for a in (1, 1.6)
    )
    assert fast.iterations < plain.iterations / 2
    np.testing.assert_allclose(fast.voltage, plain.voltage, atol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "options", "named"),
    [
        ("fd_xb", {"distributed_slack": True}, "distributed slack"),
        ("gauss_seidel", {"controls": [ciflow.TapChanger(7, vm_pu=1.05)]}, "TapChanger"),
        ("dc", {"q_limits": True}, "Q limits"),
    ],
)
def test_a_method_refuses_by_name_what_it_cannot_do(algorithm, options, named):
    with pytest.raises(NotImplementedError, match=f"{algorithm} cannot solve with {named}"):
        ciflow.solve("case14", algorithm=algorithm, **options)


@pytest.mark.parametrize("algorithm", ["fd_xb", "fd_bx", "dc"])
def test_methods_that_divide_by_the_reactance_name_a_branch_without(algorithm):
    data = make_case([0, 0.1], [(1, 0, 1)], [(1, 2, 0.1, 0)])
    assert abs(ciflow.solve(data).voltage[1]) == pytest.approx(0.5 + 0.24**0.5)
    with pytest.raises(ciflow.CaseError, match=r"branch 0 .* no reactance"):
        ciflow.solve(data, algorithm=algorithm)


@given(cases)
def test_distributed_slack_is_a_plain_flow_of_its_own_dispatch(data):
    weights = np.arange(len(data["gen"]), 0, -1.0)
    for algorithm in NEWTONS:
        result = ciflow.solve(data, algorithm=algorithm, distributed_slack=weights)
        extra = (result.gen.p_mw - data["gen"][:, 1]) / weights
        assert np.ptp(extra) < 1e-5
    data["gen"][:, 1] = result.gen.p_mw
    assert_same_as(result, pypower_solution(data))


def test_distributed_slack_goes_on_when_q_limits_move_the_slack():
    data = case("case14")
    result = ciflow.solve(data, distributed_slack=True, q_limits=True)
    assert result.gen.q_limit[0] == -1
    assert result.bus.va_degree[1] == pytest.approx(0, abs=1e-12)
    assert np.ptp((result.gen.p_mw - data["gen"][:, 1]) / data["gen"][:, 8]) < 1e-8
    assert result.gen.p_mw.sum() == pytest.approx(data["bus"][:, 2].sum() + result.losses_mw)


@pytest.mark.filterwarnings("ignore:no slack supplies")
@pytest.mark.parametrize("outage", [None, 7, 12])  # Without branch 12, a bus is cut off.
def test_a_dc_flow_with_a_distributed_slack_is_pypowers_after_a_redispatch(outage):
    data = case("case30")
    data["bus"][3, 4], weights = 7.0, np.arange(len(data["gen"]), 0, -1.0)
    result = ciflow.Solver(data, algorithm="dc").solve(distributed_slack=weights, outage=outage)
    imbalance = data["bus"][:, [2, 4]].sum() - data["gen"][:, 1].sum()
    data["gen"][:, 1] += imbalance * weights / weights.sum()
    np.testing.assert_allclose(result.gen.p_mw, data["gen"][:, 1], atol=1e-9)
    data["branch"][[] if outage is None else outage, 10] = 0
    data["bus"][10, 1] = 4 if outage == 12 else 1
    wanted = pypower_solution(data, PF_DC=True)
    np.testing.assert_allclose(result.branch.p_from_mw, wanted["branch"][:, 13], atol=1e-9)


def test_a_dc_flow_shares_each_islands_imbalance_among_its_own_generators():
    units = [(1, 0, 1.0), (2, 0, 1.0), (3, 0, 1.0), (4, 0, 1.0)]
    data = make_case([0, 0.3, 0.8, 0], units, [(1, 2, 0.0, 0.1), (3, 4, 0.0, 0.1)])
    data["bus"][2:, 1] = 3  # The second island has two slacks.
    options = {"algorithm": "dc", "distributed_slack": [1, 2, 1, 3]}
    result = ciflow.solve(data, **options)
    np.testing.assert_allclose(result.gen.p_mw / data["baseMVA"], [0.1, 0.2, 0.2, 0.6])
    ptdf = ciflow.sensitivities(data, to="bus_p", **options)
    np.testing.assert_allclose(ptdf, [[2 / 3, -1 / 3, 0, 0], [0, 0, 3 / 4, -1 / 4]], atol=1e-12)
