"""Limits at each end and in each unit, against the flows of single solves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ciflow
from ciflow.adapters.matpower.frozen_case import frozen_case
from ciflow.grid.end_limits import ACTIVE_POWER, APPARENT_POWER, CURRENT, EndLimits
from ciflow.grid.origin import Origin
from ciflow.studies.limits import NetworkLimits
from tests.grids import case

OUTAGES = [0, 1, 4, 5, 6, 9, 13, 17, 24, 35, 40]
COUNT, UNRATED, ONLY_ACTIVE = 41, 2, 3


class StatedLimits(Origin):
    def __init__(self, stated):
        self.stated = stated

    def limits(self, grid, ratings):
        return self.stated.operating(grid, ratings)


def flows_of(result, branch, end, quantity):
    table, rows = result.branch, case("case30")["branch"]
    p = table[["p_from_mw", "p_to_mw"]].to_numpy()[branch, end] / 100
    q = table[["q_from_mvar", "q_to_mvar"]].to_numpy()[branch, end] / 100
    vm = np.abs(result.voltage)[rows[branch, end].astype(int) - 1]
    sizes = {CURRENT: np.hypot(p, q) / vm, APPARENT_POWER: np.hypot(p, q), ACTIVE_POWER: abs(p)}
    return np.choose(quantity, [sizes[k] for k in range(3)])


def worst_shares(result, stated, row):
    """Each branch's largest flow over the rating in this row."""
    shares = flows_of(result, stated.branch, stated.end, stated.quantity) / stated.rating[row]
    return np.array([max(shares[stated.branch == k], default=np.nan) for k in range(COUNT)])


@cache
def limited(seed, lowest=0.5, outage=None):
    """Ratings near the flows, so that limits of every kind bind. The `outage` just meets them."""
    rng, grid = np.random.default_rng(seed), ciflow.load(case("case30"))
    exists = rng.random((COUNT, 2, 3)) < 0.5
    exists[[UNRATED, ONLY_ACTIVE]] = False
    exists[ONLY_ACTIVE, 1, ACTIVE_POWER] = True
    branch, end, quantity = rng.permutation(np.argwhere(exists)).T
    flows = flows_of(ciflow.solve(grid), branch, end, quantity)
    normal = (flows + 0.01) * rng.uniform(lowest, 2, len(flows))
    factors = np.where(branch % 4, rng.uniform(1, 1.5, (2, len(flows))), 1.2)
    rating = np.vstack((normal, normal * factors))
    if outage is not None:
        after = flows_of(ciflow.solve(grid, outage=outage), branch, end, quantity)
        rating[1:] = np.maximum(rating[1:], (after + 0.01) * rng.uniform(1, 1.1, len(after)))
    stated = EndLimits(branch=branch, end=end, quantity=quantity, rating=rating)
    branches = replace(grid.branches, **stated.columns(COUNT))
    band = np.tile([[0.5], [1.5]], 30)
    grid = replace(grid, branches=branches, voltage_limits=band, origin=StatedLimits(stated))
    return grid, stated


def shares_by_branch(violations):
    return dict(zip(violations["index"], violations["value"] / violations["limit"], strict=True))


@pytest.mark.parametrize("algorithm", ["ci_nr", "dc"])
def test_a_loading_is_the_worst_of_all_limits_in_percent_of_the_normal_one(algorithm):
    grid, stated = limited(0)
    result = ciflow.solve(grid, algorithm=algorithm)
    shares = worst_shares(result, stated, 0)
    np.testing.assert_allclose(result.branch["loading_percent"], 100 * shares, atol=1e-9)
    assert set(result.violations["index"]) == set(np.flatnonzero(shares > 1))


@pytest.mark.parametrize(("ratings", "row"), [("A", 0), ("auto", 1), ("B", 1), ("C", 2)])
def test_after_an_outage_each_limit_is_held_to_its_own_emergency_value(ratings, row):
    grid, stated = limited(1)
    batch = ciflow.solve_contingencies(grid, branches=OUTAGES, ratings=ratings)
    loadings, base = batch.loading_percent, worst_shares(ciflow.solve(grid), stated, row)
    for k, outage in enumerate(OUTAGES):
        result = ciflow.solve(grid, outage=outage, ratings=ratings)
        np.testing.assert_allclose(loadings[k], 100 * worst_shares(result, stated, 0), atol=1e-3)
        shares = worst_shares(result, stated, row)
        expected = pytest.approx({n: shares[n] for n in np.flatnonzero(shares > 1)}, rel=1e-5)
        assert shares_by_branch(result.violations) == expected
        assert shares_by_branch(batch.violations.query(f"row == {k}")) == expected
    found = batch.violations
    np.testing.assert_allclose(
        found["base_value"] / found["limit"], base[list(found["index"])], rtol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_security_check_finds_what_is_new_or_worse_by_the_emergency_values(seed):
    grid, stated = limited(seed)
    report = ciflow.check_security(grid, {str(k): k for k in OUTAGES}, margin_percent=0)
    base = worst_shares(ciflow.solve(grid), stated, 1)
    assert (base > 1).any()
    for outage in OUTAGES:
        shares = worst_shares(ciflow.solve(grid, outage=outage), stated, 1)
        found = shares_by_branch(report.violations.query(f"label == '{outage}'"))
        is_unmoved = np.abs(shares - base) < 1e-5
        expected = {n: shares[n] for n in np.flatnonzero((shares > np.fmax(base, 1)) & ~is_unmoved)}
        moved = {n: share for n, share in found.items() if not is_unmoved[n]}
        assert moved == pytest.approx(expected, rel=1e-5)


def test_a_branch_with_only_a_limit_of_active_power_is_judged():
    grid, stated = limited(0)
    judged = NetworkLimits(grid, "auto").judged_branches()
    assert np.flatnonzero(judged).tolist() == np.unique(stated.branch).tolist()


def test_a_hosting_capacity_ends_where_a_limit_meets_its_emergency_value():
    grid, stated = limited(2, lowest=1.5, outage=9)
    table = ciflow.hosting_capacity(grid, [7, 8, 14, 19, 21, 26, 30], kind="load", outages=[9])
    assert (table["outage"].astype(str).str.contains("9")).any()
    for bus, mw in table["mw"].items():
        load = grid.buses.load + (np.arange(30) == bus - 1) * mw / 100
        more = grid.changed(buses={"load": load})
        intact = worst_shares(ciflow.solve(more), stated, 0)
        after = worst_shares(ciflow.solve(more, outage=9), stated, 1)
        assert 0.998 < np.nanmax([intact, after]) < 1 + 1e-6


def test_derivatives_of_loadings_follow_the_limit_that_binds():
    grid, stated = limited(0)
    found = ciflow.sensitivities(grid, ("branch", "loading_percent"), "bus_p", columns=[19])
    loads = (grid.buses.load - (np.arange(30) == 18) * mw / 100 for mw in (1e-3, -1e-3))
    results = (ciflow.solve(grid.changed(buses={"load": x}), tolerance=1e-12) for x in loads)
    more, less = (100 * worst_shares(result, stated, 0) for result in results)
    np.testing.assert_allclose(found[19], (more - less) / 2e-3, atol=1e-4)


def test_a_written_case_has_each_branchs_lowest_limit_and_warns_of_the_others():
    grid, stated = limited(0)
    with pytest.warns(ciflow.CaseWarning, match="one rating in MVA for both ends"):
        written = frozen_case(ciflow.solve(grid)._state)
    lowest = [min(stated.rating[0, stated.branch == k], default=0) for k in range(COUNT)]
    np.testing.assert_allclose(written["branch"][:, 5], 100 * np.array(lowest))
