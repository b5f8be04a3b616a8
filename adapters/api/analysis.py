"""The public ways to look into a grid: PV curves and matrices."""

import copy
from collections.abc import Hashable, Iterable
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.engines.balanced import BalancedEngine, engine_voltage, solution
from ciflow.adapters.api.keywords import Arguments, ReadKeywords, checked
from ciflow.adapters.api.sources import Source, load_balanced
from ciflow.adapters.profiles.given import gather
from ciflow.adapters.profiles.injections import Injections
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.pv_curve import PVCurve
from ciflow.adapters.results.tables import source_ids
from ciflow.border.lookup import find_branch, find_bus
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.controls.load_scale import LoadScale
from ciflow.errors import CaseError, warn
from ciflow.formulations.state import Point
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.methods.table import find_algorithm
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.continuation import Continuation, proportional
from ciflow.studies.impedance import Impedances
from ciflow.studies.matrices import jacobian_matrix
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.variants import Variants


@checked
def trace_pv_curve(
    source: Source,
    *,
    load_p: ArrayLike | None = None,
    load_q: ArrayLike | None = None,
    gen_p: ArrayLike | None = None,
    q_limits: bool = False,
    past_nose: bool = False,
    step: float = 0.05,
    outage: Any = None,
    new_slack: bool = False,
    tolerance: float = 1e-8,
    release_q_limits: bool = False,
    distributed_slack: bool | ArrayLike = False,
    controls: Iterable[Control] = (),
    **options: Unpack[ReadKeywords],
) -> PVCurve:
    """Raise the loading until the voltages collapse.

    A source that is already beyond its limit is traced from a lower loading, and has a `max_scale`
    below 1.

    Args:
        source: a balanced grid, as for `solve`.
        load_p, load_q, gen_p: the MW and Mvar that each unit of scale adds: a value for each
            element as in `solve_series`, or a dict or Series by id. By default all loads, and the
            P of all generators and sgens, scale together.
        q_limits, release_q_limits: either keeps generators within their Q limits, and releases
            them as the curve goes on. The slack has none.
        past_nose: follow the lower branch back.
        step: the largest relative change of a voltage between points.
        controls: as for `solve`. One with steps or a deadband keeps its setting of the first
            point, with a warning.
        outage, new_slack, tolerance, distributed_slack, options: as for `solve`.

    Returns:
        A `PVCurve`, with each point's loading as a multiple of the source's, and voltages in pu.
    """
    if not 0 < step <= 0.5:
        raise ValueError(f"step must lie between 0 and 0.5, not {step}")
    asked = Arguments.of(locals())
    engine = BalancedEngine(load_balanced(source, **options), "ci_nr")
    network = (row := engine.row(asked.options, outage)).network
    search, solving = engine.search_of(row), engine.options(asked.options, network)
    continuation = Continuation(search, solving, _direction(network, asked.profiles))
    if not continuation.begin():
        solution(search, continuation.options)
        raise CaseError("the grid has only a low-voltage solution to start the curve from")
    curve = continuation.trace(step, past_nose)
    if curve.fixed:
        warn(
            "a PV curve follows no steps or deadbands, so these keep their settings of scale "
            f"{curve.scale[0]:g}: {listing(curve.fixed, len(curve.fixed))}"
        )
    if not curve.has_nose:
        warn(f"the PV curve was given up at scale {curve.scale.max():.6g}, before it met a nose")
    voltage = np.where(network.island >= 0, curve.voltage, np.nan)
    weakest = source_ids(network.labels.bus, len(network.island))[curve.weakest]
    return PVCurve(
        scale=curve.scale,
        voltage=network.labels.bus.gather(voltage, np.nan),
        weakest_buses=weakest[weakest != -1],
    )


def _direction(network: Network, given: dict[str, Any]) -> LoadScale:
    if not (profiles := gather(given)):
        return proportional(network)
    steps = Steps(Injections(network), Variants(network), profiles, one_step=True)
    steps.check()
    applier = Applier(_without_p_limits(network), steps.inputs_on(network))
    values = steps.values(slice(0, 1))[0]
    without, within = (applier.network_at(row) for row in (0 * values, values))
    demand = None
    if within.demands is not None and without.demands is not None:
        demand = within.demands.power - without.demands.power
    return LoadScale(
        scheduled=within.equations.scheduled - without.equations.scheduled,
        zip_load=within.equations.zip_load - without.equations.zip_load,
        demand=demand,
        generation=np.where(network.live_gens, (within.gens.power - without.gens.power).real, 0),
    )


