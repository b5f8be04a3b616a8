"""Temperature-dependent lines."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import ciflow
from tests.adapters.pandapower.test_random_nets import by_nr
from tests.dc_nets import dc_imbalance_mw, link, with_weather
from tests.full_nets import SOLVE_OPTIONS, full_net, options_of
from tests.grids import NEWTONS, seeds
from tests.nets import assert_agrees, assert_same_results, imbalance_mva, ring, solved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
TEMPERATURE = "temperature_degree_celsius"
OPTIONS = {
    "tdpf_delay_s": st.sampled_from([None, 0, 300.0]),
    "tdpf_update_r_theta": st.booleans(),
    "consider_line_temperature": st.booleans(),
}


def heated_ring(seed=0):
    net = with_weather(ring(load_mw=25), seed)
    net.line["tdpf"] = True
    return net


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, options_of(OPTIONS, SOLVE_OPTIONS), st.sampled_from(NEWTONS))
def test_random_nets_agree_with_nr_and_balance(seed, options, algorithm):
    net = full_net(seed, facts=False, plain_slack=options.get("distributed_slack"))
    net = with_weather(net, seed)
    net.sgen["reactive_capability_curve"] = False
    before = net.line.copy()
    ours, theirs = solved(net, algorithm, tdpf=True, **options), by_nr(net, tdpf=True, **options)
    pd.testing.assert_frame_equal(ours.line, before)
    # It is a rise over a loss, and so has no bound where the current is near 0.
    r_theta, is_loaded = "r_theta_kelvin_per_mw", theirs.res_line.i_ka > 1e-3
    np.testing.assert_allclose(*(n.res_line[r_theta][is_loaded] for n in (ours, theirs)), 1e-3)
    ours.res_line[r_theta] = theirs.res_line[r_theta]
    assert_same_results(ours, theirs)
    assert imbalance_mva(ours) < 1e-4


def test_blank_weather_takes_pandapowers_defaults():
    net = heated_ring()
    net.line = net.line.drop(columns=["wind_speed_m_per_s", "emissivity", "alpha", TEMPERATURE])
    net.line.loc[0, "solar_radiation_w_per_sq_m"], net.line.loc[1, "tdpf"] = np.nan, False
    assert_agrees(net, tdpf=True, tdpf_delay_s=60)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("tdpf", {}),
        ("conductor_outer_diameter_m", {}),
        ("mc_joule_per_m_k", {"tdpf_delay_s": 60}),
        ("r_theta_kelvin_per_mw", {"tdpf_update_r_theta": False}),
        ("wind_speed_m_per_s", {"tdpf_update_r_theta": False, "tdpf_delay_s": 60}),
    ],
)
def test_a_missing_column_is_named_in_an_error_of_nrs_type(column, options):
    net = heated_ring()
    del net.line[column]
    with pytest.raises(ciflow.CaseError, match=column) as caught:
        solved(net, "ci_nr", tdpf=True, **options)
    with pytest.raises((UserWarning, pp.LoadflowNotConverged)) as theirs:
        solved(net, "nr", tdpf=True, **options)
    assert isinstance(caught.value, theirs.type)


@pytest.mark.parametrize("stored", [False, True])
def test_every_route_finds_the_same_temperatures(stored):
    net, options = heated_ring(), {"tdpf": True, "tdpf_delay_s": 600}
    load_p, wanted = np.outer([1.0, 0.3, 1.5], net.load.p_mw), []
    for row in load_p[::-1]:
        net.load.p_mw = row
        wanted.insert(0, solved(net, "nr", **options).res_line)
    temperatures, loadings = (
        [each[c] for each in wanted] for c in (TEMPERATURE, "loading_percent")
    )
    if stored:
        pp.set_user_pf_options(net, **options, algorithm="ci_nr")
    options = {} if stored else options
    np.testing.assert_allclose(ciflow.solve(net, **options).branch[TEMPERATURE], temperatures[0])
    series = ciflow.solve_series(net, load_p=load_p, **options)
    np.testing.assert_allclose(series.temperature_degree_celsius, temperatures, 1e-6)
    np.testing.assert_allclose(series.loading_percent, loadings, 1e-6)
    ConstControl(net, "load", "p_mw", net.load.index, net.load.index, DFData(pd.DataFrame(load_p)))
    writer = OutputWriter(
        net, log_variables=[("res_line", TEMPERATURE), ("res_line", "loading_percent")]
    )
    run_timeseries(net, range(3), verbose=False, algorithm="ci_nr", **options)
    np.testing.assert_allclose(writer.output[f"res_line.{TEMPERATURE}"], temperatures, 1e-6)
    np.testing.assert_allclose(writer.output["res_line.loading_percent"], loadings, 1e-6)


def test_the_pv_curve_heats_the_lines():
    net = heated_ring()
    curve = ciflow.trace_pv_curve(ciflow.load(net, tdpf=True))
    net.load.scaling = curve.scale[1]
    np.testing.assert_allclose(curve.voltage[1], ciflow.solve(net, tdpf=True).voltage, atol=1e-7)


def test_a_dc_line_heats_as_an_ac_line_with_its_current_does():
    net = with_weather(link(), 0)
    net.line_dc["tdpf"], net.line_dc["r_theta_kelvin_per_mw"] = True, 2000.0
    net = solved(net, "ci_nr", tdpf=True, tdpf_update_r_theta=False)
    res = net.res_line_dc.loc[0]
    assert res[TEMPERATURE] == pytest.approx(35 + 2000 * res.pl_mw)
    assert res.r_ohm_per_km == pytest.approx(0.05 * (1 + 0.00403 * (res[TEMPERATURE] - 20)))
    assert dc_imbalance_mw(net) < 1e-6


def test_what_tdpf_cannot_go_with():
    with pytest.raises(ciflow.CaseError, match=r"line 0 .* is a line under TDPF"):
        ciflow.solve(heated_ring(), tdpf=True, controls=[ciflow.PhaseShifter(("line", 0), p_mw=1)])
    with pytest.raises(NotImplementedError, match="cannot solve with tdpf"):
        solved(heated_ring(), "fd_xb", tdpf=True)
    with pytest.raises(ciflow.CaseError, match="tdpf is for loading a pandapower net"):
        ciflow.solve("case9", tdpf=True)
