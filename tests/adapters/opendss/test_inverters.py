"""Inverters' curves, batteries and the script's state, beside OpenDSS, live."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.multiphase.newton import FeederNewton
from ciflow.sparse.pivoting import to_scipy
from tests.der_feeders import TIGHT, der_script, unfollowed_script
from tests.feeders import SMALL, is_balanced, opendss, saved, solves, worst_pu
from tests.grids import seeds

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
SUNNY = (
    SMALL.replace("New RegControl", "! ")
    + "new xycurve.var npts=4 xarray=[.5 .99 1.02 1.5] yarray=[.4 .4 -.4 -.4]\n"
    + "new pvsystem.p bus1=end pmpp=2000 kva=2100 kv=12.47\n"
)
VOLT_VAR = f"new invcontrol.v mode=voltvar vvc_curve1=var refreactivepower=varmax {TIGHT}\n"


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds, st.booleans())
def test_random_scripts_with_inverters_batteries_and_commands(folder, seed, timed):
    script = der_script(seed, timed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        feeder = ciflow.load(saved(folder, script + "set number=10" * timed))
        snapshot = ciflow.solve(feeder)
        rows = ciflow.solve_series(feeder).voltage if timed else [snapshot.voltage]
    assume(not any("1 kW" in str(each.message) or "hunt" in str(each.message) for each in said))
    assume(theirs := opendss(script, solve=False))
    for voltage in rows:
        assume(solves(theirs) and is_balanced(theirs))
        assert worst_pu(snapshot, theirs, voltage) < 3e-5


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds, st.booleans())
def test_random_scripts_with_timed_controls_and_meters_never_differ_silently(folder, seed, timed):
    script = unfollowed_script(seed, timed)
    path = saved(folder, script + "set number=5" * timed)
    if "action=allocate" in script or "action=reduce" in script:
        with pytest.raises(ciflow.CaseError, match="an energymeter's action"):
            ciflow.load(path)
        return
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        snapshot = ciflow.solve(feeder := ciflow.load(path))
        rows = ciflow.solve_series(feeder).voltage if timed else [snapshot.voltage]
    text = " ".join(str(each.message) for each in said)
    assert ("wait out their delays" in text) != script.endswith("static\n")
    if any(cause in text for cause in ("wait out", "acts together", "1 kW", "hunt")):
        return
    assume(theirs := opendss(script, solve=False))
    for voltage in rows:
        assume(solves(theirs) and is_balanced(theirs))
        assert worst_pu(snapshot, theirs, voltage) < 3e-5


@settings(max_examples=25)
@given(seeds)
def test_the_jacobian_with_curves_equals_finite_differences(folder, seed):
    script = der_script(seed, timed=False).replace("model=3", "model=1").replace("solve\n", "")
    feeder, rng = ciflow.load(saved(folder, script)), np.random.default_rng(seed)
    assume(feeder.inverters and not len(feeder.regularisation.row))
    newton = FeederNewton(feeder)
    newton.start(None)
    newton.voltage[:-1] *= rng.uniform(0.93, 1.1, feeder.size)
    newton.evaluate(0)
    newton.factorise()
    direction, point, ends = rng.normal(size=2 * feeder.size), newton.voltage.copy(), []
    jacobian = to_scipy(*newton.layout.pattern[:2], newton.lu.blocks)
    for step in (-1e-6, 1e-6):
        newton.voltage[:-1] = point[:-1] + step * direction.view(complex)
        newton.evaluate(0)
        ends.append(newton.mismatch[:-1].view(float).copy())
    allowed = 1e-6 + 1e-9 * abs(jacobian) @ np.abs(direction)
    assert (np.abs((ends[0] - ends[1]) / 2e-6 - jacobian @ direction) < allowed).all()


@pytest.mark.parametrize("width", [1e-2, 1e-4, 0])
def test_many_units_on_steep_curves_with_a_deadband(folder, width):
    places = [f"{bus}.{phase}" for bus in ("mid", "end") for phase in (1, 2, 3)] * 5
    units = (
        f"new pvsystem.p{k} bus1={at} phases=1 kv=7.2 pmpp=90 kva=200"
        for k, at in enumerate(places)
    )
    x, y = [1.0 - width, 1.0, 1.005, 1.005 + width], [1, 0, 0, -1]
    feeder = ciflow.load(saved(folder, SUNNY.replace("new pvsystem", "!") + "\n".join(units)))
    curve = ciflow.VoltVar([f"p{k}" for k in range(30)], vm_pu=x, q_pu=0.8 * np.array(y))
    result = ciflow.solve(feeder, controls=[curve])
    vm = result.node.vm_pu[places].to_numpy() * 12.47 / np.sqrt(3) / 7.2
    q = result.gen.q_mvar["pvsystem"].to_numpy() / 0.16
    assert np.ptp(q) > 0.1
    # Each is on its curve, to within the width that a step is given.
    assert (np.interp(vm + 2e-6, x, y) - 1e-6 < q).all()
    assert (q < np.interp(vm - 2e-6, x, y) + 1e-6).all()


def test_a_users_curve_is_an_invcontrol_and_a_profile_is_what_the_panels_have(folder):
    theirs = opendss(SUNNY.replace("kv=12.47\n", "kv=12.47 irradiance=.5\n") + VOLT_VAR)
    dark = SUNNY.replace("kv=12.47\n", "kv=12.47 irradiance=0\n")
    curve = ciflow.VoltVar("p", vm_pu=[0.99, 1.02], q_pu=[0.4, -0.4])
    for script, controls in ((dark + VOLT_VAR, []), (dark, [curve])):
        feeder = pickle.loads(pickle.dumps(ciflow.load(saved(folder, script))))
        result = ciflow.Solver(feeder).solve(sgen_p=[1.0], controls=controls)
        assert worst_pu(result, theirs) < 1e-6
        series = ciflow.solve_series(
            feeder, sgen_p=np.linspace(0, 1, 20)[:, None], controls=controls
        )
        np.testing.assert_allclose(series.voltage[-1], result.voltage, atol=1e-8)
        np.testing.assert_allclose(
            series.table("gen", "q_mvar").iloc[-1], result.gen.q_mvar, atol=1e-6
        )


def test_a_batterys_charge_is_in_the_table(folder):
    battery = (
        "new storage.b bus1=end kwrated=500 kva=500 kwhrated=2000 %stored=90 state=discharging"
    )
    script = f"{SMALL}{battery}\nset mode=daily number=1\n"
    feeder, theirs = (
        ciflow.load(saved(folder, script + "set number=5")),
        opendss(script, solve=False),
    )
    assert ciflow.solve(feeder).gen.soc_percent["storage", "b"] == pytest.approx(90)
    for percent in ciflow.solve_series(feeder).table("gen", "soc_percent")["storage", "b"]:
        assert solves(theirs)
        theirs.ActiveCircuit.Storages.Name = "b"
        assert percent == pytest.approx(100 * theirs.ActiveCircuit.Storages.puSOC)
    assert percent == pytest.approx(20)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("invcontrol.v.mode=dynamicreaccurr", "has the mode dynamicreaccurr"),
        ("invcontrol.v.combimode=vv_drc", "has the mode vv_drc"),
        ("invcontrol.v.mode=voltwatt", "has no voltwatt_curve"),
        ("pvsystem.p.pfpriority=yes", "no one settled state"),
        ("invcontrol.v.monbus=[far.1] monbusesvbase=[7200]", "monitors far.1, which is no node"),
        (VOLT_VAR.replace(".v ", ".w "), r"controls pvsystem\.p, as invcontrol\.v does"),
    ],
)
def test_an_invcontrol_that_cannot_be_followed_is_refused_by_name(folder, more, message):
    with pytest.raises(ciflow.CaseError, match=rf"line \d+: invcontrol\.[vw] .*{message}"):
        ciflow.load(saved(folder, SUNNY + VOLT_VAR + more))
