"""Each kind of record, against an answer worked out here from what its fields mean."""

from math import acos, cos, pi, radians, sqrt, tan

import numpy as np
import pandas as pd
import pytest

import ciflow
from tests.adapters.psse.files import SLACK, SOURCE, V1, at_the_end_of, raw, saved, solved

pytestmark = pytest.mark.filterwarnings("error:(?!no slack supplies):ciflow.CaseWarning")
approx = pytest.approx
LOAD = "2,'1',1,1,1,40,15"


def test_a_line_with_its_own_shunts_and_those_of_the_bus(tmp_path):
    text = raw(
        line=["1,-2,'A',0.02,0.1,0.3,50,0,0,0.01,0.02,0.03,-0.04", "1,2,'B',0,0.1,,,,,,,,,0"],
        shunt=["2,'1',1,20,-5", "2,'2',0,99,99"],
        switched=["2,1,0,1,1.0,1.0,0,100,'',7,2,7", "1,1,0,0,1.0,1.0,0,100,'',50,1,50"],
    )
    result = solved(tmp_path, text)
    y = 1 / (0.02 + 0.1j)
    v = V1 * y / (y + 0.15j + 0.03 - 0.04j + 0.2 - 0.05j + 0.07j)
    sent = 100 * V1 * np.conj(y * (V1 - v) + V1 * (0.15j + 0.01 + 0.02j))
    row = result.branch.loc["line", "1-2-A"]
    assert result.voltage[1] == approx(v)
    assert complex(row.p_from_mw, row.q_from_mvar) == approx(sent)
    assert complex(*result.gen.loc["1-G", ["p_mw", "q_mvar"]]) == approx(sent)


@pytest.mark.parametrize("constant", [(30, 10), (-28, -3)], ids=["plain", "cancelling"])
def test_the_three_parts_of_a_load(tmp_path, constant):
    loads = ["2,'1',1,1,1,{},{},20,5,8,2".format(*constant), "2,'2',0,1,1,99,99,99"]

    def power(vm):
        return (complex(*constant) + (20 + 5j) * vm + (8 - 2j) * vm**2) / 100

    assert solved(tmp_path, raw(load=loads)).voltage[1] == approx(at_the_end_of(0.1j, power))


# One transformer of 220/110 kV and 50 MVA, tapped to 231/112 kV, between buses of 230 and 115 kV.
# uk is 10%, the load loss 150 kW, the no-load loss 40 kW and the exciting current 0.6%.
R, X = 0.15 / 50, sqrt(0.1**2 - (0.15 / 50) ** 2)
G_SIEMENS = 0.04 / 220**2
B_SIEMENS = -sqrt((0.006 * 50 / 220**2) ** 2 - G_SIEMENS**2)
RATIOS = {1: (231 / 230, 112 / 115), 2: (231, 112), 3: (231 / 220, 112 / 110)}
IMPEDANCES = {1: (2 * R, 2 * X), 2: (R, X), 3: (150e3, 0.1)}
MAGNETISING = {1: (G_SIEMENS * 529, B_SIEMENS * 529), 2: (40e3, 0.006)}


@pytest.mark.parametrize("cw", RATIOS)
@pytest.mark.parametrize("cz", IMPEDANCES)
@pytest.mark.parametrize("cm", MAGNETISING)
def test_one_transformer_in_all_its_units(tmp_path, cw, cz, cm):
    trafo = [
        "1,2,0,'T',{},{},{},{},{},2,'MAIN',1".format(cw, cz, cm, *MAGNETISING[cm]),
        "{},{},50".format(*IMPEDANCES[cz]),
        f"{RATIOS[cw][0]},220,30,50",
        f"{RATIOS[cw][1]},110",
    ]
    result = solved(tmp_path, raw(trafo=trafo, shunt=["2,'1',1,40,-15"]))
    open_kv = V1 * 230 * 112 / 231 * np.exp(-1j * radians(30))
    ohm, load_ohm = (R + 1j * X) * 112**2 / 50, 115**2 / (40 - 15j)
    ka = open_kv / (ohm + load_ohm)
    sent = open_kv * np.conj(ka) + (V1 * 230) ** 2 * (G_SIEMENS - 1j * B_SIEMENS)
    row = result.branch.loc["trafo", "1-2-T"]
    assert result.voltage[1] * 115 == approx(ka * load_ohm)
    assert complex(row.p_from_mw, row.q_from_mvar) == approx(sent)
    assert row.loading_percent == approx(100 * abs(sent) / 50)


