"""Nothing that a script can set is passed over without a reason."""

import pytest

import ciflow
from ciflow.adapters.opendss import language
from ciflow.adapters.opendss.elements import CONTROLS, CONVERTING, PASSIVE, SOURCES
from ciflow.adapters.opendss.instance import properties_of, vocabulary
from ciflow.adapters.opendss.unfollowed import REFUSED, UNFOLLOWED, WARNED
from tests.feeders import SMALL, opendss, saved, worst_pu

pytestmark = pytest.mark.filterwarnings("ignore:the script sets mode")

# ciflow reads these, or OpenDSS works them into the matrices and powers that ciflow takes.
FOLLOWED = {
    "": "like enabled basefreq bus1 bus2 phases kv conn normamps",
    "line": """linecode length r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry
        units spacing wires earthmodel cncables tscables b1 b0""",
    "transformer autotrans": """windings wdg bus kva tap %r rneut xneut buses conns kvs kvas
        taps xhl xht xlt xhx xxt xscarray %loadloss %noloadloss normhkva maxtap mintap numtaps %imag
        ppm_antifloat %rs xfmrcode xrconst x12 x13 x23 leadlag""",
    "reactor": "kvar rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh",
    "capacitor": "kvar cmatrix cuf r xl harm numsteps states",
    "fault": "r gmatrix ontime",
    "vsource isource": """basekv pu angle frequency mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 z1
        z0 z2 puz1 puz0 puz2 basemva model puzideal sequence amps yearly daily duty""",
    "load generator pvsystem storage": "kw pf kvar kva model vminpu vmaxpu yearly daily duty",
    "load": "growth status xfkva allocationfactor cvrwatts cvrvars kwh kwhdays cfactor zipv vlowpu",
    "generator": "dispmode status vpu maxkvar minkvar forceon mva dutystart",
    "pvsystem storage": """%cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs wattpriority
        pfpriority %pminnovars %pminkvarmax""",
    "pvsystem": "irradiance pmpp %pmpp temperature p-tcurve tyearly tdaily tduty dutystart",
    "storage": """kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge %charge
        %effcharge %effdischarge %idlingkw dispmode dischargetrigger chargetrigger
        timechargetrig""",
    "invcontrol": """derlist pvsystemlist mode combimode vvc_curve1 voltwatt_curve voltwattch_curve
        wattpf_curve wattvar_curve voltwattyaxis refreactivepower monvoltagecalc monbus
        monbusesvbase""",
    "regcontrol": """transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg
        revband revr revx maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay
        revneutral remoteptratio tapnum reset ldc_z rev_z cogen""",
    "capcontrol": """element terminal capacitor type ptratio ctratio onsetting offsetting delay
        voltoverride vmax vmin delayoff deadtime ctphase ptphase vbus pctminkvar reset""",
    "swtcontrol": "switchedobj switchedterm action lock delay normal state reset",
    "fuse relay recloser": """monitoredobj monitoredterm switchedobj switchedterm action normal
        state fusecurve ratedcurrent type phasecurve groundcurve phasetrip groundtrip phaseinst
        groundinst overvoltcurve undervoltcurve kvbase numfast phasefast phasedelayed
        groundfast grounddelayed""",
    "loadshape tshape priceshape xycurve": """npts interval sinterval minterval hour csvfile sngfile
        dblfile pqcsvfile action mult pmult qmult useactual pbase qbase interpolation temp price
        points xarray yarray""",
}
IRRELEVANT = {
    "to reports and reliability": {
        "": """emergamps faultrate pctperm repair linetype class eventlog debugtrace""",
        "transformer autotrans": """thermal n m flrise hsrise emerghkva sub subname bank wdgcurrents
            core rdcohms""",
        "load": "vminnorm vminemerg numcust relweight",
        "loadshape tshape priceshape xycurve": """mean stddev pmax qmax memorymapping x y xshift
            yshift xscale yscale""",
    },
    "but to harmonics, dynamics and Monte Carlo": {
        "": "spectrum scantype %mean %stddev dynamiceq dynout userdata",
        "load": "%seriesrl puxharm xrharm",
        "fault": "temporary minamps",
        "generator": "xd xdp xdpp h d shaftdata xrdp",
        "pvsystem storage": "%r %x kvdc kp pitol safevoltage safemode dynadata",
    },
    "to where the controls settle": {
        "generator": "pvfactor",
        "regcontrol": "tapdelay",
        "invcontrol": """deltaq_factor deltap_factor voltagechangetolerance varchangetolerance
            activepchangetolerance controlmodel""",
        "fuse relay recloser": """delay tdphase tdground reset shots recloseintervals breakertime
            tdphfast tdgrfast tdphdelayed tdgrdelayed""",
    },
    "to OpenDSS itself": {"storage": "%idlingkvar", "invcontrol": "vv_refreactivepower"},
    "without what is refused or warned of": {
        "": "seasons ratings",
        "load": "xneut",
        "generator": "fuelkwh %fuel %reserve refuel",
        "pvsystem storage": "amplimit amplimitgain",
        "capcontrol": "controlsignal",
        "invcontrol": """avgwindowlen dbvmin dbvmax argralowv argrahiv dynreacavgwindowlen lpftau
            risefalllimit vsetpoint""",
        "relay": """47%pickup 46baseamps 46%pickup 46isqt variable overtrip undertrip z1mag
            z1ang z0mag z0ang mphase mground distreverse doc_tiltanglelow doc_tiltanglehigh
            doc_tripsettinglow doc_tripsettinghigh doc_tripsettingmag doc_delayinner
            doc_phasecurveinner doc_phasetripinner doc_tdphaseinner doc_p1blocking""",
    },
}
IRRELEVANT_OPTIONS = {
    "to the solution that is found": """tolerance maxiterations miniterations maxcontroliter
        algorithm""",
    "but to the modes that are refused": """random %mean %stddev ldcurve genkw genpf capkvar addtype
        ueweight lossweight ueregs lossregs autobuslist harmonics loadshapeclass neglectloady""",
    "but to the commands that are refused": """keeplist reduceoption keepload zmag
        numallociterations""",
    "to a power flow": """editor emergvminpu emergvmaxpu zonelock trapezoidal tracecontrol
        terminal bus demandinterval diverbose casename nodewidth log recorder overloadreport
        voltexceptionreport showexport daisysize querylog registryupdate processtime totaltime
        steptime sampleenergymeters dssvisualizationtool seasonsignal linetypes eventlogdefault
        showreports numcpus numcores numactors cpu actorprogress parallel concatenatereports
        numanodes""",
}
# A value of each that is not followed, on the objects of GRID.
VALUES = {
    "dispvalue": "2 dispmode=loadlevel",
    "cvrcurve": "s model=4",
    "rneut": "0 bus1=end.2.4",
    "hysteresis_offset": "-.01",
    "voltage_curvex_ref": "avg",
    "rateofchangemode": "lpf",
    "controlmode": "gfm",
}
GRID = f"""{SMALL}new loadshape.s npts=2 mult=[.5 1]
new xycurve.c npts=2 xarray=[.9 1.1] yarray=[.1 -.1]
new load.x bus1=end.2 phases=1 kv=7.2 daily=s
new generator.x bus1=end kw=50
new pvsystem.x bus1=end
new storage.x bus1=end
new invcontrol.x mode=voltvar vvc_curve1=c
"""


