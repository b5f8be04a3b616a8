"""A damaged case file gives a case or a CaseError, and nothing else."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ciflow.errors import CaseError
from tests.adapters.matpower.test_mat import saved
from tests.adapters.matpower.test_samples import CASE, assert_same, read_source

pytestmark = pytest.mark.filterwarnings("error", "ignore::ciflow.CaseWarning")
seeded = settings(max_examples=400, derandomize=True, deadline=None, database=None)

STATEMENTS = """\
define_constants;
[F_BUS, T_BUS, BR_R] = idx_brch;
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 1e3 * sin(acos(0.9));
k = find(isinf(mpc.gen(:, QMAX)) & ~mpc.gen(1:end, 3));
if numel(k) > 0 && true, mpc.gen(k, QMAX) = max(2^-1, sum(k')); else k = zeros(2, 1); end
mpc.branch(end + 1, :) = mpc.branch(1, :); mpc.branch(2, :) = [];
mpc.bus_name{2} = ['a' char(10)]; mpc.user = struct('A', sparse(1, 2, 3, 2, 2));
"""
PIECES = [
    *"[](){}'\";,:.=+-*/^~&%\n \0é",
    *("", "...", "\n%{\n", "end", "if ", "[]", "{}", "''", "mpc", "mpc.bus", "mpc.bus_name"),
    *("0", "-1", "0.5", "1e9", "1e999", "NaN", "true", "(:)", "(1:0)", "zeros(0, 3)", "size"),
]


def edits(pieces):
    return st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 2), pieces), max_size=3)


def check(folder, content, name):
    try:
        outcome = read_source(folder, content, name)
    except CaseError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert name in outcome
    else:
        assert outcome["bus"].shape[1] >= 13
        assert outcome["gen"].shape[1] >= 21
        assert outcome["branch"].shape[1] >= 13


@pytest.fixture(scope="module")
def mat_content(folder):
    content = saved({"mpc": read_source(folder, CASE + STATEMENTS)})
    return b" " * 116 + content[116:]  # The header holds the time of day.


@pytest.mark.parametrize(
    ("kept", "mutated"), [("", CASE), (CASE, STATEMENTS)], ids=["data", "code"]
)
@seeded
@given(changes=edits(st.sampled_from(PIECES)))
def test_mutated_m_file(folder, kept, mutated, changes):
    tokens = re.findall(r"\w+|\W", mutated)
    for position, length, piece in changes:
        start = position % len(tokens)
        tokens[start : start + length] = [piece]
    check(folder, kept + "".join(tokens), "case.m")


@seeded
@given(changes=edits(st.binary(min_size=1, max_size=2)))
def test_mutated_mat_file(folder, mat_content, changes):
    content = bytearray(mat_content)
    for position, length, piece in changes:
        start = position % len(content)
        content[start : start + (length or len(content))] = piece
    check(folder, bytes(content), "case.mat")


# Each cannot be run, and in MATLAB would change this variable or field.
OPAQUE = [
    "{} = mystery(1);",
    "{}(1) = 2i;",
    "for k = 1:2, {}(1) = k; end",
    "while mystery, if 1, {} = 3; end, end",
    "if mystery(), z = 1; else {} = 3; end",
    "[z, {}] = mystery();",
    "switch mystery, case 1, {} = 2; end",
    "{} = [1 two 3];",
]
NAMES = ["a", "b", "s.t", "mpc.extra", "mpc.baseMVA"]
STEPS = st.tuples(st.sampled_from(NAMES), st.sampled_from([*NAMES, 5, 7, *OPAQUE]))


@pytest.mark.slow
@seeded
@given(steps=st.lists(STEPS, max_size=6))
def test_what_cannot_be_run_never_reaches_a_table(folder, steps):
    """The oracle follows the values itself; None is unknown."""
    values, lines = dict.fromkeys(NAMES, 1.0), [f"{name} = 1;" for name in NAMES]
    for name, source in steps:
        lines.append(source.format(name) if source in OPAQUE else f"{name} = {source};")
        values[name] = None if source in OPAQUE else values.get(source, source)
    text = CASE + "\n".join(lines)
    if values["mpc.baseMVA"] is None:
        with pytest.raises(CaseError, match="line"):
            read_source(folder, text)
    else:
        known = {k[4:]: float(v) for k, v in values.items() if k[:4] == "mpc." and v is not None}
        assert_same(read_source(folder, text), read_source(folder, CASE) | known)