@pytest.mark.parametrize(("status", "live"), [(1, (1, 1)), (2, (0, 1)), (3, (1, 0))])
@pytest.mark.parametrize("middle_leg", [0.01j, 0, -0.01j])
def test_three_windings(tmp_path, status, live, middle_leg):
    z1, z2, z3 = 0.01 + 0.1j, complex(middle_leg), 0.02 + 0.2j
    pairs = (z1 + z2) * 0.5, (z2 + z3) * 0.2, (z3 + z1) * 0.3
    trafo = [
        f"1,2,3,'T',1,2,1,0,0,2,'',{status}",
        ",".join(f"{z.real},{z.imag},{mva}" for z, mva in zip(pairs, (50, 20, 30), strict=True)),
        *("1.05,0,0", "0.98,0,0", "1.01,0,-30"),
    ]
    buses, shunts = [SLACK, "2,'',115", "3,'',13.8"], ["2,'1',1,40,-10", "3,'1',1,10,0"]
    result = solved(tmp_path, raw(bus=buses, trafo=trafo, shunt=shunts))
    ratios = np.array([0.98, 1.01 * np.exp(-1j * radians(30))])
    loads = 1 / (np.array([0.4 - 0.1j, 0.1]) * abs(ratios) ** 2)
    legs = np.array(live) / (np.array([z2, z3]) + loads)
    star = V1 / 1.05 / (1 + z1 * legs.sum())
    wanted = np.where(live, star * legs * loads * ratios, np.nan)
    np.testing.assert_allclose(result.voltage[1:], wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("winding", "table", "factor", "ratio"),
    [
        ("1.05,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,7", "7,0.9,0.8,1.0,1.0,1.1,1.4", 1.2, 1.05),
        ("1,0,15,0,0,0,-3,0,30,-30,9,8,33,7", "7,-30,2,0,1,30,2,0,0", 1.5, np.exp(1j * pi / 12)),
    ],
    ids=["by ratio", "by angle"],
)
def test_impedance_correction(tmp_path, winding, table, factor, ratio):
    trafo = ["1,2,0,'1'", "0,0.1", winding, "1"]
    result = solved(tmp_path, raw(trafo=trafo, correction=[table], shunt=["2,'1',1,50,0"]))
    assert result.voltage[1] == approx(V1 / ratio / (1 + 0.1j * factor * 0.5))


def test_a_line_without_impedance_has_a_flow(tmp_path):
    buses, lines = [SLACK, "2", "3"], ["1,2,'1',0,0.1", "2,3,'1',0,0.00005"]
    result = solved(tmp_path, raw(bus=buses, line=lines, load=["3,'1',1,1,1,40,15"]))
    wanted = at_the_end_of(0.1j, lambda _: 0.4 + 0.15j)
    assert result.voltage[1:] == approx([wanted, wanted], abs=2e-7)
    assert result.branch.p_from_mw["line", "2-3-1"] == approx(40, abs=1e-5)


def plants(*gens):
    buses = [SLACK, "2", "3,'',20,2", "4,'',20,2"]
    lines = ["1,2,'1',0,0.1", "3,2,'1',0,0.05", "4,2,'1',0,0.08"]
    return raw(bus=buses, line=lines, load=[LOAD], gen=[SOURCE, *gens])


def test_plants_hold_a_remote_bus_and_share_by_their_percentages(tmp_path):
    unit = "{},'1',0,0,99,-99,1.04,2,100,0,1,0,0,1,1,{}"
    result = solved(tmp_path, plants(unit.format(3, 75), unit.format(4, 25)))
    assert result.bus.vm_pu[2] == approx(1.04)
    assert result.bus.va_degree[2] == approx(-np.degrees(np.arcsin(0.4 * 0.1 / V1 / 1.04)))
    assert result.gen.q_mvar["3-1"] == approx(3 * result.gen.q_mvar["4-1"])


def test_a_profile_of_a_remote_machines_set_point_is_warned_of(tmp_path):
    with pytest.warns(ciflow.CaseWarning, match="no effect .* another bus: gen 3-1"):
        solved(tmp_path, plants("3,'1',0,0,99,-99,1.04,2"), gen_vm=[V1, 1.0])


