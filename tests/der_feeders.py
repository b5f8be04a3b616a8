"""Random scripts with inverters, batteries and commands."""

import numpy as np

from tests.feeders import random_feeder

TIGHT = (
    "varchangetolerance=1e-7 activepchangetolerance=1e-7 voltagechangetolerance=1e-8 "
    "deltaq_factor=.3 deltap_factor=.3"
)
_CURVES = """\
new line.der bus1=sourcebus bus2=d r1=2 x1=4 r0=4 x0=9 length=1 units=km
new line.tie bus1=sourcebus bus2=d r1=9 x1=9 r0=9 x0=19 length=1 units=km
new load.der bus1=d.2 phases=1 kv=7.2 kw=300 daily=plain
new loadshape.sun.1 npts=6 interval=1 mult=[0 .1 .5 1 .85 .3]
new loadshape.cycle npts=6 interval=1 mult=[-.6 -1 0 .4 1 .8]
new priceshape.price npts=4 interval=1 price=[10 25 60 30]
new xycurve.var npts=6 xarray=[.5 .94 .99 1.01 1.06 1.5] yarray=[.9 .9 0 0 -.9 -.9]
new xycurve.watt npts=4 xarray=[.5 1.01 1.1 1.5] yarray=[1 1 .1 .1]
new xycurve.charge npts=4 xarray=[.5 .93 1.02 1.5] yarray=[.2 .2 1 1]
new xycurve.pf npts=4 xarray=[0 .3 .6 2] yarray=[-.99 -.97 -.9 -.88]
new xycurve.wv npts=4 xarray=[0 .4 1 2] yarray=[.1 0 -.5 -.5]"""
_MODES = [
    "mode=voltvar vvc_curve1=var",
    "mode=voltwatt voltwatt_curve=watt voltwattch_curve=charge",
    "combimode=vv_vw vvc_curve1=var voltwatt_curve=watt",
    "mode=wattpf wattpf_curve=pf",
    "mode=wattvar wattvar_curve=wv",
]
_PLACES = [
    "bus1=d kv=12.47",
    "bus1=d kv=12.47 conn=delta",
    "bus1=d.1 phases=1 kv=7.2",
    "bus1=d.2.3 phases=2 kv=12.47",
]


def der_script(seed, timed, with_regulators=False):
    """Its lines end with the mode, if it is `timed`, and without a Solve."""
    rng = np.random.default_rng(seed)
    has_curves = rng.random() < 0.7
    # Beside inverters, which tap in its band a regulator ends at depends on OpenDSS's damping.
    controls = with_regulators or not has_curves
    head = random_feeder(seed, controls, shapes=True).replace("set volt", "!")
    lines = [*head.replace("calcvoltagebases", "").splitlines(), *_CURVES.splitlines()]
    for k in range(rng.integers(1, 4)):
        is_pv = rng.random() < 0.6
        name = f"{'pvsystem' if is_pv else 'storage'}.u{k}"
        unit = _pv(rng, has_curves) if is_pv else _battery(rng)
        lines += [f"new {name} {rng.choice(_PLACES)} {unit}"]
        lines += [_control(rng, name, is_pv)] * (has_curves and rng.random() < 0.8)
    lines += [_generator(rng)] * (rng.random() < 0.3)
    lines += [f"new swtcontrol.tie switchedobj=line.tie {rng.choice(_SWITCHES)}"]
    lines += ["set voltagebases=[12.47 4.16 .208]", "calcvoltagebases"]
    lines += [rng.choice(_COMMANDS) for _ in range(rng.integers(6))]
    mode = rng.choice(["daily", "yearly", "duty"]) if timed else "snapshot"
    lines += [f"set mode={mode} stepsize=45m number=1 controlmode=static"] * timed
    return "\n".join(lines) + "\n"


def unfollowed_script(seed, timed):
    """With what ciflow may only warn of or refuse: timed controls, and a meter's actions."""
    pick = np.random.default_rng(seed).choice
    mode = pick(["static", "static", "event", "time", "multirate"])
    action = pick(["clear"] * 6 + ["allocate", "reduce"])
    script = der_script(seed, timed, with_regulators=timed)
    return f"{script}new energymeter.m line.der action={action}\nset controlmode={mode}\n"


_SWITCHES = "normal=open state=closed", "action=open", "normal=closed", "state=open lock=yes"
_COMMANDS = [
    "solve",
    "solve",
    "open line.tie 1",
    "close line.tie 1",
    "reset",
    "set mode=snapshot",
    "set loadmult=.6",
    "set pricecurve=price",
    "set pricesignal=50",
    "load.der.kw=900",
    "load.der.status=exempt",
    "set mode=daily number=3\nsolve\nsolve\nset mode=snap",
]


def _pv(rng, has_curves):
    pick, kw = rng.choice, rng.uniform(200, 900)
    extra = ["", "pf=-.9", f"kvar={kw / 3}", "%pmpp=80", "varfollowinverter=yes", "%cutin=40"]
    extra += ["wattpriority=yes pf=.85", "%pminnovars=15 %pminkvarmax=60 pf=.8"]
    extra += ["effcurve=loss p-tcurve=hot tdaily=heat", "model=2", "vmaxpu=1.01"]
    extra += [] if has_curves else ["pf=.8 pfpriority=yes", f"kvar={kw / 2} pfpriority=yes"]
    size = f"pmpp={kw} kva={kw * pick([1.03, 1.2])}"
    return f"{size} irradiance={pick([1, 0.7])} daily=sun.1 {pick(extra)}"


def _battery(rng):
    pick, kw = rng.choice, rng.uniform(200, 900)
    dispatch = [
        "dispmode=external state=discharging %discharge=70",
        "dispmode=external state=charging",
        "dispmode=follow daily=cycle",
        "daily=plain dischargetrigger=.8 chargetrigger=.4",
        "daily=sun.1 dischargetrigger=.7 timechargetrig=1.4",
        "dispmode=loadlevel dischargetrigger=.5 chargetrigger=.35",
        "dispmode=price dischargetrigger=40 chargetrigger=20",
    ]
    extra = ["", "pf=.9", f"kvar={kw / 2}", "%kwrated=60", "effcurve=loss", "model=2"]
    extra += ["%cutin=50 %cutout=50", "%idlingkw=5 %effcharge=80", "wattpriority=yes pf=-.8"]
    return (
        f"kwrated={kw} kva={1.1 * kw} kwhrated={kw * rng.uniform(1, 4)} %stored={pick([35, 70])} "
        f"{pick(extra)} {pick(dispatch)}"
    )


def _control(rng, name, is_pv):
    pick = rng.choice
    axes = ["pmpppu", "pctpmpppu", "kvaratingpu"] + ["pavailablepu"] * is_pv
    sensors = ["", "", "monvoltagecalc=max", "monvoltagecalc=min", "monvoltagecalc=1"]
    sensors += ["monbus=[sourcebus.1 d.2.3] monbusesvbase=[7200 12470]"]
    return (
        f"new invcontrol.{name} derlist=[{name}] {pick(_MODES)} voltwattyaxis={pick(axes)} "
        f"refreactivepower={pick(['varmax', 'varaval'])} {pick(sensors)} {TIGHT}"
    )


def _generator(rng):
    model = rng.choice(["3 vpu=1.01 maxkvar=700 minkvar=-500", "7 vminpu=1.2", "7 vminpu=.6"])
    return f"new generator.g {rng.choice(_PLACES[:2])} kw=400 pf=.9 daily=plain model={model}"
