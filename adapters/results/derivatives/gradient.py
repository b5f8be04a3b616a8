"""The gradient of a series, in the shapes that its weights and its profiles were given in."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.derivatives.quantities import Quantity
from ciflow.adapters.results.tables import index_of
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.sparse.workspace import Orderings, Workspace
from ciflow.statuses import SOLVED
from ciflow.studies.derivatives.grid_partials import GridPartials, has_derivative
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import SparsePartials, summed
from ciflow.studies.derivatives.row_gradients import RowGradients
from ciflow.studies.rows.variants import cells_of, values_under
from ciflow.studies.solutions import Part, Solutions, as_slice
from ciflow.studies.study import Study


class GivenProfile(NamedTuple):
    """As a gradient answers it. The injections come first, in the order of the rows' values."""

    key: str | tuple[str, str]
    width: int
    columns: Any  # Of a DataFrame, else None.
    cells: int | None  # Its number among a part's, unless it is of injections.


class _Weights(NamedTuple):
    """`values` [row, element] are for the elements of this `index`."""

    key: Any
    index: Any
    values: Floats


def gradient_of(
    study: Study,
    solutions: Solutions,
    all_profiles: Sequence[GivenProfile],
    labels: Sequence[Any],
    weights: Mapping[Any, Any],
) -> dict[Any, Any]:
    import pandas as pd

    source, count = study.grid, len(labels)
    if not isinstance(weights, Mapping) or not weights:
        raise TypeError('the weights are a dict, such as {("bus", "vm_pu"): array}')
    given = [_weights_of(source, key, values, labels) for key, values in weights.items()]
    profiles = [each for each in all_profiles if _is_differentiable(source, solutions, each)]
    if not profiles:
        raise CaseError("a gradient is by the profiles of a series, and none here has a derivative")
    for key in {each.key for each in all_profiles} - {each.key for each in profiles}:
        warn(f"there is no derivative by {key}, so the gradient leaves it out")
    whole = np.zeros((count, sum(each.width for each in profiles)))
    orderings = study.solver.orderings or Orderings(Workspace(source.wiring.pattern))
    for part, grid in study.grids(solutions):
        cells = [part.cells[each.cells] for each in profiles if each.cells is not None]
        _refuse_replaced_values(part, grid, cells)
        of_grid = [GridPartials(source, part.cells, each) for each in cells]
        workspace = orderings.new_workspace(grid.wiring.pattern)
        rows = RowGradients(grid, part.rows, study.solver.options, workspace, of_grid)
        at = as_slice(part.at)
        whole[at] = _of_part(rows, part, grid, given, whole[at])
    is_solved = solutions.status == SOLVED
    whole[~is_solved] = np.nan
    if lost := np.count_nonzero(np.isnan(whole[is_solved, 0]) & np.isnan(whole[is_solved, -1])):
        warn(f"{lost} of the solved steps have no gradient: there the solution is not unique")
    edges = np.cumsum([each.width for each in profiles])[:-1]
    return {
        each.key: own if each.columns is None else pd.DataFrame(own, pd.Index(labels), each.columns)
        for each, own in zip(profiles, np.split(whole, edges, axis=1), strict=True)
    }


def _refuse_replaced_values(part: Part, grid: Network, profiled: Sequence[Cells]) -> None:
    outage, blank = part.outage, np.full((1, part.rows.inputs.width), np.nan)
    is_replaced = any(
        (own.table, own.column) == (each.table, each.column) and np.isin(own.rows, each.rows).any()
        for own in cells_of(outage)
        for each in profiled
    )
    if is_replaced or not np.isnan(values_under(outage, grid, part.rows.inputs, blank)).all():
        raise NotImplementedError("there is no gradient where a Change replaces a profile's value")


def _is_differentiable(source: Network, solutions: Solutions, profile: GivenProfile) -> bool:
    if profile.cells is None:
        return True
    cells = (part.cells[profile.cells] for part in solutions.parts[:1])
    return all(has_derivative(source, each.table, each.column, each.values) for each in cells)


def _of_part(
    rows: RowGradients, part: Part, grid: Network, given: list[_Weights], gradient: Floats
) -> Floats:
    chosen, columns = [], []
    for each in given:
        quantity = Quantity(grid, each.key)
        every, index = np.arange(len(each.index)), index_of(quantity.rows)
        found = every if index.equals(each.index) else index.get_indexer(each.index)
        chosen.append((quantity, found[found >= 0]))
        columns.append(slice(None) if (found >= 0).all() else every[found >= 0])

    def weights_of(span: slice) -> Floats:
        at = as_slice(part.at[span])
        return np.hstack([x.values[at][:, kept] for x, kept in zip(given, columns, strict=True)])

    rows.find(part.chunk, partial(_output_partials, chosen), weights_of, gradient)
    return gradient


def _output_partials(chosen: list[tuple[Quantity, Ints]], point: OperatingPoint) -> SparsePartials:
    parts, first = [], 0
    for quantity, rows in chosen:
        parts.append(quantity.partials(point, rows).shifted(first))
        first += len(rows)
    return summed(*parts)


def _weights_of(source: Network, key: Any, given: Any, labels: Sequence[Any]) -> _Weights:
    """NaN counts as 0, since a result that is NaN leads to such a weight."""
    import pandas as pd

    quantity = Quantity(source, key)
    quantity.warn_if_absent()
    rows, index = quantity.rows, index_of(quantity.rows)
    if isinstance(given, Mapping | pd.Series) and not isinstance(key, str):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame) and not isinstance(key, str):
        if 1 < len(given) == len(labels) and not given.index.equals(pd.Index(labels)):
            raise CaseError(f"the weights of {key} differ from the series in their index")
        index = index[[rows.row(label) for label in given.columns]]
    values = np.asarray(given, float)
    values = values[:, None] if isinstance(key, str) and values.ndim == 1 else values
    if not np.isfinite(values).all():
        if np.isinf(values).any():
            raise CaseError(f"a weight of {key} is infinite")
        values = np.nan_to_num(values)
    shape = len(labels), len(index)
    try:
        return _Weights(key=key, index=index, values=np.broadcast_to(values, shape))
    except ValueError:
        raise CaseError(
            f"the weights of {key} have shape {values.shape}, but the result has {shape}"
        ) from None