def test_a_remote_plant_has_q_limits_only_if_the_solve_has(tmp_path):
    text = plants("3,'1',0,0,10,-10,1.04,2")
    with pytest.warns(ciflow.CaseWarning, match="past the Q limits"):
        assert solved(tmp_path, text).bus.vm_pu[2] == approx(1.04)
    assert solved(tmp_path, text, q_limits=True).gen.q_mvar["3-1"] == approx(10)


def test_a_wind_machines_q_follows_its_power_factor(tmp_path):
    unit = "{},'1',30,0,99,-99,1.1,0,100,0,1,0,0,1,1,100,50,0,1,1,0,1,0,1,0,1,{},{}"
    text = plants(unit.format(3, 2, 0.9), unit.format(4, 3, -0.95))
    q = solved(tmp_path, text, q_limits=True).gen.q_mvar
    assert [q["3-1"], q["4-1"]] == approx([30 * tan(acos(0.9)), -30 * tan(acos(0.95))])


def test_a_machine_at_a_load_bus_is_left_out(tmp_path):
    with pytest.warns(ciflow.CaseWarning, match="gen 2-1: its bus is of type 1"):
        result = solved(tmp_path, raw(gen=[SOURCE, "2,'1',50,10"]))
    assert result.voltage[1] == approx(V1)


@pytest.mark.parametrize(
    ("mode", "order", "compounding"), [(1, 50, 0), (1, -50, 0), (1, 50, 8), (2, 240, 0)]
)
def test_a_dc_line(tmp_path, mode, order, compounding):
    dc = [
        f"'DC',{mode},8,{order},200,0,{compounding},0.1",
        "1,2,30,5,0,3,230,0.4,1.05",
        "2,2,30,15,0,4,115,0.75,1.0",
    ]
    result = solved(tmp_path, raw(dc=dc))
    ka = order / 1e3
    for _ in range(50):
        inverter_kv = 200 - compounding * ka
        if mode == 1:
            ka = abs(order) / (inverter_kv + 8 * ka * (order > 0))
    ideal_kv = 2 * 3 * sqrt(2) / pi * 230 * 0.4 / 1.05 * V1
    link = result.controls.iloc[0]
    assert link.i_ka == approx(ka)
    assert result.branch.p_to_mw.iloc[0] == approx(inverter_kv * ka)
    assert result.gen.p_mw["1-G"] == approx(8 * ka**2)
    drop = 2 * 3 / pi * 3 * ka
    assert ideal_kv * cos(radians(link.setting)) - drop == approx(inverter_kv + 8 * ka)


@pytest.mark.parametrize(
    ("section", "lines", "named"),
    [
        ("multi_dc", ["'MT',1,1,1,{}", "1,2", "1,1", "1,2"], "multi-terminal DC line 'MT'"),
        ("facts", ["'UPFC',1,2,{}"], "series FACTS device 'UPFC'"),
        ("gne", ["'X','MODEL',1,2,2,0,0", "{},1,1", "0.0,2.5"], "GNE device 'X'"),
        ("machine", ["2,'M',{}"], "induction machine '2-M'"),
    ],
)
def test_what_is_not_modelled_is_named_if_it_is_in_service(tmp_path, section, lines, named):
    def with_status(status):
        given = {section: [line.format(status) for line in lines]}
        return raw(switched=["2,0,0,1,1,1,0,100,'',10"], **given)

    assert solved(tmp_path, with_status(0)).voltage[1] == approx(V1 / 0.99)
    with pytest.warns(ciflow.CaseWarning, match=f"{named}: in service, but not modelled"):
        solved(tmp_path, with_status(1))


def regulating(winding):
    return ["1,2,0,'1'", "0,0.1", winding, "1"]


def test_the_files_tap_changer_rests_unless_asked(tmp_path):
    text = raw(trafo=regulating("1,0,0,0,0,0,1,2,1.1,0.9,1.05,1.03,17"), shunt=["2,'1',1,0,-40"])
    assert solved(tmp_path, text).bus.vm_pu[2] == approx(V1 / 1.04)
    result = solved(tmp_path, text, file_controls=True)
    ratios = np.linspace(0.9, 1.1, 17)
    best = ratios[np.argmin(abs(V1 / ratios / 1.04 - 1.04))]
    assert result.controls.setting[0] == approx(best)
    assert result.bus.vm_pu[2] == approx(V1 / best / 1.04)


