"""Options that a net has stored, on every route."""

import re
import warnings

import numpy as np
import pandapower as pp
import pytest

import ciflow
from ciflow.adapters.pandapower.stored_controls import restored
from tests import built_in
from tests.nets import assert_agrees, ring, solved


def test_user_pf_options_choose_the_algorithm():
    net = ring()
    pp.set_user_pf_options(net, algorithm="rect_nr", tolerance_mva=1e-3, trafo_model="pi")
    pp.runpp(net)
    assert (net._options["algorithm"], net._options["tolerance_mva"]) == ("rect_nr", 1e-3)
    pp.runpp(net, algorithm="bfsw")
    assert net._options["algorithm"] == "bfsw"


def test_solve_warns_of_stored_options_that_it_was_not_given():
    net = ring()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(ciflow.CaseWarning, match="pass q_limits=True"):
        ciflow.solve(net)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ciflow.CaseWarning)
        ciflow.solve(net, q_limits=True)


def test_the_advice_to_use_nr_works_with_the_algorithm_stored():
    net = ring()
    pp.set_user_pf_options(net, algorithm="ci_nr")
    with pytest.raises(NotImplementedError) as caught:
        pp.runpp(net, algorithm="nr", lightsim2grid=True)
    eval(re.search(r"call (pp\..*\))", str(caught.value))[1])
    pp.runpp(net, algorithm="nr")
    assert net._options["algorithm"] == "nr"


@pytest.mark.parametrize("options", [{"enforce_q_lims": "True"}, {"max_iteration": np.inf}])
def test_odd_values_of_options_that_nr_accepts(options):
    assert_agrees(built_in.case9(), **options)


@pytest.mark.parametrize("stored", [{"delta": 10.0}, {"q_lim_default": 20.0}])
def test_stored_options_without_a_keyword_act_on_every_route(stored):
    net = built_in.case118()
    net.gen.loc[::3, ["min_q_mvar", "max_q_mvar"]] = np.nan
    plain = solved(net, "ci_nr", enforce_q_lims=True).res_gen.q_mvar
    pp.set_user_pf_options(net, **stored)
    q_mvar = assert_agrees(net, enforce_q_lims=True).res_gen.q_mvar
    assert (q_mvar - plain).abs().max() > 1
    np.testing.assert_allclose(
        ciflow.solve(net, q_limits=True).gen.q_mvar["gen"], q_mvar, atol=1e-4
    )


@pytest.mark.parametrize("route", [ciflow.solve, ciflow.solve_contingencies, ciflow.trace_pv_curve])
def test_no_route_drops_a_stored_option_in_silence(route):
    net = built_in.case14()
    for name, value in (
        ("controls", [ciflow.PhaseShifter(0, p_mw=30)]),
        ("release_q_limits", True),
        ("distributed_slack", True),
    ):
        pp.set_user_pf_options(net, overwrite=True, **{name: value})
        with pytest.warns(ciflow.CaseWarning, match=f"ask for {name}, which is off here"):
            route(net)
    pp.set_user_pf_options(net, overwrite=True, tdpf=True)
    with pytest.raises(ciflow.CaseError, match="needs the column tdpf"):
        route(net)


def test_a_net_from_json_solves_with_its_stored_controls():
    net = built_in.case14()
    pp.set_user_pf_options(net, algorithm="ci_nr", controls=[ciflow.TapChanger(1, vm_pu=1.05)])
    again = pp.from_json_string(pp.to_json(net))
    pp.runpp(net)
    pp.runpp(again)
    assert len(again.res_control) == 1
    np.testing.assert_allclose(again.res_bus, net.res_bus, atol=1e-8)


def test_every_control_goes_through_json_as_plain_data():
    end = ciflow.Converter(1, valve_kv=100, commutation_ohm=5)
    controls = [
        ciflow.AreaInterchange([0, 1], p_mw=5, area=[1, 2]),
        ciflow.HvdcLink(end, end, resistance_ohm=1, p_mw=np.float32(10)),
        ciflow.LineFlow([("gen", 0)], p_mw=5, branch=("line", np.int64(2))),
        ciflow.PhaseShifter(0, p_mw=30, max_degree=20),
        ciflow.RemoteVoltage([0, 1], bus=3, vm_pu=1.0, shares=(1, 2)),
        ciflow.SwitchedShunt(2, vm_pu=1.0, levels_mvar=[0, 5]),
        ciflow.TapChanger(0, vm_pu=1.0, discrete=True),
        ciflow.VoltVar(np.arange(2), vm_pu=[0.9, 1.1], q_pu=[0.3, -0.3]),
        ciflow.VoltWatt(("storage", 0), vm_pu=[1.0, 1.1], p_pu=[1, 0]),
    ]
    net = ring()
    pp.set_user_pf_options(net, controls=controls)
    text = pp.to_json(net)
    assert "ciflow." not in text  # No module to import.
    stored = pp.from_json_string(text).user_pf_options["controls"]
    assert {type(each) for each in stored} == {dict}
    assert list(map(restored, stored)) == controls


@pytest.mark.parametrize("name", ["Later", "TapChanger"])
def test_a_stored_control_that_cannot_be_read_is_named(name):
    net = ring()
    pp.set_user_pf_options(net, algorithm="ci_nr", controls=[{"ciflow_control": name, "x": 1}])
    with pytest.raises(ciflow.CaseError, match=name):
        pp.runpp(net)