def _without_p_limits(network: Network) -> Network:
    """A direction is a change of power, to which no limit applies."""
    free = {"capability": None}
    return network.changed(gens=free, demands=free if network.demands else None)


@checked
def jacobian(
    source: Source,
    *,
    algorithm: str = "ci_nr",
    voltage: ArrayLike | None = None,
    **options: Unpack[ReadKeywords],
) -> Any:
    """A Newton method's Jacobian at `voltage` (complex pu), by default at the solution.

    Returns:
        A scipy CSR matrix, in per unit and radians. Bus i has rows and columns 2i and 2i + 1; those
        of a slack are the identity's. For a net, i counts the rows of net.bus without those that
        switches fuse into another, then inner buses. The manual's page on the formulations says
        what they mean for each method.
    """
    network, formulation = load_balanced(source, **options), find_algorithm(algorithm).formulation
    if formulation is None:
        raise NotImplementedError(f"{algorithm} has no Jacobian; choose a Newton method")
    if voltage is None:
        point: Point = solution(StartSearch(network, algorithm), Options()).state
    else:
        given = np.where(network.island >= 0, engine_voltage(network, voltage), 1)
        point = Point(network.equations, given)
    # The solver scales ci_nr's ΔQ by the rows' norms; here it is in per unit.
    point.row_norm = np.where(point.kind == PV, 1.0, point.row_norm)
    return jacobian_matrix(point, formulation)


class BusImpedance:
    """The bus impedance matrix Z, in per unit, without ever forming it whole.

    Z is the inverse of Y with its shunts and line charging. With `ground_slack` the slack buses
    are the reference instead, as for a grid that has no path to ground.
    """

    @checked
    def __init__(
        self, source: Source, *, ground_slack: bool = False, **options: Unpack[ReadKeywords]
    ) -> None:
        self._network = load_balanced(source, **options)
        self._matrix = Impedances(
            self._network, (self._network.equations.kind == SLACK) & ground_slack
        )
        self._removed: frozenset[int] = frozenset()

    def columns(self, buses: Iterable[Hashable]) -> Complexes:
        """Returns Z[all buses, these buses] as complex per unit; NaN at a bus without supply."""
        network = self._network
        columns = self._matrix.columns(_find_buses(network, "BusImpedance", buses))
        supplied = np.where(network.island >= 0, columns.T, np.nan)
        return network.labels.bus.gather(supplied, np.nan).T

    def with_branch(self, from_bus: Hashable, to_bus: Hashable | None, impedance: complex) -> Self:
        """Returns the matrix with one more impedance, in per unit; a `to_bus` of None is ground."""
        if impedance == 0 or not np.isfinite(impedance):
            raise CaseError(f"the new branch's impedance is {impedance}; it must be finite, not 0")
        ends = [from_bus] if to_bus is None else [from_bus, to_bus]
        admittance = np.array([[1, -1], [-1, 1]])[: len(ends), : len(ends)] / complex(impedance)
        return self._changed(_find_buses(self._network, "BusImpedance", ends), admittance)

    def without_branch(self, branch: Hashable) -> Self:
        """Returns the matrix without one of the source's branches, with its charging and ratio."""
        network = self._network
        k = find_branch(network, "BusImpedance", branch)
        if k in self._removed:
            raise CaseError(f"{network.describe_branch(k)} is already removed")
        ends = np.array([network.branches.from_bus[k], network.branches.to_bus[k]])
        other = self._changed(ends, -network.two_ports[k].reshape(2, 2))
        other._removed |= {k}
        return other

    def _changed(self, buses: Ints, admittance: Complexes) -> Self:
        other = copy.copy(self)
        other._matrix = self._matrix.with_admittance(buses, admittance)
        return other


def _find_buses(network: Network, caller: str, keys: Iterable[Hashable]) -> Ints:
    return np.array([find_bus(network, caller, key) for key in keys], np.int64)
