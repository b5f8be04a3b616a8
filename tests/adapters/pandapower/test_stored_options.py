"""Options that a net has stored, on every route."""

import re
import warnings

import numpy as np
import pandapower as pp
import pytest

import ciflow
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
