"""Nets from pandapower's files."""

import json

import numpy as np
import pandapower as pp
import pytest

import ciflow
from tests import built_in

WRITERS = {"net.json": pp.to_json, "net.xlsx": pp.to_excel, "net.sqlite": pp.to_sqlite}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_nets_answer(tmp_path, name):
    net = built_in.example_simple()
    WRITERS[name](net, str(tmp_path / name))
    pp.runpp(net)
    np.testing.assert_allclose(ciflow.solve(tmp_path / name).bus.vm_pu, net.res_bus.vm_pu)


@pytest.mark.parametrize("name", WRITERS)
def test_text_where_a_number_belongs_names_the_cell(tmp_path, name):
    net = built_in.example_simple()
    net.line["length_km"] = net.line.length_km.astype(object)
    net.line.loc[2, "length_km"] = "about 3"
    WRITERS[name](net, str(tmp_path / name))
    with pytest.raises(ciflow.CaseError, match=r"line 2.*length_km.*about 3"):
        ciflow.solve(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_holds_no_net(tmp_path, name):
    (tmp_path / name).write_text("[1, 2]")
    with pytest.raises(ciflow.CaseError, match=name):
        ciflow.solve(tmp_path / name)


def test_the_json_of_pandapower_1(tmp_path):
    line = {"from_bus": 0, "to_bus": 1, "length_km": 1.0, "r_ohm_per_km": 4.0, "x_ohm_per_km": 0.0}
    line |= {"c_nf_per_km": 0.0, "max_i_ka": 1.0, "df": 1.0, "parallel": 1, "std_type": None}
    rows = {
        "bus": [{"vn_kv": 20.0, "type": "b", "zone": None}] * 2,
        "ext_grid": [{"bus": 0, "vm_pu": 1.0, "va_degree": 0.0}],
        "line": [line],
        "load": [
            {"bus": 1, "p_kw": 9000.0, "q_kvar": 0.0, "scaling": 1.0, "sn_kva": None, "type": ""}
        ],
    }
    tables = {
        name: {
            column: {str(k): (row | {"in_service": True})[column] for k, row in enumerate(each)}
            for column in (*each[0], "in_service")
        }
        for name, each in rows.items()
    }
    facts = {"version": 1.5, "f_hz": 50.0, "sn_kva": 1000.0, "name": ""}
    dtypes = {"element": {}, "column": {}, "dtype": {}}
    for name in ("sgen", "gen", "storage"):
        tables[name] = {column: {} for column in tables["load"]}
    old = tables | {"parameters": {"parameter": facts}, "dtypes": dtypes}
    (tmp_path / "old.json").write_text(json.dumps(old))
    assert ciflow.solve(tmp_path / "old.json").bus.vm_pu[1] == pytest.approx(0.9)