def words(table, kind):
    return {
        w
        for kinds, text in table.items()
        if kind in (kinds.split() or [kind])
        for w in text.split()
    }


def test_each_property_of_each_class_that_is_modelled_is_accounted_for():
    shapes = "loadshape", "tshape", "priceshape", "xycurve"
    for kind in (*PASSIVE, *SOURCES, *CONVERTING, *CONTROLS, "swtcontrol", *shapes):
        known = words(FOLLOWED, kind).union(*(words(each, kind) for each in IRRELEVANT.values()))
        unfollowed = {name for own, name in UNFOLLOWED if own == kind} | language.LIBRARIES
        assert properties_of(kind)
        assert not known & unfollowed, kind
        assert not set(properties_of(kind)) - known - unfollowed, kind


def test_each_option_is_accounted_for():
    known = language.CIRCUIT_OPTIONS | language.OWN_OPTIONS | language.UNFOLLOWED_OPTIONS.keys()
    irrelevant = " ".join(IRRELEVANT_OPTIONS.values()).split()
    left = {name for name in vocabulary()[1] if "mark" not in name}  # Those are for plots.
    assert left == known.union(irrelevant)
    assert known.isdisjoint(irrelevant)


@pytest.mark.parametrize(("kind", "name"), UNFOLLOWED)
def test_what_is_not_followed_is_refused_or_warned_of_by_name(tmp_path, kind, name):
    path = saved(tmp_path, f"{GRID}edit {kind}.x {name}={VALUES.get(name, 'yes')}")
    verdict, message = UNFOLLOWED[kind, name].verdict, rf"line \d+: {kind}\.x has {name}="
    if verdict == WARNED:
        with pytest.warns(ciflow.CaseWarning, match=message):
            ciflow.load(path)
        return
    source = path if verdict == REFUSED else ciflow.load(path)
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve_series(source)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("set seasonrating=yes", "line 19: seasonrating is not followed"),
        ("set activeactor=1", "activeactor is not followed"),
        ("set mode=duty", "would wait out their delays"),
        ("new fuse.f monitoredobj=line.far ratedcurrent=10", r"fuse\.f would open"),
        ("new recloser.r monitoredobj=line.main phasetrip=50", r"recloser\.r would open"),
        ("new relay.r monitoredobj=line.far groundcurve=ext_inv groundtrip=9", r"relay\.r would"),
        ("new relay.r monitoredobj=line.far type=voltage kvbase=9 overvoltcurve=ov1547", "would"),
        ("new relay.r monitoredobj=line.far type=46", r"relay\.r is not checked"),
        ("new expcontrol.e\nsolve\nset controlmode=off", "line 20: this Solve moves no control"),
    ],
)
def test_so_is_what_else_opendss_would_do(tmp_path, more, message):
    with pytest.warns(ciflow.CaseWarning, match=message):
        ciflow.solve_series(saved(tmp_path, GRID + more))


