"""A row's solution does not depend on the other rows of its list."""

import numpy as np
import pytest
from pypower.api import case57

import ciflow
from ciflow.studies.batches.base_case import BaseCaseSolver
from tests.grids import two_buses


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
def test_an_outage_has_the_same_solution_in_a_list_as_alone():
    # Without branch 1, the slack meets a Q limit on the way to the intact grid's limits.
    case = case57()
    case["gen"] = case["gen"].astype(float)
    case["bus"][:, 2:4] *= 0.8559
    case["gen"][:, 1] *= 0.8559
    case["gen"][:, 3:5] *= np.array([[0.6949, 1.0773, 0.5284, 0.8986, 0.6542, 0.4674, 1.024]]).T
    options = {"q_limits": True, "release_q_limits": True}
    in_list = ciflow.solve_contingencies(case, **options)
    alone = ciflow.solve_contingencies(case, branches=[1], **options)
    for column in ("p_mw", "q_mvar"):
        expected = alone.table("gen", column).iloc[0]
        assert np.allclose(in_list.table("gen", column).iloc[1], expected, rtol=0, atol=1e-4)


def test_lanes_that_begin_on_the_lower_branch_deliver_no_row_from_there(monkeypatch):
    """A series' start follows its rows, and so can slip past the nose."""
    data, of = two_buses(), BaseCaseSolver.of
    upper = ciflow.solve(data).voltage
    with pytest.warns(ciflow.CaseWarning, match="low-voltage branch"):
        lower = ciflow.solve(data, start=[1, 0.2 * np.exp(-1j)]).voltage
    monkeypatch.setattr(BaseCaseSolver, "of", lambda *given: of(*given)._replace(voltage=lower))
    series = ciflow.solve_series(data, load_p=np.tile(data["bus"][:, 2], (8, 1)))
    np.testing.assert_allclose(series.voltage, np.tile(upper, (8, 1)), atol=1e-7)
