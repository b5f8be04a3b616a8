"""The public ways to a solution's derivatives."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.engines.balanced import BalancedEngine, OneRow
from ciflow.adapters.api.keywords import Arguments, LoadKeywords, ReadKeywords, checked
from ciflow.adapters.api.sources import Source, load_balanced
from ciflow.adapters.profiles.given import KEYWORDS, Given
from ciflow.adapters.profiles.injections import Injections
from ciflow.adapters.profiles.profile import Profile
from ciflow.adapters.results.derivatives.quantities import Quantity
from ciflow.adapters.results.memory import TooLarge, memory_limit
from ciflow.adapters.results.tables import chosen_rows, index_of
from ciflow.border.lookup import find_bus
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Bools, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells
from ciflow.solving.options import listed
from ciflow.studies.derivatives.grid_partials import GridPartials, has_derivative
from ciflow.studies.derivatives.input_partials import by_bus_injection, by_injections
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import SparsePartials
from ciflow.studies.derivatives.solution_derivatives import InputSet, SolutionDerivatives
from ciflow.studies.rows.description import Inputs
from ciflow.studies.rows.input_map import map_inputs, stated_values

_AT_BUSES = {"bus_p": 1, "bus_q": 1j}


class VoltageKeywords(ReadKeywords, total=False):
    outage: Any
    new_slack: bool
    algorithm: str
    tolerance: float
    release_q_limits: bool
    distributed_slack: bool | ArrayLike


@checked
def sensitivities(
    source: Source,
    of: tuple[str, str] | str = ("branch", "p_from_mw"),
    to: tuple[str, str] | str = "gen_p",
    *,
    rows: Iterable[Hashable] | None = None,
    columns: Iterable[Hashable] | None = None,
    outage: Any = None,
    new_slack: bool = False,
    algorithm: str = "ci_nr",
    tolerance: float = 1e-8,
    q_limits: bool | int = False,
    release_q_limits: bool = False,
    distributed_slack: bool | ArrayLike = False,
    controls: Iterable[Control] = (),
    **options: Unpack[LoadKeywords],
) -> Any:
    """The derivatives of a result by an input, at the solution.

    Controls go on holding their targets, and what is at a limit stays there.

    Args:
        source: a balanced grid, as for `solve`.
        of: a table and a column, such as ("bus", "vm_pu"), ("branch", "loading_percent"),
            ("gen", "q_mvar") or a net's ("res_line", "i_ka"); or "losses".
        to: a keyword of `solve_series`, such as "load_p" or "gen_vm"; "bus_p" or "bus_q", for a new
            injection at a bus; or a table and a column, such as ("trafo", "tap_pos").
        rows: the ids of the results; by default all.
        columns: the ids of the inputs; by default all.
        outage: an element, or a list of those, as in `solve_contingencies`.
        algorithm: that of the solve. With "dc" the derivatives are the DC flow's, and those of
            the flows by "bus_p" are the PTDF.
        options: those of `load`. The other keywords are those of `solve`.

    Returns:
        A DataFrame [row, column], in the result's unit for each unit of the input, such as MW/MW,
        pu/Mvar or percent for each tap position. It is NaN where the result is.
    """
    asked = Arguments.of(locals()).options
    import pandas as pd

    engine = BalancedEngine(intact := load_balanced(source, **options), algorithm)
    network = (row := engine.row(asked, outage)).network
    quantity = Quantity(network, of)
    chosen, inputs = chosen_rows(quantity.rows, "rows", rows), _inputs(intact, row, to, columns)
    if (size := 8 * len(chosen) * inputs.input_set.size) > 1e8 and size > memory_limit():
        raise TooLarge(f"the sensitivities take {size / 1e9:.3g} GB; choose rows or columns")
    solved = engine.solve_row(row, engine.options(asked, network))
    solution = SolutionDerivatives(solved, engine.search_of(row).workspace, inputs.input_set)
    outputs = quantity.partials(solution.point, chosen)
    _check_input(_given(to), solution)
    quantity.warn_if_absent()
    matrix = solution.matrix(outputs, len(chosen))
    matrix[quantity.is_blank(chosen)], matrix[:, ~inputs.is_differentiable] = np.nan, np.nan
    return pd.DataFrame(matrix, index_of(quantity.rows)[chosen], inputs.labels, copy=False)


@checked
def voltage_sensitivities(
    source: Source,
    buses: Iterable[Hashable],
    *,
    q_limits: bool = False,
    controls: Iterable[Control] = (),
    **options: Unpack[VoltageKeywords],
) -> tuple[Any, Any]:
    """The `sensitivities` of all voltage magnitudes to power that is injected at `buses`.

    The keywords are those of `sensitivities`.

    Returns:
        Two DataFrames [bus, one of `buses`], of dV/dP in pu/MW and of dV/dQ in pu/Mvar.
    """
    network = load_balanced(source, **(reading := Arguments.of(options).load))
    solving: dict[str, Any] = {k: v for k, v in options.items() if k not in reading}
    solving |= {"q_limits": q_limits, "controls": listed(controls)}
    for key in (keys := list(buses)):
        find_bus(network, "voltage_sensitivities", key)
    by_p, by_q = (
        sensitivities(network, ("bus", "vm_pu"), to, columns=keys, **solving).set_axis(keys, axis=1)
        for to in _AT_BUSES
    )
    return by_p, by_q


class _InputColumns(NamedTuple):
    input_set: InputSet
    labels: Any
    is_differentiable: Bools


def _inputs(
    intact: Network, row: OneRow, to: Any, keys: Iterable[Hashable] | None
) -> _InputColumns:
    given, network, reader = _given(to), row.network, Injections(row.network)
    is_injection = bool(reader.arrange([given])[0])
    if to in _AT_BUSES:
        rows = network.labels.bus
    else:
        table = (
            reader.table(given)
            if is_injection
            else network.origin.elements(network, given.table, given.column)
        )
        rows = Rows((table,), table.kind)
    chosen = chosen_rows(rows, "columns", keys)
    index, is_differentiable = index_of(rows)[chosen], np.ones(len(chosen), bool)
    if to in _AT_BUSES:
        partials = partial(by_bus_injection, rows.position[chosen], _AT_BUSES[to])
    elif len(set(chosen.tolist())) < len(chosen):
        raise CaseError(f"columns has {index[index.duplicated()][0]} twice")
    elif is_injection:
        profile = Profile(given=given, values=np.empty((0, len(chosen))), table=table, rows=chosen)
        partials = partial(_of_injections, network, reader.inputs([profile])(network))
    else:
        of_grid = _of_grid(intact, row.cells, given, chosen)
        partials, is_differentiable = partial(of_grid.partials), of_grid.is_differentiable
    return _InputColumns(
        input_set=InputSet(len(chosen), partials), labels=index, is_differentiable=is_differentiable
    )


def _given(to: Any) -> Given:
    is_pair = isinstance(to, tuple) and len(to) == 2 and all(isinstance(x, str) for x in to)
    if not (is_pair or (isinstance(to, str) and (to in KEYWORDS or to in _AT_BUSES))):
        known = ", ".join((*_AT_BUSES, *KEYWORDS))
        raise CaseError(f'to is {to!r}, not a pair such as ("trafo", "tap_pos") or one of {known}')
    table, column = to if is_pair else KEYWORDS.get(to, ("bus", to))
    return Given(name=".".join(to) if is_pair else to, table=table, column=column, values=None)


def _check_input(given: Given, solution: SolutionDerivatives) -> None:
    """Refuse an input that the model does not have, and warn of one that changes nothing."""
    is_dc, values = solution.point.is_dc, solution.inputs.value
    if is_dc and given.column.endswith(("bus_q", "_mvar", "vm_pu", "vm_from_pu", "vm_to_pu")):
        raise CaseError(f"a DC flow has no {given.name}; use an AC algorithm")
    if not (values.real if is_dc else values).any():
        warn(f"there is no {given.name} here that the power flow depends on")


def _of_injections(network: Network, inputs: Inputs, point: OperatingPoint) -> SparsePartials:
    mapping = map_inputs(point.network, inputs, point.states.q_limited)
    return by_injections(point, mapping, stated_values(network, inputs)[None], all_set_points=True)


def _of_grid(network: Network, outage: tuple[Cells, ...], given: Given, rows: Ints) -> GridPartials:
    values = network.origin.values(network, given.table, given.column)[rows]
    if not has_derivative(network, given.table, given.column, values):
        raise CaseError(
            f"there is no derivative by {given.name}, but by injections, set-points, and the "
            "numbers of branches, shunts, wards and DC lines"
        )
    return GridPartials(
        network, outage, Cells(table=given.table, column=given.column, rows=rows, values=values)
    )