def test_like_transformers_move_together(tmp_path):
    first = regulating("1,0,0,0,0,0,1,2,1.1,0.9,1.07,1.05,17")
    text = raw(trafo=[*first, "1,2,0,'2'", *first[1:]], load=[LOAD])
    result = solved(tmp_path, text, file_controls=True)
    assert 1.05 < result.bus.vm_pu[2] < 1.07
    assert result.branch.q_from_mvar.iloc[0] == approx(result.branch.q_from_mvar.iloc[1])


def test_the_files_phase_shifter(tmp_path):
    trafo = regulating("1,0,0,0,0,0,3,0,20,-20,32,28")
    text = raw(trafo=trafo, line=["1,2,'1',0,0.1"], load=[LOAD])
    assert solved(tmp_path, text).branch.p_from_mw["trafo", "1-2-1"] == approx(20)
    result = solved(tmp_path, text, file_controls=True)
    assert result.branch.p_from_mw["trafo", "1-2-1"] == approx(30)


@pytest.mark.parametrize(
    ("mode", "any_order", "mvar"), [(0, 0, 10), (1, 0, 30), (1, 1, 25), (2, 0, 100 * 0.25 / 1.045)]
)
def test_the_files_switched_shunt(tmp_path, mode, any_order, mvar):
    shunt = f"2,{mode},{any_order},1,1.055,1.035,0,100,'',10,1,10,1,20,1,15"
    result = solved(tmp_path, raw(switched=[shunt]), file_controls=True)
    assert result.bus.vm_pu[2] == approx(V1 / (1 - 0.1 * mvar / 100))


def test_the_files_area_interchange(tmp_path):
    buses, gens = [SLACK, "2,'',230,2,7"], [SOURCE, "2,'1',0,0,99,-99,1.0"]
    text = raw(bus=buses, gen=gens, load=[LOAD], area=["1,1,-25", "7,2,25"])
    assert solved(tmp_path, text, file_controls=True).gen.p_mw["2-1"] == approx(65)


def test_one_device_holds_each_voltage(tmp_path):
    trafo = regulating("1,0,0,0,0,0,1,2,1.1,0.9,1.05,1.03,17")
    text = raw(trafo=trafo, switched=["2,1,0,1,1.0,0.9,0,100,'',0,3,-20"])
    with pytest.warns(ciflow.CaseWarning, match="shunt at bus 2: another device holds that"):
        assert 1.03 < solved(tmp_path, text, file_controls=True).bus.vm_pu[2] < 1.05


def test_a_profile_of_a_status_a_tap_or_a_shift_is_the_file_with_that_field(tmp_path):
    def text(ratio=1.02, angle=0.0, line=1, machine=0, table=0):
        return raw(
            bus=[SLACK, "2,'LV',115.0,2", "3,'FAR',115.0,1"],
            load=["3,'1',1,1,1,40,15"],
            gen=[SOURCE, f"2,'G',10,0,99,-99,1.01,0,100,0,1,0,0,1,{machine}"],
            line=["2,3,'A',0.02,0.1", f"2,3,'B',0.02,0.1,0,0,0,0,0,0,0,0,{line}"],
            trafo=[
                "1,2,0,'T',1,1,1,0.01,-0.02",
                "0.01,0.1",
                f"{ratio},0,{angle},,,,,,,,,,,{table}",
                "0.98",
            ],
            correction=["1,0.9,0.8,1.1,1.2"],
        )

    fields = {"ratio": [0.97, 1.05], "angle": [4.0, 0.0], "line": [0, 1], "machine": [0, 1]}
    cells = {
        ("trafo", "ratio"): ("1-2-T", "ratio"),
        ("trafo", "shift_degree"): ("1-2-T", "angle"),
        ("line", "in_service"): ("2-3-B", "line"),
        ("gen", "in_service"): ("2-G", "machine"),
    }
    profiles = {key: pd.DataFrame({id_: fields[name]}) for key, (id_, name) in cells.items()}
    series = ciflow.solve_series(saved(tmp_path, text()), profiles=profiles)
    for step in range(2):
        wanted = solved(tmp_path, text(**{name: values[step] for name, values in fields.items()}))
        assert series.voltage[step] == approx(wanted.voltage)
        assert series.table("gen", "q_mvar").iloc[step].tolist() == approx(
            wanted.gen.q_mvar.tolist()
        )
    with pytest.raises(NotImplementedError, match=r"trafo 1-2-T.*impedance correction"):
        ciflow.solve_series(saved(tmp_path, text(table=1)), profiles=profiles)
