"""The profiles that change only what a balanced grid's elements give or take."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ciflow.adapters.profiles.given import INJECTIONS, Given
from ciflow.adapters.profiles.profile import Profile, match
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import Elements, listing
from ciflow.grid.network import Network
from ciflow.studies.rows.description import NO_INPUTS, SCALING, V_SET, Input, Inputs, P, Q
from ciflow.studies.rows.input_map import demands_in_use, demands_of, stated_values

_UNITS = "gen", "ext_grid"
_SCALED = "load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "load_dc", "gen"
_QUANTITIES = {
    "p_mw": P,
    "p_dc_mw": P,
    "ps_mw": P,
    "p0": P,
    "q_mvar": Q,
    "qs_mvar": Q,
    "q0": Q,
    "vm_pu": V_SET,
    "scaling": SCALING,
}
_OF_NETS = {(table, "scaling") for table in _SCALED} | {
    (table, column) for table in ("ward", "xward") for column in ("ps_mw", "qs_mvar")
}
_PHASES = "a", "b", "c"


class Injections:
    """How a balanced grid reads them."""

    by_phase = False

    def __init__(self, network: Network) -> None:
        self._network = network

    def arrange(self, given: list[Given]) -> tuple[list[Given], list[Given]]:
        """Those that are injections, and the others."""
        is_net = self._network.demands is not None and self._network.demands.sign is not None
        known = (
            INJECTIONS | _OF_NETS if is_net else INJECTIONS | self._network.origin.more_injections
        )
        own = [each for each in given if (each.table, each.column) in known]
        return own, [each for each in given if (each.table, each.column) not in known]

    def match(self, given: Given, one_step: bool) -> Profile:
        labels = getattr(given.values, "columns", np.empty(0))
        is_paired = labels.dtype == object and any(
            isinstance(x, tuple) and x[-1] in _PHASES for x in labels
        )
        if is_paired or getattr(given.values, "ndim", 0) == 3:
            raise CaseError(f"{given.name} is by phase, which needs a net and three_phase=True")
        return match(given, self.table(given), one_step=one_step)

    def table(self, given: Given) -> Elements:
        return _table(self._network, given)[0]

    def in_use(self, grid: Network, profile: Profile) -> Bools:
        """For each of its columns, whether the element takes part in this variant of the grid."""
        used = grid.live_gens if profile.given.table in _UNITS else demands_in_use(grid)
        return used[self._elements(profile)]

    def inputs(self, profiles: Sequence[Profile]) -> Callable[[Network], Inputs]:
        """Every variant numbers its demands and units alike."""
        if not profiles:
            return partial(_always, NO_INPUTS)
        counts = [len(each.rows) for each in profiles]
        inputs = Inputs(
            is_gen=np.repeat([each.given.table in _UNITS for each in profiles], counts),
            element=np.concatenate([self._elements(each) for each in profiles]),
            quantity=np.repeat([_QUANTITIES[each.given.column] for each in profiles], counts),
        )
        self._warn_of_remote_units(inputs.element[inputs.is_gen & (inputs.quantity == V_SET)])
        return partial(_always, inputs)

    def _warn_of_remote_units(self, units: Ints) -> None:
        plants = (each for each in self._network.devices if isinstance(each, PlantVoltage))
        if remote := sorted({k for plant in plants for k in plant.units} & set(units.tolist())):
            names = listing(map(self._network.describe_gen, remote), len(remote))
            warn(f"gen_vm has no effect on a machine that regulates another bus: {names}")

    def input_at(self, given: Given, row: int) -> Input:
        """For one row of its table."""
        return Input(
            is_gen=given.table in _UNITS,
            element=int(_table(self._network, given)[1][row]),
            quantity=_QUANTITIES[given.column],
        )

    def stated(self, inputs: Inputs) -> Floats:
        return stated_values(self._network, inputs)

    def _elements(self, profile: Profile) -> Ints:
        return _table(self._network, profile.given)[1][profile.rows]


def _always(inputs: Inputs, _: Network) -> Inputs:
    return inputs


def _table(network: Network, given: Given) -> tuple[Elements, Ints]:
    """The source's table, and each row's element as Inputs counts them."""
    is_demand = given.table not in _UNITS
    rows = demands_of(network).rows if is_demand else network.labels.gen
    kind, first = rows.default if given.table == "load" else given.table, 0
    for table in rows.tables:
        if table.kind == kind:
            return table, first + np.arange(len(table.ids)) if is_demand else table.position
        first += len(table.ids)
    if kind not in ("sgen", "storage", "ext_grid"):
        raise CaseError(f"{given.name} is for nets that have a{'n' * (kind[0] == 'a')} {kind}")
    raise CaseError(
        f"{given.name} is for pandapower nets; a case has load_p, load_q, gen_p and gen_vm"
    )
