"""An unbalanced grid as arrays, in per unit of one phase and of the voltage to ground."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK
from ciflow.grid.labels import Labels, Rows, listing
from ciflow.grid.origin import Origin
from ciflow.multiphase.controls.protocol import StepControl
from ciflow.multiphase.model.holders import Holders
from ciflow.multiphase.model.inverters import Inverter, Inverters, couplings, inverters_of
from ciflow.multiphase.model.loads import Loads, can_collapse
from ciflow.multiphase.model.primitives import Primitives, Terms, soften, terms_of
from ciflow.multiphase.model.protection import Protection
from ciflow.multiphase.model.sections import (
    Regularisation,
    floating_sections,
    regularisation_of,
    supplied_nodes,
)

# The tolerance counts in this share of the load, where that is less than the base power.
_SHARE_OF_LOAD, _SMALLEST_SCALE = 0.1, 1e-3


class NodeRows(NamedTuple):
    """The source's own nodes: the row of the bus, the number there, and the engine's node.

    Numbers 1 to 3 are phases. With `lettered`, users know them as a, b and c.
    """

    bus: Ints
    number: Ints
    position: Ints
    lettered: bool


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A checked unbalanced grid, ready to solve. Make one with `ciflow.load`; it is internal.

    The positions in `labels.branch`, `labels.gen` and `consumers` are elements of `primitives`.
    `links` has pairs of nodes that metal joins. `voltage_limits` are for each of the source's
    buses; `length_km`, `max_loading` and `rated_by_power` for each element.
    """

    base_mva: float
    base_kv: Floats
    primitives: Primitives
    loads: Loads
    holders: Holders
    links: InitVar[Ints]
    nodes: NodeRows
    labels: Labels
    consumers: Rows
    length_km: Floats
    voltage_limits: Floats
    max_loading: Floats
    rated_by_power: Bools
    controls: Sequence[StepControl] = ()
    inverters: Sequence[Inverter] = ()
    protection: Sequence[Protection] = ()
    # For each element, a battery's charge or else NaN; and whether a series changes any.
    stored_percent: Floats | None = None
    has_memory: bool = False
    # Voltages to start from, where the loads as impedances give no good ones.
    guess: Complexes | None = None
    # Makes the source's own profiles, if it has any.
    shapes: Callable[["Feeder"], Any] | None = None
    # What a solve of one moment should say of the source.
    remark: str = ""
    stored_options: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)

    terms: Terms = field(init=False)
    live: Bools = field(init=False)  # These two have an entry for the ground too.
    section: Ints = field(init=False)
    regularisation: Regularisation = field(init=False)
    scale: float = field(init=False)
    packed_inverters: Inverters = field(init=False)
    couplings: Ints = field(init=False)

    def __post_init__(self, links: Ints) -> None:
        primitives, loads, holders, size = self.primitives, self.loads, self.holders, self.size
        self._refuse_non_numbers()
        soften(primitives)
        adjustable = np.zeros(len(primitives.width), bool)
        adjustable[[control.element for control in self.controls]] = True
        terms = terms_of(primitives, adjustable, size)
        ends = self.load_nodes
        held = np.array((holders.nodes[:, :3].ravel(), holders.nodes[:, 3].repeat(3)))
        slacks = holders.nodes[holders.kind == SLACK, 3]
        sources = np.concatenate((primitives.node[primitives.source != 0], slacks))
        live = supplied_nodes(size, terms, np.hstack((ends, held)), sources)
        if not live.any():
            raise CaseError("no source supplies the grid")
        own = holders.nodes[:, 3]
        section = floating_sections(np.hstack((links, (own, np.full_like(own, size)))), live)
        used = live[ends].any(axis=0)
        loads.power[~used], loads.factor[~used] = 0, 0
        taken = ends[:, loads.power != 0]
        total = np.abs(loads.power).sum() + np.abs(holders.p).sum()
        vars(self).update(terms=terms, live=live, section=section)
        vars(self)["regularisation"] = regularisation_of(primitives, terms, section, live, taken)
        vars(self)["scale"] = min(1.0, max(_SHARE_OF_LOAD * total, _SMALLEST_SCALE))
        vars(self)["primitives"] = primitives._replace(admittance=primitives.admittance[:0].copy())
        self._take_inverters(self.inverters)

    def _take_inverters(self, units: Sequence[Inverter]) -> None:
        """But for those without supply."""
        live = tuple(unit for unit in units if self.loads.factor[list(unit.loads)].any())
        vars(self).update(
            inverters=live,
            packed_inverters=inverters_of(live),
            couplings=couplings(live, self.load_nodes),
        )

    def __repr__(self) -> str:
        buses, branches = len(self.labels.bus.position), len(self.labels.branch.position)
        return f"<Feeder: {buses} buses, {len(self.nodes.bus)} nodes, {branches} branches>"

    @property
    def size(self) -> int:
        """The number of nodes, which is also the index of the ground."""
        return len(self.base_kv)

    @cached_property
    def element_of(self) -> Ints:
        return self.primitives.elements()

    @cached_property
    def conductor_kv(self) -> Floats:
        """Each one's base voltage. At the ground, the element's highest."""
        return conductor_kv(self.primitives.first, self.primitives.node, self.base_kv)

    @cached_property
    def load_nodes(self) -> Ints:
        ends: Ints = self.primitives.node[np.array((self.loads.plus, self.loads.minus))]
        return ends

    @cached_property
    def load_owners(self) -> Ints:
        owners: Ints = self.element_of[self.loads.plus]
        return owners

    @cached_property
    def collapsible_loads(self) -> Ints:
        """Those with which the equations have solutions at low voltages too."""
        loads = self.loads
        return np.flatnonzero(can_collapse(loads.curves)[loads.curve] & (loads.factor != 0))

    @cached_property
    def is_in_order(self) -> bool:
        """Whether the source's nodes are the engine's first ones, and all supplied."""
        position = self.nodes.position
        return self.is_whole and np.array_equal(position, np.arange(len(position)))

    @cached_property
    def floats(self) -> bool:
        return bool((self.section >= 0).any())

    @cached_property
    def is_whole(self) -> bool:
        """Whether every node of a bus in service is supplied."""
        position = self.nodes.position
        return bool(self.live[position[position >= 0]].all())

    @property
    def element_rows(self) -> tuple[Rows, ...]:
        return self.labels.branch, self.labels.gen, self.consumers

    def with_origin(self, origin: Origin) -> "Feeder":
        other = copy.copy(self)
        vars(other)["origin"] = origin
        return other

    def with_fields(self, **columns: object) -> "Feeder":
        """They are not checked, and must leave the supply and the floating sections as they are."""
        other = object.__new__(Feeder)
        vars(other).update({each.name: getattr(self, each.name) for each in fields(self)} | columns)
        return other

    def with_inverters(self, more: Sequence[Inverter]) -> "Feeder":
        other = copy.copy(self)
        other._take_inverters((*self.inverters, *more))
        return other

    def across_loads(self, voltage: Complexes) -> Complexes:
        plus, minus = voltage[self.load_nodes]
        across: Complexes = plus - minus
        return across

    def bus_rows(self, nodes: Ints) -> Ints:
        """The source's buses that these nodes are at, once each, in their order."""
        row = np.full(self.size + 2, -1)
        row[self.nodes.position[::-1]] = self.nodes.bus[::-1]
        rows = row[nodes][row[nodes] >= 0]
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    def describe_buses(self, nodes: Ints) -> str:
        rows = self.bus_rows(nodes)
        return listing(map(self.labels.bus.tables[0].describe, rows.tolist()), len(rows))

    def describe_node(self, node: int) -> str:
        for row in np.flatnonzero(self.nodes.position == node)[:1]:
            bus = self.labels.bus.tables[0].describe(int(self.nodes.bus[row]))
            number = int(self.nodes.number[row])
            return f"{bus} phase {'abc'[number - 1]}" if self.nodes.lettered else f"{bus}.{number}"
        return "an inner node"

    def describe_element(self, element: int) -> str:
        names = (rows.describe(element) for rows in self.element_rows)
        return next(filter(None, names), "a source")

    def _refuse_non_numbers(self) -> None:
        first, admittance = self.primitives.first, self.primitives.admittance
        entries = np.flatnonzero(~np.isfinite(admittance))[:1]
        found = np.searchsorted(np.cumsum(np.diff(first) ** 2), entries, "right").tolist()
        for element in found:
            raise CaseError(f"{self.describe_element(element)}: its admittance is NaN or infinite")
        loads = self.loads
        for load in np.flatnonzero(~(np.isfinite(loads.power) & (loads.rated > 0)))[:1]:
            element = self.describe_element(int(self.element_of[loads.plus[load]]))
            raise CaseError(f"{element}: its power is not finite, or its rated voltage is 0")


def conductor_kv(first: Ints, node: Ints, base_kv: Floats) -> Floats:
    kv = np.append(base_kv, 0.0)[node]
    highest = np.maximum.reduceat(kv, first[:-1]).repeat(np.diff(first))
    return np.where(kv > 0, kv, np.where(highest > 0, highest, 1.0))
