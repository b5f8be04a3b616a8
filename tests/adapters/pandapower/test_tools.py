"""What pandapower's other tools, and its files, make of a net that ciflow has solved."""

import copy
import pickle
import warnings

import numpy as np
import pandapower as pp
import pytest
from pandapower.estimation import estimate
from pandapower.grid_equivalents import get_equivalent

import ciflow
from tests import built_in
from tests.nets import assert_agrees, assert_same_results, random_net, ring, solved


def test_grid_equivalents_work_with_the_algorithm_as_a_user_option():
    net = solved(built_in.case9(), "nr")
    wanted = get_equivalent(net, "ward", [4, 8], [0])
    pp.set_user_pf_options(net, algorithm="ci_nr")
    np.testing.assert_allclose(
        get_equivalent(net, "ward", [4, 8], [0]).res_bus, wanted.res_bus, atol=1e-5
    )


def test_internal_variables_are_pandapowers():
    net = random_net(3)
    options = {"voltage_depend_loads": False, "tolerance_mva": 1e-11}
    ours, theirs = (solved(net, a, **options)._ppc["internal"] for a in ("ci_nr", "nr"))
    assert "J" in ours
    assert "J" not in dict.keys(ours)  # Not made until it is read.
    for name in ("V", "pv", "pq", "ref", "ref_gens", "baseMVA"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-8)
    for name in ("Ybus", "Yf", "Yt"):
        np.testing.assert_allclose(ours.get(name).toarray(), theirs[name].toarray(), atol=1e-9)
    # pandapower keeps the Jacobian of its last iterate but one.
    np.testing.assert_allclose(
        ours["J"].toarray(), theirs["J"].toarray(), atol=1e-5 * abs(ours["J"]).max()
    )
    np.testing.assert_allclose(ours["branch"][:, :17], theirs["branch"][:, :17], atol=1e-6)


def test_a_solved_net_can_be_saved_and_copied():
    net = solved(random_net(1), "ci_nr")
    assert b"ciflow" not in pickle.dumps(net)
    for other in (
        copy.deepcopy(net),
        pickle.loads(pickle.dumps(net)),
        pp.from_json_string(pp.to_json(net)),
    ):
        assert_same_results(other, net)
        pp.runpp(other, algorithm="ci_nr", init="results")
        assert other._ppc["iterations"] <= 1
    assert (copy.deepcopy(net)._ppc["internal"]["J"] != net._ppc["internal"]["J"]).nnz == 0


def test_a_net_solved_with_controls_pickles_without_ciflow_and_copies_with_them():
    net = solved(built_in.case14(), "ci_nr", controls=[ciflow.TapChanger(1, vm_pu=1.02)])
    recycle = {"bus_pq": True, "gen": False, "trafo": False}
    assert b"ciflow" not in pickle.dumps(net)
    assert len(solved(net, "ci_nr", recycle=recycle).res_control) == 1
    with pytest.raises(ciflow.CaseError, match="only the name of the control 'TapChanger"):
        pp.runpp(pickle.loads(pickle.dumps(net)), recycle=recycle)


@pytest.mark.parametrize(
    ("kind", "name", "boundary"), [("rei", "case9", [3, 8]), ("xward", "case30", [8, 9, 11, 27])]
)
def test_equivalents_are_built_and_solved_without_a_warning(kind, name, boundary):
    net = getattr(built_in, name)()
    pp.set_user_pf_options(net, algorithm="ci_nr")
    pp.runpp(net)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ciflow.CaseWarning)
        reduced = get_equivalent(net, kind, boundary, [0])
        pp.runpp(reduced, algorithm="ci_nr")
    assert (reduced.res_bus.vm_pu - net.res_bus.vm_pu)[[0, *boundary]].abs().max() < 1e-6


@pytest.mark.skipif(
    pp.__version__ < "3.5" and not hasattr(np, "in1d"), reason="its estimator needs an older numpy"
)
def test_state_estimation_and_station_control_after_a_solve():
    net = solved(ring(), "ci_nr")
    for bus, res in net.res_bus.iterrows():
        for kind, value in (("v", res.vm_pu), ("p", res.p_mw), ("q", res.q_mvar)):
            pp.create_measurement(net, kind, "bus", value, 1e-3, bus)
    estimate(net, init="results")
    np.testing.assert_allclose(net.res_bus_est.vm_pu, net.res_bus.vm_pu, atol=1e-6)
    pp.create_sgen(net, 2, 1, 0.5)
    pp.control.BinarySearchControl(
        net,
        True,
        "sgen",
        "q_mvar",
        [0],
        [True],
        [1],
        "res_bus",
        "vm_pu",
        2,
        1.015,
        voltage_ctrl=True,
        bus_idx=2,
        tol=1e-7,
    )
    assert assert_agrees(net, run_control=True).res_bus.vm_pu[2] == pytest.approx(1.015, abs=1e-6)
