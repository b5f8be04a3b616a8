"""How the tables are read and written: every column, every dtype, and what is wrong in them."""

import copy
import gc
import importlib
import warnings
import weakref

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import ciflow
from ciflow.adapters.pandapower.elements.kinds import KINDS
from ciflow.adapters.pandapower.reader import UNMODELLED
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.table import Table
from tests import built_in
from tests.adapters.pandapower.test_dc_grids import bipole
from tests.dc_nets import dc_net, with_weather
from tests.full_nets import full_net
from tests.nets import assert_agrees, assert_same_results, imbalance_mva, ring, solved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
NAMES = [kind.name for kind in KINDS]
OTHER_TABLES = {"measurement", "pwl_cost", "poly_cost", "controller", "group"}
# Columns that change no power flow of "nr", by what they are for.
IRRELEVANT = {
    "description": "name type std_type geo zone",
    "optimal power flow": "controllable min_e_mwh max_e_mwh soc_percent min_vm_pu max_vm_pu "
    "min_p_mw max_p_mw min_q_mvar max_q_mvar",
    "nameplate": "sn_mva sn_a_mva sn_b_mva sn_c_mva max_step curve_style oltc",
    "short circuits": "current_source cos_phi_n efficiency_n_percent lrc_pu vn_kv rx k kappa "
    "generator_type max_ik_ka s_sc_max_mva s_sc_min_mva rx_max rx_min xdss_pu rdss_ohm cos_phi "
    "pg_percent power_station_trafo power_station_unit endtemp_degree pt_percent xn_ohm",
    "zero sequence": "r0x0_max x0x_max r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km "
    "vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group rft0_pu xft0_pu "
    "rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu vk0_x vkr0_x",
    "ignored by nr too": "min_angle_degree max_angle_degree va_internal_degree ref_bus",
}


def columns_of(net, name):
    """Those of an empty net, and the optional ones of pandapower's schema if that imports."""
    try:
        module = importlib.import_module(f"pandapower.network_schema.{name}")
    except ImportError:
        return set(net[name])
    return set(net[name]) | set(getattr(module, f"{name}_schema").columns)


def test_every_table_and_column_is_read_or_known_to_be_irrelevant(monkeypatch):
    read = set()

    def noting(table, name, frame, make=Table.__init__):
        make(table, name, frame)
        table.raw = lambda column, raw=table.raw: read.add((name, column)) or raw(column)

    monkeypatch.setattr(Table, "__init__", noting)
    for seed in range(12):
        net = full_net(seed, facts=True)
        pp.set_user_pf_options(net, enforce_p_lims=True, consider_line_temperature=True)
        ciflow.load(net)
    for net in (dc_net(0), bipole()):
        pp.create_source_dc(net, net.bus_dc.index[0], in_service=False)
        net.line_dc = net.line_dc.assign(**with_weather(net, 0).line.iloc[0, -13:-1], tdpf=True)
        for updates in (False, True):
            ciflow.load(net, tdpf=True, tdpf_delay_s=1, tdpf_update_r_theta=updates)
    empty, harmless = pp.create_empty_network(), " ".join(IRRELEVANT.values()).split()
    tables = {name for name, table in empty.items() if isinstance(table, pd.DataFrame)}
    inputs = {name for name in tables if not name.startswith(("res_", "_"))}
    assert inputs - {*NAMES, *UNMODELLED, *OTHER_TABLES} == set()
    columns = {(name, column) for name in NAMES for column in columns_of(empty, name)}
    columns = {pair for pair in columns if pair[0] != "vsc_bipolar"}  # Ignored, with a warning.
    assert sorted(pair for pair in columns - read if pair[1] not in harmless) == []
    # The list cannot hide a column that matters: "nr" gives the same whatever they hold.
    wanted = solved(net := full_net(1, facts=True), "nr")
    for name, column in columns - read:
        if column in net[name] and net[name][column].dtype == float:
            net[name][column] = 0.77
    assert_same_results(solved(net, "nr"), wanted)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(object),
        lambda table: table.astype(object).where(table.notna(), None),
        lambda table: table.astype(object).where(table.notna(), pd.NA),
        lambda table: table.astype(object).where(table.notna(), "").astype(str),
        lambda table: table.astype({c: "category" for c in table if table[c].dtype == object}),
        lambda table: table[table.columns[::-1]],
    ],
    ids=["nullable", "object", "None", "NA", "text", "category", "reordered"],
)
def test_any_dtype_gives_the_same_results(convert):
    for seed in (1, 2):
        wanted = solved(net := full_net(seed, facts=seed == 1), "ci_nr", enforce_q_lims=True)
        for name in (*NAMES, "trafo_characteristic_table", "shunt_characteristic_table"):
            net[name] = convert(net[name])
        pp.runpp(net, algorithm="ci_nr", enforce_q_lims=True)
        assert_same_results(net, wanted)


