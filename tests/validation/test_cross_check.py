"""The validation passes what is right, and fails what is wrong."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from typer.testing import CliRunner

import ciflow
from ciflow.adapters.api.sources import matpower_cases
from ciflow.adapters.cli.app import app
from ciflow.adapters.cli.common import BAD_INPUT, FAILED_CHECK
from ciflow.adapters.cli.validate import DEFAULT_ALGORITHMS
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.write import write_case
from ciflow.methods.table import ALGORITHMS
from ciflow.validation.checks import cross_check as checking
from ciflow.validation.checks import oracles
from ciflow.validation.checks.answers import result_answer
from ciflow.validation.checks.balance import balance_errors
from ciflow.validation.checks.cross_check import cross_check
from ciflow.validation.checks.grid import case_grid
from tests import built_in

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")

FILES = matpower_cases()
CHECKS = "pandapower", "PYPOWER", "MATPOWER", "balance"


def validate(*arguments):
    return CliRunner().invoke(app, ["validate", *map(str, arguments)], catch_exceptions=False)


def saved(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return str(folder / "net.json")


def tamper(monkeypatch, change):
    """Let `change` alter every result before it is checked."""
    solve = checking._solve

    def wrong(network, algorithm):
        result = solve(network, algorithm)
        change(result)
        return result

    monkeypatch.setattr(checking, "_solve", wrong)


def is_small(path):
    # The size spares reading the largest files.
    return path.stat().st_size < 1e6 and len(ciflow.read_case(path)["bus"]) <= 3000


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, path in FILES.items() if is_small(path)])
def test_matpowers_cases_pass_every_check(name):
    for outcome in cross_check(name, DEFAULT_ALGORITHMS):
        assert outcome.faults() == []
        assert set(outcome.errors) == set(CHECKS)


def test_every_algorithm_passes():
    run = validate("case14", "case30", *(f"--algorithm={name}" for name in ALGORITHMS))
    assert run.exit_code == 0, run.output
    assert "2 of 2 cases pass" in run.output


@pytest.mark.parametrize("case", ["case1197", "case141"])
def test_linear_methods_pass_on_a_weak_grid_and_on_a_stiff_one(case):
    assert [o.faults() for o in cross_check(case, ["fd_xb", "fd_bx"])] == [[], []]


def test_a_solver_that_ignores_taps_fails_every_check(monkeypatch):
    two_ports = ciflow.grid.network.two_ports
    monkeypatch.setattr(
        ciflow.grid.network,
        "two_ports",
        lambda z, y, ratio, *rest: two_ports(z, y, ratio**0, *rest),
    )
    run = validate("case14", "case9")
    assert run.exit_code == FAILED_CHECK
    assert "1 of 2 cases pass" in run.output
    for check in CHECKS:
        assert f"against {check}" in run.output


def test_a_solver_that_stops_early_fails(monkeypatch):
    monkeypatch.setattr(checking, "_solve", lambda grid, _: ciflow.solve(grid, tolerance=0.1))
    assert validate("case118").exit_code == FAILED_CHECK


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, np.nan])
@pytest.mark.parametrize("case", ["case9", "net"])
@pytest.mark.parametrize(
    ("table", "column", "tolerance", "quantity"),
    [
        ("bus", "vm_pu", 1e-6, "vm"),
        ("bus", "va_degree", 1e-4, "va"),
        ("gen", "p_mw", 1e-3, "generation"),
        ("gen", "q_mvar", 1e-3, "generation"),
        ("branch", "p_from_mw", 1e-3, "flows"),
        ("branch", "q_to_mvar", 1e-3, "flows"),
    ],
)
def test_every_check_sees_every_quantity(
    monkeypatch, net_file, case, factor, table, column, tolerance, quantity
):
    def change(result):
        rows = getattr(result, table)
        rows.iloc[0, rows.columns.get_loc(column)] += factor * tolerance

    tamper(monkeypatch, change)
    (outcome,) = cross_check(net_file if case == "net" else case, ["ci_nr"])
    assert len(outcome.errors) == (2 if case == "net" else 4)
    assert all(quantity in errors.misses() for errors in outcome.errors.values())


@pytest.fixture(scope="module")
def net_file(tmp_path_factory):
    return saved(built_in.example_simple(), tmp_path_factory.mktemp("net"))


@pytest.mark.parametrize("case", ["case9", "net"])
def test_every_check_sees_the_losses(monkeypatch, net_file, case):
    tamper(monkeypatch, lambda result: vars(result).update(losses_mw=result.losses_mw + 2e-3))
    (outcome,) = cross_check(net_file if case == "net" else case, ["ci_nr"])
    assert {tuple(errors.misses()) for errors in outcome.errors.values()} == {("losses",)}


def test_the_balance_sees_a_solution_of_another_schedule():
    case = ciflow.read_case(FILES["case9"])
    other = case | {"gen": case["gen"].copy()}
    other["gen"][1, c.PG] += 0.01
    errors = balance_errors(case_grid(case), result_answer(ciflow.solve(other)))
    assert errors.misses() == ["generation"]


def test_a_failed_oracle_is_reported_and_not_counted(monkeypatch):
    monkeypatch.setattr(oracles, "runpf", lambda case, options: (case, 0))
    (outcome,) = cross_check("case9", ["ci_nr"])
    assert "PYPOWER" not in outcome.errors
    assert "not checked against PYPOWER: it did not converge" in validate("case9").output


def test_a_case_that_no_oracle_solves_is_no_pass(monkeypatch, tmp_path):
    monkeypatch.setattr(oracles, "runpf", lambda case, options: 1 / 0)
    monkeypatch.setattr(oracles, "_MAX_ITERATIONS", 1)
    write_case(tmp_path / "own.m", ciflow.read_case(FILES["case9"]))
    run = validate(tmp_path / "own.m")
    assert run.exit_code == FAILED_CHECK
    assert "unconfirmed" in run.output
    assert "ZeroDivisionError" in run.output


def test_a_case_without_a_solution_is_no_pass(tmp_path):
    case = ciflow.read_case(FILES["case9"])
    case["bus"][:, c.PD] *= 10
    write_case(tmp_path / "heavy.m", case)
    run = validate(tmp_path / "heavy.m")
    assert run.exit_code == FAILED_CHECK
    assert "no solution" in run.output


@pytest.mark.parametrize("name", ["case14.m", "case14.mat"])
def test_an_own_file_is_not_judged_by_matpowers_of_that_name(tmp_path, name):
    case = ciflow.read_case(FILES["case14"])
    case["bus"][13, c.BUS_TYPE] = 4
    case["gen"][2, c.GEN_STATUS] = case["branch"][0, c.BR_STATUS] = 0
    case["branch"][7, (c.SHIFT, c.BR_B)] = 5, 0.02
    write_case(tmp_path / name, case)
    ac, dc = cross_check(str(tmp_path / name), ["ci_nr", "dc"])
    assert ac.faults() == dc.faults() == []
    assert set(ac.errors) == {"pandapower", "PYPOWER", "balance"}


@pytest.mark.slow
def test_a_net_with_every_kind_of_element_passes(tmp_path):
    net = built_in.example_multivoltage()
    pp.create_dcline(net, 33, 34, 5.0, 1.0, 0.1, 1.02, 1.02)
    pp.create_load(net, net.gen.bus[0], 3.0, 2.0)
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0
    net.line.loc[net.line.index[-1], "in_service"] = False
    for outcome in cross_check(saved(net, tmp_path), ["ci_nr", "dc"]):
        assert outcome.faults() == []
        assert set(outcome.errors) == {"pandapower", "balance"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["case9", "-a", "newton"], "unknown algorithm"),
        (["missing.m"], "cannot read the file"),
    ],
)
def test_bad_input_gets_a_message(arguments, message):
    run = validate(*arguments)
    assert run.exit_code == BAD_INPUT
    assert message in run.output