@pytest.mark.filterwarnings("error")
def test_protection_within_its_settings_says_nothing(tmp_path):
    more = "new fuse.f monitoredobj=line.far ratedcurrent=90\nnew relay.r monitoredobj=line.main"
    ciflow.solve(saved(tmp_path, GRID + more))


@pytest.mark.parametrize("mode", ["event", "time", "multirate"])
@pytest.mark.parametrize("after", ["", "solve\nset controlmode=off"])
def test_a_snapshot_with_timed_controls_is_warned_of(tmp_path, mode, after):
    with pytest.warns(ciflow.CaseWarning, match=r"line 5: regcontrol\.reg .* wait out their"):
        ciflow.solve(saved(tmp_path, f"{SMALL}set controlmode={mode}\n{after}"))


@pytest.mark.filterwarnings("error")
def test_a_timed_control_mode_without_controls_says_nothing(tmp_path):
    script = f"{SMALL}disable regcontrol.reg\nset controlmode=time"
    assert worst_pu(ciflow.solve(saved(tmp_path, script)), opendss(script)) < 1e-6


def test_a_series_with_an_invcontrol_and_a_regulator_is_warned_of(tmp_path):
    with pytest.warns(ciflow.CaseWarning, match=r"invcontrol\.x acts together with regcontrol\."):
        ciflow.solve_series(saved(tmp_path, GRID))


@pytest.mark.parametrize(
    "more",
    [
        "~ action=reduce",
        "energymeter.m.action=Allocate",
        "batchedit energymeter..* act=r",
        "new energymeter.n line.far 1 reduce",
    ],
)
def test_a_meters_action_that_changes_the_circuit_is_refused(tmp_path, more):
    with pytest.raises(ciflow.CaseError, match="line 13: an energymeter's action="):
        ciflow.load(saved(tmp_path, f"{SMALL}new energymeter.m line.main\n{more}"))


def test_a_meters_other_actions_change_nothing(tmp_path):
    script = f"{SMALL}new energymeter.m line.main\nsolve\nenergymeter.m.action=take\n~ action=clear"
    assert worst_pu(ciflow.solve(saved(tmp_path, script)), opendss(script)) < 1e-6
