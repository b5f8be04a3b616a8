"""Each table, column and extension of pypowsybl is read, named to the user, or of no effect."""

import inspect
import re

import pypowsybl
import pytest

import ciflow
from ciflow.adapters.powsybl import reading
from ciflow.adapters.powsybl.tables import SIDES
from tests.powsybl_networks import frame, random_network

OTHER_TABLES = {
    "views of what is read": "elements branches injections terminals identifiables "
    "bus_breaker_view_buses dangling_lines dangling_lines_generation "
    "operational_limits sub_networks",
    "descriptions": "aliases substations elements_properties",
    "parts of an area, which is warned of": "areas_boundaries areas_voltage_levels",
    "need a dc_node, which is refused": "dc_buses dc_grounds dc_lines dc_switches "
    "voltage_source_converters",
}
OTHER_COLUMNS = {
    "results": r"[pqi][123]?|v|angle|boundary_(p|q|i|v_mag|v_angle)|solved_.*|\w+_component",
    "follow from what is read": r"(rho|alpha)[123]?|.*_at_current_tap|m(in|ax)_q_at_.*|step_count"
    "|.*_tap_position[123]|reactive_limits_kind|model_type|connected[12]?|tie_line_id|hvdc_line_id"
    "|selected.*|element_type|regulated_bus_breaker_bus_id|dangling_line[12]_id|pairing_key"
    "|ucte_xnode_code|retained",
    "descriptions": "name|fictitious|type|energy_source|rated_s[123]?|substation_id",
    "of options that pypowsybl's default load flow has off": "equivalent_local_target_v",
}
OF_ONE_TABLE = {
    "shunt": {"g", "b"},  # They follow from the sections.
    "linear_section": {"max_section_count"},
    "ratio_tap_changer": {"regulated_side"},  # As regulating_bus_id.
    "hvdc_line": {"max_p"},  # For AC emulation.
    "boundary_generation": {"max_p"},  # It shares no slack.
}
ONLY_NAMED = "area", "ground", "dc_node", "voltage_angle_limit"
OTHER_EXTENSIONS = {
    "measurements": "branchObservability injectionObservability measurements discreteMeasurements",
    "drawings": "busbarSectionPosition linePosition position substationPosition",
    "descriptions": "cgmesMetadataModels entsoeArea entsoeCategory generatorConnectionLevel detail",
    "faults and dynamics": "generatorShortCircuit identifiableShortCircuit "
    "synchronizedGeneratorProperties synchronousGeneratorProperties",
    "only turn angles, and pypowsybl leaves them out": "referencePriorities "
    "threeWindingsTransformerPhaseAngleClock twoWindingsTransformerPhaseAngleClock",
    "for AC emulation, which is warned of": "hvdcOperatorActivePowerRange",
    "read apart": "secondaryVoltageControl",
}


def test_every_table_and_column_is_accounted_for():
    network, kinds = (
        random_network(0),
        {getter: kind for kind, (getter, _) in reading.TABLES.items()},
    )
    others, unread = " ".join(OTHER_TABLES.values()).split(), []
    for name, getter in inspect.getmembers(network, inspect.ismethod):
        is_table = (
            name.startswith("get_") and "all_attributes" in inspect.signature(getter).parameters
        )
        if is_table and (table := name.removeprefix("get_")) not in others:
            assert table in kinds
            kind = kinds[table]
            known = {*reading.TABLES[kind][1].split(), *OF_ONE_TABLE.get(kind, ())}
            known |= {each.format(x) for x in SIDES.get(kind, ()) for each in reading.TERMINAL}
            known |= set(reading.SWITCH_ENDS if kind == "switch" else ())
            columns = () if kind in ONLY_NAMED else set(getter(all_attributes=True).columns) - known
            unread += [
                (kind, x) for x in columns if not re.fullmatch("|".join(OTHER_COLUMNS.values()), x)
            ]
    assert unread == []


def test_every_extension_is_accounted_for():
    known = {*reading.EXTENSIONS, *" ".join(OTHER_EXTENSIONS.values()).split()}
    assert set(pypowsybl.network.get_extensions_names()) <= known


def standby(network):
    voltages = {"low_voltage_threshold": 380.0, "low_voltage_setpoint": 390.0}
    voltages |= {"high_voltage_threshold": 420.0, "high_voltage_setpoint": 410.0}
    network.create_extensions("standbyAutomaton", id="svc", standby=True, b0=0.0, **voltages)


def zone(network):
    zones = frame(id=["north"], target_v=400.0, bus_ids="H0 a").rename_axis("name")
    units = frame(id=["G3"], participate=True, zone_name="north").rename_axis("unit_id")
    network.create_extensions("secondaryVoltageControl", [zones, units])


def regulating_boundary(network):
    line = frame(
        id=["far"],
        voltage_level_id="H2",
        bus_id="H2 a",
        p0=0.0,
        q0=0.0,
        r=1.0,
        x=30.0,
        g=0.0,
        b=0.0,
    )
    unit = frame(
        id=["far"], min_p=0.0, max_p=90.0, target_p=20.0, target_v=405.0, voltage_regulator_on=True
    )
    network.create_boundary_lines(line, unit)


WARNED = {
    "svc svc: its standby automaton": standby,
    "svc svc: its slope": lambda n: n.create_extensions(
        "voltagePerReactivePowerControl", id="svc", slope=0.1
    ),
    "hvdc_line V link: its AC emulation": lambda n: n.create_extensions(
        "hvdcAngleDroopActivePowerControl", id="V link", droop=50.0, p0=10.0, enabled=True
    ),
    "area east: its interchange": lambda n: n.create_areas(
        id="east", area_type="ControlArea", interchange_target=10.0
    ),
    "ground earth: it is left out": lambda n: n.create_grounds(
        id="earth", voltage_level_id="H0", bus_id="H0 a"
    ),
    "north: this zone": zone,
    "far: pypowsybl does not tell its Q limits": regulating_boundary,
    "voltage_angle_limit swing: it is not checked": lambda n: n.create_voltage_angle_limits(
        id="swing",
        from_element_id="L01",
        from_side="ONE",
        to_element_id="L01",
        to_side="TWO",
        low_limit=-9.0,
        high_limit=9.0,
    ),
}


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@pytest.mark.parametrize("message", WARNED)
def test_what_is_not_modelled_is_warned_of_by_name(message):
    network = random_network(0)
    network.update_static_var_compensators(id="svc", regulation_mode="VOLTAGE")
    WARNED[message](network)
    with pytest.warns(ciflow.CaseWarning, match=message):
        ciflow.load(network)


def test_the_detailed_dc_model_is_refused_by_name():
    with pytest.raises(ciflow.CaseError, match=r"dc_node dn3p.*detailed DC model"):
        ciflow.load(pypowsybl.network.create_ac_dc_monopolar_network())
