"""Feeders beside OpenDSS, live."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.multiphase.newton import FeederNewton
from tests.feeders import SMALL, opendss, random_feeder, saved, solves, worst_pu
from tests.grids import seeds

pytestmark = pytest.mark.filterwarnings("ignore:the script sets mode", "ignore:.*controls hunt")
DAY = "set mode={} stepsize=30m number={} controlmode=static\n"


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds, st.booleans())
def test_random_feeders(folder, seed, controls):
    script = random_feeder(seed, controls)
    assume(theirs := opendss(script))
    result, circuit = ciflow.solve(saved(folder, script)), theirs.ActiveCircuit
    assert worst_pu(result, theirs) < 1e-6
    taps = result.controls.query("unit == 'tap position'")
    assert taps.setting.tolist() == [regulator.TapNumber for regulator in circuit.RegControls]
    assert result.losses_mw == pytest.approx(circuit.Losses[0] / 1e6, abs=1e-6)
    for (kind, name), own in result.conductor.groupby(level=(0, 1)):
        circuit.SetActiveElement(f"{kind}.{name}")
        amps = np.array(circuit.ActiveCktElement.Currents).view(complex)
        np.testing.assert_allclose(1000 * own.i_ka, np.abs(amps), atol=2e-3, rtol=1e-5)


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, st.booleans(), st.sampled_from(["daily", "yearly", "duty"]))
def test_a_series_follows_the_shapes_and_carries_the_taps(folder, seed, controls, mode):
    script = random_feeder(seed, controls, shapes=True)
    script += "new load.shaped bus1=sourcebus kw=50 daily=plain\n"
    feeder = ciflow.load(saved(folder, script + DAY.format(mode, 20)))
    series, snapshot = ciflow.solve_series(feeder), ciflow.solve(feeder)
    theirs = opendss(script + DAY.format(mode, 1), solve=False)
    assert list(series.labels[:2]) == [0.5, 1.0]
    for step in range(20):
        assume(solves(theirs))
        assert worst_pu(snapshot, theirs, series.voltage[step]) < 1e-6
        losses = (series.s_from_mva + series.s_to_mva)[step].real.sum()
        assert losses == pytest.approx(theirs.ActiveCircuit.Losses[0] / 1e6, abs=1e-6)


@pytest.mark.parametrize(
    "element",
    [
        *(f"load.x kw=90 pf=.8 model={m} zipv=[.2 .3 .5 .6 .5 -.1 .8]" for m in range(1, 9)),
        *(f"generator.x kw=90 pf=.8 model={m}" for m in (1, 2, 4, 5, 7)),
        "pvsystem.x pmpp=90 kva=120 pf=.9",
        "storage.x kwrated=90 kva=120 pf=.9 %stored=50 state=charging",
        "storage.x kwrated=90 kva=120 state=idling",
    ],
)
def test_each_model_in_each_band(folder, element):
    sources = "\n".join(
        f"new vsource.s{k} bus1=b{k} basekv=12.47 pu={pu}\n"
        f"new {element.replace('.x', f'.wye{k}')} bus1=b{k}.1.2 phases=2 kv=12.47\n"
        f"new {element.replace('.x', f'.delta{k}')} bus1=b{k}.2.3 phases=1 conn=delta kv=12.47"
        for k, pu in enumerate((0.4, 0.801, 0.93, 1.02, 1.2))
    )
    script = f"new circuit.c basekv=12.47\n{sources}\nset loadmult=1.3 genmult=.7\n"
    assert worst_pu(ciflow.solve(saved(folder, script)), opendss(script)) < 1e-9


@pytest.mark.parametrize(
    "more",
    [
        "open line.far 1 2",
        "open load.mill 1",
        "new swtcontrol.s switchedobj=line.far action=open",
        "new fuse.f monitoredobj=line.far ratedcurrent=500",
        "new isource.i bus1=end amps=20 angle=40",
        "new fault.f bus1=end.1 r=50",
        "edit vsource.source z2=[.3, 1.1]",
        "set loadmodel=admittance",
        "new swtcontrol.s switchedobj=line.far normal=closed\nopen line.far 1",
        "new swtcontrol.s switchedobj=line.far normal=open state=closed\nreset",
        "load.mill.basefreq=50",
        "edit transformer.reg wdg=2 mintap=-1.1 maxtap=1.1 numtaps=352",
        "new isource.i bus1=end.2 phases=1 amps=78\nopen line.far 1\n"
        "new capacitor.k bus1=end kvar=9",
        "solve\nset controlmode=off\nload.mill.kw=200",
        "new load.n bus1=end.1.4 phases=1 kv=7.2 kw=90\nnew reactor.n bus1=end.4 phases=1 r=9 x=0",
        "new transformer.t buses=[end f] conns=[wye delta] kvs=[12.47 4.16] ppm=0\n"
        "new load.f bus1=f.1.2 phases=1 kv=4.16 kw=90",
        "new autotrans.a phases=3 buses=[end f] kvs=[12.47 7] kvas=[900 900] xhx=3\n"
        "new load.f bus1=f kv=7 kw=90",
        "new transformer.t buses=[end f] conns=[wye delta] kvs=[12.47 4.16]\n"
        "new load.f bus1=f.1.2 phases=1 kv=4.16 kw=200\n"
        "new regcontrol.t transformer=t winding=2 ptratio=34 ptphase=min delay=20",
    ],
)
@pytest.mark.filterwarnings("ignore:no source supplies")
def test_other_elements(folder, more):
    script = f"{SMALL}{more}\n"
    result = ciflow.solve(saved(folder, script))
    assert worst_pu(result, opendss(script.replace("ppm=0", ""), tolerance=1e-8)) < 1e-6


@pytest.mark.slow
@given(seeds)
def test_the_jacobian_equals_finite_differences(folder, seed):
    from ciflow.sparse.pivoting import to_scipy
    from tests.phase_nets import phase_net

    source = phase_net(seed) if seed % 2 else saved(folder, random_feeder(seed))
    feeder, rng = ciflow.load(source, three_phase=True), np.random.default_rng(seed)
    assume(not len(feeder.regularisation.row))
    newton = FeederNewton(feeder)
    newton.kind[1:] = rng.choice([1, 2])
    newton.start(None)
    newton.voltage[:-1] *= rng.uniform(0.45, 1.2, feeder.size)
    newton.evaluate(0)
    newton.factorise()
    direction, point = rng.normal(size=2 * feeder.size), newton.voltage.copy()
    jacobian, ends = to_scipy(*newton.layout.pattern[:2], newton.lu.blocks), []
    for step in (-1e-6, 1e-6):
        newton.voltage[:-1] = point[:-1] + step * direction.view(complex)
        newton.evaluate(0)
        ends.append(newton.mismatch[:-1].view(float).copy())
    allowed = 1e-6 + 1e-9 * abs(jacobian) @ np.abs(direction)
    assert (np.abs((ends[0] - ends[1]) / 2e-6 - jacobian @ direction) < allowed).all()


def test_the_tables(folder):
    result = ciflow.solve(saved(folder, SMALL))
    a, b, c = result.voltage[-3:]
    assert result.node.v_kv["end.2"] == pytest.approx(abs(b) * 12.47 / np.sqrt(3))
    turn = np.exp(2j * np.pi / 3)
    unbalance = abs(a + turn**2 * b + turn * c) / abs(a + turn * b + turn**2 * c)
    assert result.bus.unbalance_percent["end"] == pytest.approx(100 * unbalance)
    assert result.bus.distance_km.tolist() == pytest.approx([0, 0, 3, 5])
    assert result.gen.p_mw.sum() == pytest.approx(2.1 + result.losses_mw)
    amps = 1000 * result.conductor.i_ka["line", "main"].max()
    (worst,) = result.violations.itertuples()
    assert (worst.kind, worst.index, worst.value) == ("overload", "main", pytest.approx(amps))
    (control,) = result.controls.itertuples()
    assert abs(control.value - 123) <= 1


def test_nodes_without_supply_are_nan(folder):
    with pytest.warns(ciflow.CaseWarning, match="no source supplies bus end"):
        result = ciflow.solve(saved(folder, SMALL + "open line.far 1"))
    assert result.de_energised.tolist() == ["end.1", "end.2", "end.3"]
    assert result.gen.p_mw.sum() == pytest.approx(1.5 + result.losses_mw)


def test_an_overload_has_its_place_and_share(folder):
    firm = SMALL + "batchedit load..* vminpu=0 vlowpu=0\nset controlmode=off\nload.671.kw={}"
    with pytest.raises(ciflow.ConvergenceError, match=r"collapses at bus end\.2") as caught:
        ciflow.solve(saved(folder, firm.format(9000)))
    share = caught.value.diagnosis.max_scale
    solver = ciflow.Solver(saved(folder, firm.format(9000) + f"\nset loadmult={0.99 * share}"))
    assert 0.4 < solver.solve().node.vm_pu["end.2"] < 0.7
    with pytest.raises(ciflow.ConvergenceError):
        ciflow.solve(saved(folder, firm.format(9000) + f"\nset loadmult={1.01 * share}"))


def test_controls_that_hunt_and_a_load_on_a_jump_are_named(folder):
    hunter = "new capacitor.c bus1=end kvar=2500\nnew capcontrol.c capacitor=c element=line.far "
    with pytest.warns(ciflow.CaseWarning, match=r"hunt.*capcontrol\.c"):
        ciflow.solve(saved(folder, f"{SMALL}{hunter}type=voltage on=122 off=123 terminal=2"))
    # It takes less inside its band than above it, so no voltage fits.
    script = (
        "new circuit.c basekv=12.47 pu=1.08 r1=5 x1=1 r0=5 x0=1\n"
        "new load.x bus1=sourcebus kv=12.47 kw=1100 pf=1 model=4 cvrwatts=-8\n"
    )
    assert opendss(script) is None
    with pytest.warns(ciflow.CaseWarning, match="load x.*jumps"):
        result = ciflow.solve(saved(folder, script))
    assert result.gen.p_mw.sum() == pytest.approx(1.1 * result.node.vm_pu.iloc[0] ** -8)


def test_profiles_by_name_and_phase(folder):
    feeder = ciflow.load(saved(folder, SMALL + "set controlmode=off"))
    p = np.linspace(0, 0.7, 30)
    edited = "load.671.kw=700 kvar=100\nload.mill.kw=2100 kvar=300\nset controlmode=off"
    expected = ciflow.solve(saved(folder, SMALL + edited)).voltage
    q = pd.DataFrame({"mill": 0.3, "671": 0.1}, range(30))
    phases = np.stack((np.c_[p, p, p], np.c_[0 * p, p, 0 * p]), axis=1)
    by_pair = pd.DataFrame({("Mill", "a"): p, ("Mill", 2): p, ("Mill", "c"): p, (671, "b"): p})
    for load_p in (np.c_[3 * p, p], pd.DataFrame({671: p, "MILL": 3 * p}), phases, by_pair):
        series = ciflow.solve_series(feeder, load_p=load_p, load_q=q)
        np.testing.assert_allclose(series.voltage[-1], expected, atol=1e-7)
    for columns, message in (
        (["671.a"], "671.a, which has no such phase"),
        (["mill", "mill.a"], "both as a whole and by phase"),
        (["farm"], "there is no load 'farm'"),
    ):
        with pytest.raises(ciflow.CaseError, match=message):
            ciflow.solve_series(feeder, load_p=pd.DataFrame(0.1, [0], columns))


@pytest.mark.parametrize("ending", ["", "set controlmode=off"])
def test_workers_streams_and_pickles_change_nothing(folder, ending):
    from distributed import Client

    firm = "batchedit load..* vminpu=0 vlowpu=0\n"
    feeder = pickle.loads(pickle.dumps(ciflow.load(saved(folder, SMALL + firm + ending))))
    load_p = np.outer(1 + 0.5 * np.sin(np.arange(9000) / 200), [1.5, 0.6])
    load_p[77] *= 30
    whole = ciflow.solve_series(feeder, load_p=load_p)
    assert np.flatnonzero(~whole.converged).tolist() == [77]
    assert np.isnan(whole.loading_percent[77]).all()
    chunks = list(ciflow.stream_series(feeder, load_p=load_p, workers=2))
    assert len(chunks) > 1
    np.testing.assert_array_equal(np.vstack([c.voltage for c in chunks]), whole.voltage)
    assert sum(len(chunk.violations) for chunk in chunks) == len(whole.violations) > 0
    with Client(processes=False, dashboard_address=None) as client:
        found = ciflow.solve_series(feeder, load_p=load_p, workers=client)
    np.testing.assert_array_equal(found.voltage, whole.voltage)


def test_phases_are_judged_against_their_neutral_and_on_their_own_base(folder):
    service = (
        "new transformer.t phases=1 buses=[end.1 lv.1.{0}] kvs=[7.2 .277] kvas=[50 50] xhl=2\n"
        "new load.lv bus1=lv.1.{0} phases=1 kv=.277 kw=20\n"
        "new reactor.earth bus1=lv.{0} phases=1 r=20 x=0\nnew fault.leak bus1=lv.1 r=150\n"
    )
    for neutral in (2, 4):
        result = ciflow.solve(saved(folder, SMALL + service.format(neutral)))
        assert result.node.vm_pu["lv.1"] < 0.9
        assert 0.97 < result.bus.min_vm_pu["lv"] == result.bus.max_vm_pu["lv"] < 1.05
        assert result.violations.kind.tolist() == ["overload"]


@pytest.mark.parametrize("ohm", [1e-7, 1e-10, 1e-16])
def test_an_impedance_of_next_to_nothing_is_no_collapse(folder, ohm):
    bar = f"new line.bar bus1=end bus2=x r1={ohm} r0={ohm} x1=0 x0=0 c1=0 c0=0\nload.671.bus1=x.2\n"
    stiff = f"edit vsource.source z1=[0 {ohm}] z0=[0 {ohm}]\n"
    result = ciflow.solve(saved(folder, SMALL + bar + stiff))
    plain = ciflow.solve(saved(folder, SMALL + "edit vsource.source z1=[0 1e-5] z0=[0 1e-5]"))
    np.testing.assert_allclose(result.voltage[:12], plain.voltage, atol=1e-6)
    assert result.branch.p_from_mw["line", "bar"] == pytest.approx(0.6, abs=1e-5)


@pytest.mark.parametrize(
    "more",
    [
        "new loadshape.q npts=3 mult=[.5 1 .7] qmult=[0 0 0]\nload.mill.daily=q",
        "new loadshape.a npts=3 mult=[90 900 300] useactual=yes\nedit load.mill daily=a kvar=5",
        "new loadshape.a npts=3 mult=[90 900 300] qmult=[0 50 0] useactual=yes\nload.mill.daily=a",
        "new loadshape.m npts=6 minterval=10 mult=[.3 .5 1 .8 .2 .6]\nload.mill.daily=m",
        "load.mill.status=exempt\nset loadmult=.5",
    ],
)
def test_the_rules_of_shapes_and_multipliers(folder, more):
    script = f"{SMALL}{more}\nsolve\nset mode=yearly stepsize=5m number="
    series, theirs = ciflow.solve_series(saved(folder, script + "30")), opendss(script + "1", False)
    snapshot = ciflow.solve(saved(folder, SMALL))
    for voltage in series.voltage:
        assert solves(theirs)
        assert worst_pu(snapshot, theirs, voltage) < 1e-7


def test_what_a_series_does_not_follow_is_said(folder):
    shaped = SMALL + "new loadshape.s npts=2 mult=[.5 1]\nload.mill.daily=s\n"
    with pytest.warns(ciflow.CaseWarning, match="its last Solve alone"):
        ciflow.solve_series(saved(folder, shaped + "solve mode=daily\nload.671.kw=1\nsolve"))
    for line, message in (
        ("set mode=peakday", "mode=peakday"),
        ("vsource.source.daily=s", "source"),
    ):
        with pytest.raises(ciflow.CaseError, match=message):
            ciflow.solve_series(saved(folder, shaped + line))


def test_a_moved_tap_renews_its_rows_and_keeps_the_regularisation_of_floating_sections(folder):
    delta = "new transformer.{0} buses=[end {0}] conns=[d d] kvs=[12.47 .48] ppm=0\n"
    held = "new regcontrol.x transformer=x winding=2 ptratio=4\n"
    feeder = ciflow.load(saved(folder, SMALL + delta.format("x") + delta.format("y") + held))
    assert len(feeder.regularisation.row)
    moved, fresh = FeederNewton(feeder), FeederNewton(feeder)
    moved.evaluate(0)
    for newton in (moved, fresh):
        newton.move(tuple(state._replace(position=3) for state in newton.control_states))
        newton.evaluate(0)
    assert (moved.circuit.values[:-1] == fresh.circuit.values[:-1]).all()
    assert (moved.circuit.norms == fresh.circuit.norms).all()
