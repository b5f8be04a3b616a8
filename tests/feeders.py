"""Random OpenDSS scripts, and OpenDSS itself to solve them."""

import numpy as np
from dss import DSS, DSSException

SMALL = """\
Clear
New Circuit.small basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
New Linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=5 units=km
New Transformer.reg phases=3 buses=[sourcebus r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=200 r=2 x=4
New Line.main bus1=r bus2=mid linecode=c length=3 units=km normamps=100
New Line.far bus1=mid bus2=end linecode=c length=2 units=km
New Load.Mill bus1=mid kv=12.47 conn=delta kw=1500 pf=0.9
New Load.671 bus1=end.2 phases=1 kv=7.2 kw=600 pf=0.95
Set voltagebases=[12.47]
Calcvoltagebases
"""


def saved(folder, text, name="master.dss"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def opendss(text, solve=True, tolerance=1e-10):
    """A circuit that has run the script and is solved; None if OpenDSS cannot."""
    allowed, DSS.AllowChangeDir = DSS.AllowChangeDir, False
    instance = DSS.NewContext()
    DSS.AllowChangeDir = allowed
    for line in text.splitlines():
        if line.lower() == "solve":
            if not solves(instance):
                return None
        else:
            instance.Text.Command = line
    return instance if not solve or solves(instance, tolerance) else None


def solves(instance, tolerance=1e-10):
    """Take the next step."""
    instance.Text.Command = f"set tolerance={tolerance} maxiterations=2000 maxcontroliter=400"
    # Else a battery that has just turned leaves it with a matrix that its currents do not fit.
    instance.YMatrix.SystemYChanged = True
    try:
        instance.Text.Command = "solve"
    except DSSException as error:
        if "Max Control" not in str(error):
            raise
        return False
    return instance.ActiveCircuit.Solution.Converged


def is_balanced(instance):
    """After a timed Solve, OpenDSS may end where the currents of its own elements do not add up."""
    circuit = instance.ActiveCircuit
    left = np.zeros(circuit.NumNodes + 1, complex)
    for element in map(circuit.CktElements, range(circuit.NumCktElements)):
        if "control" not in element.Name.lower() and element.Enabled:
            np.add.at(left, element.NodeRef, np.array(element.Currents).view(complex))
    return np.abs(left[1:]).max() < 0.01


def voltages(instance, names):
    """In kV, for the nodes of these names."""
    circuit = instance.ActiveCircuit
    kv = np.array(circuit.AllBusVolts).view(complex) / 1000
    return kv[[circuit.AllNodeNames.index(name) for name in names]]


def worst_pu(result, instance, voltage=None):
    """Within a floating section, of the differences between the nodes of each bus."""
    node = result.node
    base = result._feeder.base_kv
    gap = np.nan_to_num(result.voltage if voltage is None else voltage)
    gap = gap - voltages(instance, node.index) / base
    buses = np.array([name.rpartition(".")[0] for name in node.index])
    for bus in set(buses[node.floating]):
        gap[(buses == bus) & node.floating] -= gap[(buses == bus) & node.floating].mean()
    return np.abs(gap).max()


def random_feeder(seed, controls=False, shapes=False):
    rng = np.random.default_rng(seed)
    pick, between = rng.choice, rng.uniform
    lines = [
        f"new circuit.c basekv=12.47 pu={between(0.95, 1.07)} angle={pick([0, 30])} "
        f"mvasc3={pick([80, 2e3, 1e6])} mvasc1={pick([70, 80])}",
        *(_SHAPES.format(_curve(rng), _curve(rng), _curve(rng, 300)).splitlines() * shapes),
    ]
    buses = {"sourcebus": ([1, 2, 3], 12.47, True)}  # Phases, kV, and whether it is grounded.
    for k in range(rng.integers(4, 14)):
        parent = pick(list(buses))
        lines += _branch(rng, f"b{k}", parent, buses, controls)
        for j in range(rng.integers(0, 3)):
            lines += _shunt(rng, f"s{k}_{j}", f"b{k}", buses[f"b{k}"], controls, shapes)
    lines += ["set voltagebases=[12.47 4.16 .208]", "calcvoltagebases"]
    lines += [f"set loadmult={between(0.5, 1.5)}"] * (rng.random() < 0.3)
    lines += [f"set genmult={between(0.5, 1.5)}"] * (rng.random() < 0.3)
    return "\n".join(lines) + "\n"


def generators_script(seed):
    """A meshed grid with generators of model 3, and by bus their vpu, minkvar and maxkvar."""
    rng, units = np.random.default_rng(seed), {}
    lines = ["new circuit.c basekv=132 bus1=b0 pu=1.03 mvasc3=1e4 mvasc1=1e4"]
    for k in range(1, rng.integers(4, 9)):
        for j in set(rng.integers(k, size=2)):
            lines += [f"new line.b{j}_{k} bus1=b{j} bus2=b{k} length={rng.uniform(50, 200)}"]
        vm_pu, high = rng.uniform(0.99, 1.05), rng.choice([3e3, 2e4, 6e4, 1e6])
        units[f"b{k}"] = vm_pu, -high / 2, high
        lines += [
            f"new load.b{k} bus1=b{k} kv=132 kw={rng.uniform(5e3, 4e4)} pf=.9",
            f"new generator.b{k} bus1=b{k} kv=132 kw={rng.choice([1, 500, 4e4])} model=3 "
            f"vpu={vm_pu} minkvar={-high / 2} maxkvar={high}",
        ]
    return "\n".join([*lines, "set voltagebases=[132]", "calcvoltagebases", ""]), units


_SHAPES = """\
new loadshape.plain npts=6 interval=1 mult=[{0}]
new loadshape.both npts=6 minterval=30 mult=[{0}] qmult=[{1}]
new loadshape.uneven npts=6 interval=0 hour=[0 1 2.5 3 5 8] mult=[{1}]
new loadshape.actual npts=6 interval=1 mult=[{2}] useactual=yes
new loadshape.edge npts=6 interval=1.2 mult=[{1}] interpolation=edge
new tshape.heat npts=3 interval=2 temp=[20 45 60]
new xycurve.loss npts=3 xarray=[.1 .4 1] yarray=[.85 .94 .97]
new xycurve.hot npts=3 xarray=[0 25 75] yarray=[1.15 1 .8]"""


def _curve(rng, scale=1):
    return " ".join(f"{scale * x:.3f}" for x in rng.uniform(0.05, 1.3, 6))


def _at(bus, phases):
    return ".".join(map(str, (bus, *phases)))


def _branch(rng, name, parent, buses, controls):
    (phases, kv, grounded), pick, kind = buses[parent], rng.choice, rng.random()
    if kind < 0.15 and len(phases) == 3 and kv > 5:
        high, low = pick(["wye", "delta"], 2) if grounded else ("delta", pick(["wye", "delta"]))
        buses[name] = phases, 4.16, low == "wye"
        return [
            f"new transformer.{name} buses=[{parent} {name}] conns=[{high} {low}] kvs=[12.47 4.16] "
            f"kvas=[3000 3000] xhl=4 %imag={pick([0, 1])} %noloadloss=0.2 "
            f"taps=[1 {pick([1, 1.025])}]"
        ]
    if kind < 0.25 and grounded and kv > 1:
        buses[name] = [1, 2], 0.208, True
        return [
            f"new transformer.{name} phases=1 windings=3 kvs=[{kv / 3**0.5} .12 .12] xhl=2 xht=2 "
            f"buses=[{parent}.{pick(phases)} {name}.1.0 {name}.0.2] kvas=[100 100 100] xlt=1.4"
        ]
    if kind < 0.55 and controls and grounded and kv > 1:
        buses[name] = buses[parent]
        return [line for p in phases for line in _regulator(rng, name, parent, p, kv / 3**0.5)]
    if rng.random() < 0.3 and grounded:
        phases = sorted(pick(phases, rng.integers(1, len(phases) + 1), replace=False))
    buses[name] = phases, kv, grounded
    ends = f"phases={len(phases)} bus1={_at(parent, phases)} bus2={_at(name, phases)}"
    if kind > 0.93:
        return [f"new line.{name} {ends} switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0"]
    length = rng.uniform(0.2, 2.5) * (kv / 12.47) ** (1.5 if kv > 1 else 1.1)
    return [f"new line.{name} {ends} r1=.3 x1=.5 r0=.7 x0=1.6 c1=9 c0=4 length={length} units=km"]


def _regulator(rng, name, parent, phase, kv):
    pick, own = rng.choice, f"{name}_{phase}"
    extra = ["", "r=2 x=5", "ldc_z=3", "vlimit=123 r=6", f"bus={name}.{phase}", "maxtapchange=1"]
    extra += [
        "reversible=yes revneutral=yes revthreshold=5",
        "cogen=yes revvreg=118 revthreshold=5",
    ]
    return [
        f"new transformer.{own} phases=1 buses=[{parent}.{phase} {name}.{phase}] kvs=[{kv} {kv}] "
        "kvas=[2000 2000] xhl=0.05",
        f"new regcontrol.{own} transformer={own} winding=2 vreg={rng.uniform(118, 126)} band=2 "
        f"ptratio={kv / 0.12} ctprim=100 delay={pick([15, 30])} {pick(extra)}",
    ]


def _shunt(rng, name, bus, place, controls, shapes):
    (phases, kv, grounded), pick, kind = place, rng.choice, rng.random()
    size = rng.uniform(0.1, 1) * (500 if kv > 1 else 20)
    is_delta = len(phases) > 1 and kv > 1 and (not grounded or rng.random() < 0.4)
    count = 3 if len(phases) == 3 and rng.random() < 0.5 else 1
    own = phases if count == 3 else pick(phases, 2 if is_delta else 1, replace=False)
    rated = kv if is_delta or count == 3 else kv / 3**0.5
    where = f"bus1={_at(bus, own)} phases={count} kv={rated} conn={'delta' if is_delta else 'wye'}"
    names = ["plain", "both", "uneven", "edge", *["actual"] * (kv > 1)]
    shape = f"{pick(['daily', 'daily', 'yearly', 'duty'])}={pick(names)}" * shapes
    band = f"vminpu={rng.uniform(0.9, 1)} vmaxpu={rng.uniform(1, 1.1)}"
    if kind < 0.6:
        # Models 3, 4 and 6 jump at the band's edges, and have several solutions there.
        model = pick([1, 2, 5, 7, 8] if shapes else range(1, 9))
        band = "vminpu=.6 vmaxpu=1.3" if model in (3, 4, 6, 7) and (controls or shapes) else band
        return [
            f"new load.{name} {where} kw={size} pf={pick([0.85, -0.95, 1])} model={model} {band} "
            f"zipv=[.2 .3 .5 .6 .5 -.1 .6] cvrwatts=.7 status={pick(['variable'] * 4 + ['fixed'])} "
            + shape
        ]
    if kind < 0.7:
        model = pick([1, 2] if shapes or controls else [1, 2, 4, 5])
        band = "vminpu=.6 vmaxpu=1.3" if is_delta and (controls or shapes) else band
        shape += " dutystart=2" * shapes
        return [f"new generator.{name} {where} kw={size} pf=.95 model={model} {band} {shape}"]
    if kind < 0.8:
        extra = ["pf=-.9", f"kvar={size / 3}", "%pmpp=70", "pf=.8 wattpriority=yes", "%cutin=40"]
        extra += ["effcurve=loss p-tcurve=hot tdaily=heat"] * shapes
        shape = shape.replace("actual", "plain") + " dutystart=1" * shapes
        band = "vminpu=.6 vmaxpu=1.3" if is_delta and (controls or shapes) else band
        return [f"new pvsystem.{name} {where} pmpp={size} kva={size} {band} {pick(extra)} {shape}"]
    if kind < 0.85:
        state = pick(["discharging %discharge=50", "charging %charge=50 %stored=50", "idling"])
        return [
            f"new storage.{name} {where} kwrated={size} kva={size} kwhrated=1e6 %stored=50 "
            f"dispmode=external state={state}"
        ]
    if kind < 0.9:
        return [f"new reactor.{name} {where} kvar={size / 3}"]
    lines = [f"new capacitor.{name} {where} numsteps=2 kvar=[{size / 2} {size / 2}]"]
    if controls and count == 3 and kv > 1:
        rule = [
            f"type=voltage ptratio={rated / (0.12 if is_delta else 0.208)} on=119 off=125",
            f"type=kvar on={size} off={-size / 2} voltoverride=yes ptratio={kv / 0.208} vmax=220",
            "type=current ctratio=1 on=40 off=15 ctphase=max",
            "type=pf on=.95 off=-.95",
        ]
        lines += [
            f"new line.{name} bus1={bus} bus2={name} length=.01",
            f"new load.{name} bus1={name} kv={kv} conn=delta kw={2 * size} pf={pick([0.7, -0.9])}",
            f"new capcontrol.{name} capacitor={name} element=line.{name} {pick(rule)}",
        ]
        lines[0] = lines[0].replace(f"bus1={bus}.", f"bus1={name}.")
    return lines