def test_optional_columns_may_be_missing():
    net = built_in.example_multivoltage()
    wanted = solved(net, "nr")
    optional = "name std_type type geo zone scaling slack slack_weight g_us_per_km df in_ka "
    optional += "const_z_p_percent const_i_q_percent tap_dependency_table id_characteristic_table"
    for name in NAMES:
        net[name] = net[name].drop(columns=optional.split(), errors="ignore")
    del net["svc"], net["vsc"]
    pp.runpp(net, algorithm="ci_nr")
    assert_same_results(net, wanted)
    net.line = net.line.drop(columns="length_km")
    with pytest.raises(ciflow.CaseError, match=r"net\.line has no column length_km"):
        pp.runpp(net, algorithm="ci_nr")


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_take_no_part_may_be_blank(seed):
    net = full_net(seed, facts=seed % 2)
    wanted = solved(net, "ci_nr", enforce_q_lims=True)
    dead = wanted.res_bus.index[wanted.res_bus.vm_pu.isna()]
    for name in set(NAMES) - {"bus", "switch"}:
        idle = ~net[name].in_service | (net[name].bus.isin(dead) if "bus" in net[name] else False)
        net[name].loc[idle, list(net[name].select_dtypes(float))] = np.nan
    pp.create_bus(net, np.nan)
    wanted.res_bus.loc[net.bus.index[-1]] = np.nan, np.nan, 0, 0
    pp.runpp(net, algorithm="ci_nr", enforce_q_lims=True)
    for name in ("res_bus", "res_gen", "res_load", "res_ext_grid", "res_shunt", "res_xward"):
        np.testing.assert_allclose(net[name], wanted[name], atol=1e-6)
    profile = np.tile(net.load.p_mw, (2, 1))
    for study in (
        ciflow.solve_series(
            net, load_p=profile, gen_p=np.tile(net.gen.p_mw, (2, 1)), q_limits=True
        ),
        ciflow.solve_contingencies(net, branches=[[]], q_limits=True),
    ):
        np.testing.assert_allclose(abs(study.voltage[0]), wanted.res_bus.vm_pu, atol=1e-6)


