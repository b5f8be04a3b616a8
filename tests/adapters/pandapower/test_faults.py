"""Faults that users report of other solvers."""

import numpy as np
import pandapower as pp
import pytest

import ciflow
from tests import built_in
from tests.grids import BOTH
from tests.nets import add_line, assert_agrees, imbalance_mva, ring, solved

pytestmark = pytest.mark.parametrize("algorithm", BOTH)


def test_a_failed_solve_inside_the_limit_loop_is_a_failure(algorithm):
    net = ring(load_mw=110)
    pp.create_gen(net, 2, 0, 1.02, min_q_mvar=-5, max_q_mvar=5)
    net.load.loc[1, "q_mvar"] = 400.0
    assert solved(net, algorithm).converged
    with pytest.raises(pp.LoadflowNotConverged, match="with Q limits on"):
        pp.runpp(net, algorithm=algorithm, enforce_q_lims=True)
    assert not net.converged


@pytest.mark.parametrize("per_load_zip", [False, True])
def test_a_limited_unit_does_not_scale_with_a_zip_load(algorithm, per_load_zip):
    net = ring(load_mw=40)
    net.load.loc[1, ["const_z_p_percent", "const_z_q_percent"]] = 100.0
    pp.create_gen(net, 2, 30, 1.03, min_q_mvar=-8, max_q_mvar=8)
    ours = solved(net, algorithm, enforce_q_lims=True, per_load_zip=per_load_zip)
    assert ours.res_gen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([30, 8])
    assert ours.res_bus.vm_pu[2] < 1
    assert imbalance_mva(ours) < 1e-6


@pytest.mark.parametrize(
    "ranges",
    [
        [(-0.5, 0.5), (-200, 200)],
        [(-0.5, 0.5), (np.nan, np.nan)],
        [(-0.5, 0.5), (-np.inf, np.inf)],
        [(np.nan, 2), (-5, np.nan)],
        [(np.nan, 2), (np.nan, np.nan)],
    ],
)
def test_unequal_units_on_one_bus_hold_it_and_share_sensibly(algorithm, ranges):
    net = ring(load_mw=20)
    for low, high in ranges:
        pp.create_gen(net, 2, 5, 1.02, min_q_mvar=low, max_q_mvar=high)
    ours = solved(net, algorithm, enforce_q_lims=True)
    q = ours.res_gen.q_mvar
    assert ours.res_bus.vm_pu[2] == pytest.approx(1.02)
    assert not ((q < net.gen.min_q_mvar) | (q > net.gen.max_q_mvar)).any()
    assert q.abs().sum() < 2 * q.sum()
    assert imbalance_mva(ours) < 1e-5


def test_distributed_slack_with_q_limits_nan_weights_and_two_islands(algorithm):
    net = ring(load_mw=20)
    pp.create_gen(net, 2, 10, 1.02, min_q_mvar=-3, max_q_mvar=3, slack_weight=3)
    pp.create_gen(net, 3, 7, 1.0, slack_weight=np.nan)
    first, second = pp.create_buses(net, 2, 110)
    add_line(net, first, second)
    pp.create_ext_grid(net, first, slack_weight=1)
    pp.create_gen(net, second, 2, slack_weight=1)
    pp.create_load(net, second, 12)
    ours = solved(net, algorithm, distributed_slack=True, enforce_q_lims=True)
    extra, slack = ours.res_gen.p_mw - net.gen.p_mw, ours.res_ext_grid.p_mw
    assert extra.tolist() == pytest.approx([3 * slack[0], 0, slack[1]])
    assert ours.res_gen.q_mvar[0] == pytest.approx(3)
    assert imbalance_mva(ours) < 1e-6


def test_xwards_that_share_the_slack_balance(algorithm):
    net = ring()
    for bus, weight in ((1, 1.0), (3, 2.0)):
        pp.create_xward(net, bus, 2, 1, 0, 0, 0, 30, 1.01, slack_weight=weight)
    pp.create_sgen(net, 1, 4)
    ours = solved(net, algorithm, distributed_slack=True)
    assert (2 - ours.res_xward.p_mw).tolist() == pytest.approx(
        ours.res_ext_grid.p_mw[0] * np.array([1, 2])
    )
    assert imbalance_mva(ours) < 1e-6


@pytest.mark.parametrize("only_v_results", [False, True])
def test_a_diverged_recycled_step_spoils_no_other(algorithm, only_v_results):
    options = {
        "recycle": {"bus_pq": True, "gen": False, "trafo": False},
        "only_v_results": only_v_results,
    }
    net = solved(ring(), algorithm, **options)
    net.load.p_mw = 1e4
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, algorithm=algorithm, **options)
    assert not net.converged
    assert net.res_bus.vm_pu.isna().all()
    net.load.p_mw = 15.0
    pp.runpp(net, algorithm=algorithm, **options)
    np.testing.assert_allclose(net._ppc["bus"][:, 7], solved(net, "nr").res_bus.vm_pu, atol=1e-8)


def test_a_constant_current_load_behind_a_150_degree_winding(algorithm):
    net = built_in.empty()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_transformer(net, 0, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.3, 0.1, const_i_p_percent=100, const_i_q_percent=100)
    ours = assert_agrees(net, algorithm)
    vm = ours.res_bus.vm_pu[1]
    assert ours.res_bus.va_degree[1] < -150
    assert vm < 1
    assert ours.res_trafo.loc[0, ["p_lv_mw", "q_lv_mvar"]].tolist() == pytest.approx(
        [-0.3 * vm, -0.1 * vm]
    )


def test_limited_units_are_released_on_request(algorithm):
    net = built_in.case118()
    net.gen.max_q_mvar *= 0.5
    net.gen.min_q_mvar *= 0.2

    def wrong_side(res):
        above = np.isclose(res.q_mvar, net.gen.max_q_mvar) & (res.vm_pu > net.gen.vm_pu + 1e-7)
        return above | (
            np.isclose(res.q_mvar, net.gen.min_q_mvar) & (res.vm_pu < net.gen.vm_pu - 1e-7)
        )

    assert wrong_side(assert_agrees(net, algorithm, enforce_q_lims=True).res_gen).any()
    res = solved(net, algorithm, enforce_q_lims=True, release_q_limits=True).res_gen
    assert not wrong_side(res).any()
    assert res.q_mvar.between(net.gen.min_q_mvar - 1e-5, net.gen.max_q_mvar + 1e-5).all()
    at_limit = np.isclose(res.q_mvar, net.gen.max_q_mvar) | np.isclose(
        res.q_mvar, net.gen.min_q_mvar
    )
    assert (at_limit | np.isclose(res.vm_pu, net.gen.vm_pu, 0, 1e-8)).all()
    result = ciflow.solve(net, algorithm=algorithm, release_q_limits=True)
    np.testing.assert_allclose(result.gen.q_mvar["gen"], res.q_mvar, atol=1e-5)
