"""The subset of MATLAB that case files may use."""

import numpy as np
import pytest

from ciflow.adapters.matpower import limits
from ciflow.errors import CaseError, CaseWarning
from tests.adapters.matpower.test_samples import CASE, assert_same, read_source

PREFIX = CASE + "A = [1 2 3; 4 5 6]; v = [7 8 9];\n"
LINE = PREFIX.count("\n") + 1


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2, 1 - 2, 1-2, 1 -  2 +3]", [[1, -2, -1, -1, -1, 3]]),
        ("x = [v (1) v(1) (1 -2)]", [[7, 8, 9, 1, 7, -1]]),
        ("x = [v' v']", [[7, 7], [8, 8], [9, 9]]),
        ("x = [1 -...\n2]", -1),
        ("x = [-2^2, 2^-1, 2^3^2, 2^-1^2, 8/2/2, 1+2*3, ~0+1]", [[-4, 0.5, 64, 0.25, 2, 7, 2]]),
        ("x = [1 | 0 & 0, 3 > 2 > 1, true + true, 1 || undefined]", [[1, 0, 2, 1]]),
        ("x = [1:2+1, 5:-2:1, 3:2]", [[1, 2, 3, 5, 3, 1]]),
        ("x = 0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
        ("x = [1./[2 4], 2.^[1 2], 1/0]", [[0.5, 0.25, 2, 4, np.inf]]),
        ("x = A * v'", [[50], [122]]),
        ("x = A + v", [[8, 10, 12], [11, 13, 15]]),
        ("x = [A(end, end - 1), A(2), A(end), v(min(end, 9)), v(A(1, end))]", [[5, 4, 6, 9, 9]]),
        ("x = A(A > 2)", [[4], [5], [3], [6]]),
        ("x = [v([1; 2]), A(:)']", [[7, 8, 1, 4, 2, 5, 3, 6]]),
        ("x = A; A(1, 1) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("s.a = v; t = s; t.a(1) = 0; c = {v}; v(2) = 0; x = [s.a; c{1}]", [[7, 8, 9]] * 2),
        ("x = A; x(:, [1 2]) = x(:, [2 1])", [[2, 1, 3], [5, 4, 6]]),
        ("x = v; x(end + 1, 2:3) = [1; 2]", [[7, 8, 9], [0, 1, 2]]),
        ("x = A; x(1, :) = []; x(:, 2) = []", [[4, 6]]),
        ("x = v > 7; x(1) = 0.5", [[0.5, 1, 1]]),
        ("x(3) = 1", [[0, 0, 1]]),
        ("x = [round([0.5 -2.5]), sum(A), size(A), find(v == 8)]", [[1, -3, 5, 7, 9, 2, 3, 2]]),
        ("x = sparse([1 1], [2 2], [3 4], 1, 2)", [[0, 7]]),
        ("define_constants; x = [PD ANGMIN MU_PMAX COST]", [[3, 12, 22, 5]]),
        ("[~, ~, a, ~, b] = idx_bus; x = [a b]", [[3, 1]]),
        ("if [1 0], x = 1; elseif [], x = 2; else x = 3; end", 3),
        ("mpc.x = 1; if 1, return, end; x = 2", 1),
    ],
)
def test_evaluates_like_matlab(tmp_path, source, expected):
    assert np.array_equal(read_source(tmp_path, f"{PREFIX}{source};\nmpc.x = x;")["x"], expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = sqrt(-1)", "complex"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = 2i", "expected the end of the statement"),
        ("x = [1,,2]", "expected a value"),
        ("x = [1 north 2]", "'north' is neither"),
        ("x = A / A", "matrix '/'"),
        ("x = A(3, 1)", "index 3 is beyond a 2x3 matrix"),
        ("x = A(0)", "index 0 is not"),
        ("x = A; x(:, 1:2) = v", "cannot store a 1x3 matrix in 2x2 places"),
        ("x = @(p) 2 * p", "expected a value"),
        ("x = 1; for k = 1:3, x = x + k; end", "unsupported statement 'for k"),
        ("x = 1; if rand > 0.5, x = 2; end", "'rand' is neither"),
        ("x = 1; [y, x] = deal(2, 3)", "deal|unsupported"),
        ("x = 1; try, x = 2; catch, end", "unsupported statement"),
    ],
)
def test_an_unknown_value_refuses_the_case_only_if_a_table_needs_it(tmp_path, source, message):
    found = rf"case\.m, line {LINE}: .*({message})"
    with pytest.warns(CaseWarning, match=f"{found}.*Left out: extra"):
        case = read_source(tmp_path, f"{PREFIX}{source};\nmpc.extra = x; x = 7; mpc.baseMVA = x;")
    assert_same(case, read_source(tmp_path, CASE) | {"baseMVA": 7.0})
    with pytest.raises(CaseError, match=found):
        read_source(tmp_path, f"{PREFIX}{source};\ny = 2 * x; mpc.bus(1, 3) = y(1);")


def test_a_files_own_function_hides_matlabs(tmp_path):
    with pytest.raises(CaseError, match="own function 'sqrt'"):
        read_source(tmp_path, CASE + "mpc.baseMVA = sqrt(4);\nfunction y = sqrt(x)\ny = x;")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "unsupported statement 'for k"),
        ("apply_outages", "unsupported statement"),
        ("eval('mpc.baseMVA = 1')", "unsupported statement"),
        ("x = evalc('mpc.baseMVA = 1')", "unsupported statement"),
        ("load other.mat", "unsupported statement"),
        ("mpc.baseMVA += 1", "unsupported statement"),
        ("mpc.('baseMVA') = 1", "expected a name"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is neither"),
        ("if rand > 0.5, return, end", "'rand' is neither"),
        ("if 1", "not closed"),
        ("Inf = 3", "cannot be redefined"),
        ("x = 1:1e12", "limit of 50,000,000"),
        ("x = zeros(1e5)", "limit of 50,000,000"),
        ("x = (1:1e5)' + (1:1e5)", "limit of 50,000,000"),
        ("A(1e5, 1e5) = 1", "limit of 50,000,000"),
        pytest.param("x = " + "(" * 999, "limit of 64", id="parentheses"),
        pytest.param("x = " + "{" * 999, "limit of 64", id="braces"),
        pytest.param("x = " + "-" * 999, "limit of 64", id="signs"),
        pytest.param("if 1, " * 999, "limit of 64", id="blocks"),
        pytest.param("s.a = 1;" + "s.a = s;" * 99, "limit of 64", id="structs"),
    ],
)
def test_refuses_with_the_line(tmp_path, source, message):
    with pytest.raises(CaseError, match=rf"case\.m, line {LINE}: .*{message}"):
        read_source(tmp_path, PREFIX + source)


def test_long_sum_is_not_nesting(tmp_path):
    assert read_source(tmp_path, CASE + "mpc.x = 0" + " + 1" * 3000)["x"] == 3000


def test_total_work_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TOTAL_ELEMENTS", 100_000)
    with pytest.raises(CaseError, match="100,000 elements in all"):
        read_source(tmp_path, CASE + "c = 1;" + "c = {c, c};" * 40)