def test_a_blank_that_matters_is_named_and_one_that_does_not_is_harmless():
    source = full_net(1, facts=True)
    for name in set(NAMES) - {"switch"}:
        source[name]["in_service"] = True
    source.switch["closed"] = True
    named = 0
    for name in NAMES:
        table = source[name]
        for column in table.select_dtypes(float) if len(table) else ():
            source[name] = table.copy()
            source[name].loc[table.index[0], column] = np.nan
            try:
                pp.runpp(source, algorithm="ci_nr")
                assert np.isfinite(source.res_bus.dropna(subset="vm_pu").to_numpy()).all()
            except ciflow.CaseError as error:
                message, named = str(error), named + 1
                assert message.startswith(f"{name} {table.index[0]}: "), message
                assert column in message or "step" in message
        source[name] = table
    assert named > 80


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("trafo", "vkr_percent", 99.0, "trafo 0.*vkr_percent is above its vk_percent"),
        ("trafo", "vk_percent", 0.0, "trafo 0.*vkr_percent is above"),
        ("trafo", "sn_mva", 0.0, "trafo 0.*sn_mva is not above 0"),
        ("trafo", "df", 0.0, "trafo 0.*df is not above 0"),
        ("trafo", "tap_dependency_table", True, "trafo 0.*trafo_characteristic_table"),
        ("line", "parallel", 0, "line 0.*parallel is not above 0"),
        ("line", "to_bus", 99, "line 0.*to_bus is bus 99, which is missing"),
        ("load", "p_mw", "2 MW", "load 0.*p_mw is '2 MW', which is no number"),
        ("gen", "vm_pu", -1.0, "gen 0.*vm_pu is not above 0"),
        ("gen", "bus", 0, "set-points at bus 0.*differ: ext_grid 0 1.02 pu at 50°, gen 0"),
        ("ext_grid", "in_service", False, "the net has no slack"),
        ("switch", "element", 77, "switch 0.*bus 77, which is missing"),
    ],
)
def test_bad_data_is_a_case_error_that_pandapowers_loops_catch(table, column, value, message):
    net = solved(built_in.example_simple(), "ci_nr")
    net[table][column] = [value, *net[table][column].iloc[1:]]
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve(net)
    with pytest.raises(ciflow.CaseError, match=message) as caught:
        pp.runpp(net, algorithm="ci_nr")
    assert isinstance(caught.value, pp.LoadflowNotConverged)
    assert isinstance(caught.value, UserWarning)
    assert not net.converged
    assert net.res_bus.isna().all(axis=None)


def test_huge_and_duplicate_bus_ids():
    net = ring()
    wanted = solved(net, "nr").res_bus.to_numpy()
    ids = np.array([7, 10**15, 3, 10**9, 0])
    net.bus.index = ids
    for name, column in (
        ("line", "from_bus"),
        ("line", "to_bus"),
        ("load", "bus"),
        ("ext_grid", "bus"),
    ):
        net[name][column] = ids[net[name][column]]
    pp.runpp(net, algorithm="ci_nr")
    np.testing.assert_allclose(net.res_bus, wanted, atol=1e-6)
    net.bus.index = [7, 7, 3, 4, 0]
    with pytest.raises(ciflow.CaseError, match="bus 7: two rows have this index"):
        pp.runpp(net, algorithm="ci_nr")


def test_result_tables_are_new_and_ordinary():
    net = solved(full_net(2), "ci_nr")
    kept = {name: (table, table.copy()) for name, table in net.items() if name.startswith("res_")}
    net.load.p_mw *= 1.5
    net.storage = net.storage.iloc[:0]
    pp.runpp(net, algorithm="ci_nr")
    for table, before in kept.values():
        pd.testing.assert_frame_equal(table, before)
    assert net.res_storage.empty
    wanted = copy.deepcopy(net)
    for name in ("res_line", "res_bus", "res_load"):
        net[name].iloc[0, 0] = 5.0
        net[name]["mine"] = 1
        net[name].columns.name = "renamed"
        assert (net[name].iloc[0, 0], net[name].loc[net[name].index[1], "mine"]) == (5, 1)
    pd.testing.assert_frame_equal(net.res_trafo, wanted.res_trafo)
    pp.runpp(net, algorithm="ci_nr")
    pd.testing.assert_frame_equal(net.res_line, wanted.res_line)


def test_no_route_changes_the_inputs_or_keeps_the_net_alive():
    net = full_net(1, facts=True)
    plus, minus = (pp.create_bus_dc(net, 100, in_service=False) for _ in range(2))
    pp.create_vsc_stacked(net, net.bus.index[0], plus, minus, 0.1, 5, 0.1, in_service=False)
    before = copy.deepcopy(net)
    ciflow.solve(net)
    assert pp.to_json(net) == pp.to_json(before)
    pp.runpp(net, algorithm="ci_nr")
    for name in (*NAMES, *UNMODELLED):
        pd.testing.assert_frame_equal(net[name], before[name])
    assert len(net.res_vsc_stacked) == 1
    alive = weakref.ref(net)
    del net
    gc.collect()
    assert alive() is None


