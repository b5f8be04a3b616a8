"""Controls in a time series and in outages."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.studies import study as chunking
from tests import built_in
from tests.adapters.api.test_batches import (
    OPTIONS,
    assert_row_is_a_solve,
    at_step,
    profiles_for,
    without,
)
from tests.grids import case, random_case, seeds

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")


def tapped_case(seed):
    """With two branches that end at different load buses."""
    data = random_case(seed, 14)
    data["branch"][:, 5] = 50
    ends = data["branch"][:13, 1]
    return data, np.flatnonzero(~np.isin(ends, data["gen"][:, 0]))[-2:].tolist()


@pytest.mark.slow
@settings(max_examples=20)
@given(seeds, OPTIONS, st.sampled_from([0.0, 0.004]), st.sampled_from([0.97, 0.9]))
def test_each_step_is_a_solve_from_the_taps_of_the_step_before(seed, options, deadband, lowest):
    data, branches = tapped_case(seed)
    limits = {"deadband": deadband, "min_ratio": lowest, "max_ratio": 1.025}
    taps = [ciflow.TapChanger(k, vm_pu=1.01, discrete=True, **limits) for k in branches]
    profiles = profiles_for(data, 12, 0.9)
    profiles["load_q"] = profiles["load_q"] + 3 * np.sin(np.arange(12))[:, None]
    profiles["load_p"][5] *= 1e4
    result = ciflow.solve_series(data, controls=taps, **profiles, **options)
    assert not result.converged[5]
    for step, ratios in enumerate(result.controls["setting"].to_numpy()):
        changed = at_step(data, profiles, step)
        assert_row_is_a_solve(result, step, changed, controls=taps, **options)
        if result.converged[step]:
            wanted = ciflow.solve(changed, controls=taps, **options).controls
            for name in ("setting", "value", "at_limit"):
                got = result.controls[name].iloc[step].astype(float)
                np.testing.assert_allclose(got, wanted[name], atol=1e-7)
            data["branch"][branches, 8] = ratios


@settings(max_examples=8)
@given(seeds, OPTIONS)
def test_rows_with_continuous_controls_are_separate_solves(seed, options):
    data, (branch, _) = tapped_case(seed)
    options = {"controls": [ciflow.TapChanger(branch, vm_pu=1.0, deadband=0.002)], **options}
    profiles, others = profiles_for(data, 4), [13, 15, 17]
    series = ciflow.solve_series(data, workers=2, **profiles, **options)
    outages = ciflow.solve_contingencies(data, branches=[*others, branch], **options)
    for step in range(4):
        assert_row_is_a_solve(series, step, at_step(data, profiles, step), **options)
    for row, k in enumerate(others):
        idle = outages.converged[row] and np.isnan(outages.controls["setting"].iloc[row, 0])
        assert_row_is_a_solve(
            outages, row, without(data, [k]), **options | ({"controls": []} if idle else {})
        )
    assert_row_is_a_solve(outages, 3, without(data, [branch]), **options | {"controls": []})


def test_an_outage_leaves_only_the_controls_idle_that_it_must():
    controls = [ciflow.PhaseShifter(0, p_mw=150), ciflow.TapChanger(8, vm_pu=1.05)]
    result = ciflow.solve_contingencies(case("case14"), branches=[3, 8, 1], controls=controls)
    assert result.converged.all()
    # Without branch 1, all power must pass the shifter.
    assert result.controls["setting"].isna().to_numpy().tolist() == [[0, 0], [0, 1], [1, 0]]
    assert result.controls["value"].loc["branch 3"].tolist() == pytest.approx([150, 1.05])
    with pytest.raises(ciflow.CaseError, match="no branch 99"):
        ciflow.solve_contingencies("case14", controls=[ciflow.TapChanger(99, vm_pu=1)])
    assert ciflow.solve_contingencies("case14").controls.shape == (20, 0)


def test_a_nets_taps_stay_in_their_bands_whatever_the_workers_and_chunks(monkeypatch):
    net = built_in.mv_oberrhein()
    taps = [ciflow.TapChanger(k, vm_pu=1.0, deadband=0.01, discrete=True) for k in net.trafo.index]
    load_q = np.outer(1 + 3 * np.sin(np.arange(72) * np.pi / 12), net.load.q_mvar)
    wanted = ciflow.solve_series(net, load_q=load_q, controls=taps)
    table = wanted.controls
    assert (abs(table["value"] - 1) <= 0.01).all(axis=None)
    assert 6 < (table["tap_pos"].diff().abs() > 0).sum().min() < 40
    net.trafo["tap_pos"], net.load["q_mvar"] = table["tap_pos"].iloc[30].to_numpy(), load_q[30]
    pp.runpp(net, lightsim2grid=False)
    np.testing.assert_allclose(abs(wanted.voltage[30]), net.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(wanted.s_from_mva[30, -2:].imag, net.res_trafo.q_hv_mvar, atol=1e-5)
    monkeypatch.setattr(chunking, "_MOST_VOLTAGES", 1)
    chunks = ciflow.stream_series(built_in.mv_oberrhein(), load_q=load_q, controls=taps, workers=2)
    np.testing.assert_array_equal(np.vstack([chunk.voltage for chunk in chunks]), wanted.voltage)


@settings(max_examples=8)
@given(seeds, OPTIONS)
def test_a_switched_shunt_carries_its_level_from_step_to_step(seed, options):
    data, (branch, _) = tapped_case(seed)
    bus, level, levels = data["branch"][branch, 1], 0.0, np.arange(-40, 41, 5)
    row = data["bus"][:, 0] == bus

    def bank():
        settings = {"levels_mvar": levels, "initial_mvar": level, "deadband": 0.003}
        return [ciflow.SwitchedShunt(int(bus), vm_pu=1.01, **settings)]

    profiles = profiles_for(data, 6, 0.9)
    profiles["load_q"] = profiles["load_q"] + 3 * np.sin(np.arange(6))[:, None]
    result = ciflow.solve_series(data, controls=bank(), **profiles, **options)
    for step, (setting,) in enumerate(result.controls["setting"].to_numpy()):
        changed = at_step(data, profiles, step)
        assert_row_is_a_solve(result, step, changed, controls=bank(), **options)
        if result.converged[step]:
            data["bus"][row, 5] += setting - level
            level = setting
