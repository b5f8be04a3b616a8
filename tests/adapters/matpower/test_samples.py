"""A small case for the tests of case files, and a check that it reads as typed."""

import numpy as np

from ciflow.adapters.matpower.read import read_case

CASE = """\
function mpc = three_bus
% Réseau à trois nœuds
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1.02	0	110	1	1.1	0.9;
	2	1	40	12.5	0	0	1	1	0	110	1	1.1	0.9;
	3	1	25	-4	0	5	1	1	0	0	1	1.1	0.9;
];
mpc.gen = [
	1	65	0	Inf	-Inf	1.02	100	1	200	0;
];
mpc.branch = [
	1	2	0.001	0.08	0.02	0	0	0	0	0	1;
	2	3	0.02	0.11	0	0	0	0	0.98	0	1;
];
mpc.gencost = [
	2	0	0	3	0.1	20	0;
];
mpc.bus_name = {
	'Zürich';
	'L''Isle 50% – €';
	'C; {3}';
};
"""


def read_source(folder, source, name="case.m"):
    path = folder / name
    path.write_bytes(source if isinstance(source, bytes) else source.encode())
    return read_case(path)


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for name, value in expected.items():
            assert_same(actual[name], value)
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def test_sample_reads_as_typed_with_optional_columns_filled(tmp_path):
    case = read_source(tmp_path, CASE)
    assert (case["version"], case["baseMVA"]) == ("2", 100.0)
    assert case["bus"][2].tolist() == [3, 1, 25, -4, 0, 5, 1, 1, 0, 0, 1, 1.1, 0.9]
    assert case["gen"].tolist() == [[1, 65, 0, np.inf, -np.inf, 1.02, 100, 1, 200] + [0] * 12]
    assert case["branch"][1].tolist() == [2, 3, 0.02, 0.11, 0, 0, 0, 0, 0.98, 0, 1, -360, 360]
    assert case["bus_name"] == ["Zürich", "L'Isle 50% – €", "C; {3}"]
    for name in ("bus", "gen", "branch", "gencost"):
        assert case[name].dtype == np.float64
        assert case[name].flags.c_contiguous
        assert case[name].flags.writeable