def test_trafos_that_share_a_table_each_take_their_own_step():
    net = full_net(2, facts=False)
    net.trafo[["tap_dependency_table", "tap_side", "tap_pos"]] = [
        [True, "hv", k] for k in (-2, 0, 2)
    ]
    net.trafo["id_characteristic_table"] = [5, 6, 7]
    steps = net.trafo_characteristic_table
    copies = [steps[:5].assign(id_characteristic=k) for k in (5, 6, 7)]
    net.trafo_characteristic_table = pd.concat([steps, *copies], ignore_index=True)
    wanted = solved(net, "nr")
    net.trafo["id_characteristic_table"] = 5
    assert_same_results(solved(net, "ci_nr"), wanted)
    net.trafo["tap_pos"] = 7
    with pytest.raises(ciflow.CaseError, match=r"trafo \d.*has no step 7"):
        solved(net, "ci_nr")


def test_an_sgen_reports_the_q_that_its_curve_allows():
    net = full_net(9, facts=False)
    net.sgen[["reactive_capability_curve", "in_service", "p_mw", "q_mvar"]] = True, True, 3.0, 2.0
    ours = solved(net, "ci_nr", enforce_q_lims=True)
    np.testing.assert_allclose(ours.res_sgen.q_mvar, 0.4 * net.sgen.scaling)
    assert imbalance_mva(ours) < 1e-4


def test_a_star_point_tap_without_an_angle_does_nothing_as_in_nr_but_warns():
    net = built_in.example_multivoltage()
    net.trafo3w[["tap_at_star_point", "tap_pos", "tap_step_degree"]] = True, 3.0, np.nan
    net.trafo3w["tap_changer_type"] = "Ratio"
    with pytest.warns(ciflow.CaseWarning, match="trafo3w 0.*tap_step_degree is NaN"):
        assert_agrees(net)


def test_columns_from_before_pandapower_3():
    net = built_in.example_simple()
    net.trafo["tap_pos"], net.trafo["vk_percent"] = 2.0, 13.0
    wanted = solved(net, "nr")
    spline = pp.control.Characteristic(net, [-2, 4], [9.0, 15.0]).index
    net.trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"]).assign(
        tap_phase_shifter=False,
        tap_dependent_impedance=True,
        vk_percent=1.0,
        vk_percent_characteristic=spline,
    )
    assert_same_results(solved(net, "ci_nr"), wanted)


@pytest.mark.parametrize(("version", "told"), [("3.9.1", 1), ("4.0.0rc1", 1), ("3.4.7", 0)])
def test_a_newer_pandapower_runs_with_one_warning(version, told, monkeypatch):
    monkeypatch.setattr(pp, "__version__", version)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert all(solved(ring(), "ci_nr").converged for _ in range(2))
    assert sum(version in str(warning.message) for warning in seen) == told
    monkeypatch.setattr(pp, "__version__", "3.3.0")
    with pytest.raises(NotImplementedError, match=r"3\.3\.0"):
        solved(ring(), "ci_nr")


def test_the_public_ways_of_pandas_give_the_same_tables(monkeypatch):
    assert frames.IS_DIRECT
    wanted = solved(net := full_net(1, facts=True), "ci_nr")
    monkeypatch.setattr(frames, "reader", frames._read_publicly)
    monkeypatch.setattr(frames, "join", frames._join_publicly)
    pp.runpp(net, algorithm="ci_nr")
    for name in NAMES:
        pd.testing.assert_frame_equal(net[f"res_{name}"], wanted[f"res_{name}"])
