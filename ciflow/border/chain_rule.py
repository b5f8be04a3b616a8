"""From the loops' derivatives at places to derivatives by voltages and unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.border.protocol import Derivatives, Terms, places_of
from ciflow.compiled.arrays import Complexes, ranges
from ciflow.formulations.state import State


class Linearisation(NamedTuple):
    # By an unknown: the calculated less the scheduled power of a bus.
    columns: Terms
    # An equation changes by Re(conj(value) dV) of a bus.
    rows: Terms
    # An equation by an unknown.
    corner: Terms


class ChainRule:
    """Holds the indices, which stay from one iteration to the next; `apply` finds the values."""

    def __init__(self, state: State, parts: Sequence[Derivatives], spans: Sequence[slice]) -> None:
        self._parts = parts
        effect = self._joined([part.effect for part in parts], spans)
        power = self._joined([part.by_power for part in parts], spans)
        voltage = self._joined([part.by_voltage for part in parts], spans)
        unknown = self._joined([part.by_unknown for part in parts], spans, at_unknown=True)
        size, branches = len(state.voltage), state.network.branches
        bus_of = np.concatenate(
            (np.arange(size), np.column_stack((branches.from_bus, branches.to_bus)).ravel())
        )
        self._columns = places_of(own=effect.own, at=bus_of[effect.at])
        self._voltage_bus = voltage.at

        # The power at a place is V conj(sum of y V), over a row of Y or over half a two-port.
        at_bus, at_end = np.flatnonzero(power.at < size), np.flatnonzero(power.at >= size)
        indptr, indices = state.pattern.indptr, state.pattern.indices
        self._entry, owner = ranges(indptr[power.at[at_bus]], indptr[power.at[at_bus] + 1])
        end = power.at[at_end] - size
        self._port = (2 * end[:, None] + (0, 1)).ravel()
        self._term = np.concatenate((at_bus[owner], np.repeat(at_end, 2)))
        self._near = bus_of[power.at[self._term]]
        self._far = np.concatenate(
            (indices[self._entry], bus_of[size + (end[:, None] & ~1) + (0, 1)].ravel())
        )
        self._loaded = at_bus if len(state.zip_load) else at_bus[:0]
        self._load_bus = power.at[self._loaded]
        equation = power.own[self._term]
        self._rows = places_of(
            own=np.concatenate((voltage.own, equation, equation, power.own[self._loaded])),
            at=np.concatenate((voltage.at, self._near, self._far, self._load_bus)),
        )

        # An unknown acts directly on an equation that reads a place where it has an effect.
        inner = np.flatnonzero(effect.at >= size)
        source = np.concatenate((np.arange(len(effect.at)), inner))
        place = np.concatenate((effect.at, bus_of[effect.at[inner]]))
        by_place = np.argsort(place, kind="stable")
        bounds = (np.searchsorted(place[by_place], power.at, side) for side in ("left", "right"))
        matches, self._reader = ranges(*bounds)
        self._source = source[by_place[matches]]
        self._corner = places_of(
            own=np.concatenate((unknown.own, power.own[self._reader])),
            at=np.concatenate((unknown.at, effect.own[self._source])),
        )

    @staticmethod
    def _joined(terms: Sequence[Terms], spans: Sequence[slice], at_unknown: bool = False) -> Terms:
        pairs = list(zip(terms, spans, strict=True))
        return places_of(
            own=np.concatenate([part.own + span.start for part, span in pairs]),
            at=np.concatenate([part.at + span.start * at_unknown for part, span in pairs]),
        )

    def fits(self, parts: Sequence[Derivatives]) -> bool:
        """Whether the loops' derivatives still lie where they did."""
        return all(
            new.at is old.at or np.array_equal(new.at, old.at)
            for pair in zip(parts, self._parts, strict=True)
            for new, old in zip(*pair, strict=True)
        )

    def apply(self, state: State, parts: Sequence[Derivatives]) -> Linearisation:
        effect = np.concatenate([part.effect.value for part in parts])
        by_power = np.concatenate([part.by_power.value for part in parts])
        by_voltage = np.concatenate([part.by_voltage.value for part in parts])
        by_unknown = np.concatenate([part.by_unknown.value for part in parts])
        v = state.voltage
        gradients = [by_voltage / v[self._voltage_bus].conj()]
        if len(by_power):
            y = np.concatenate(
                (state.admittance[self._entry], state.two_ports.reshape(-1)[self._port])
            )
            weight = by_power[self._term]
            gradients += [weight * y * v[self._far], np.conj(weight * y) * v[self._near]]
            gradients += [self._load_gradient(state, by_power[self._loaded])]
            direct = (by_power[self._reader].conj() * effect[self._source]).real
            by_unknown = np.concatenate((by_unknown, direct))
        return Linearisation(
            columns=self._columns.with_values(effect),
            rows=self._rows.with_values(np.concatenate(gradients)),
            corner=self._corner.with_values(by_unknown),
        )

    def _load_gradient(self, state: State, weight: Complexes) -> Complexes:
        v, shares = state.voltage[self._load_bus], state.zip_load[self._load_bus]
        slope = shares[:, 0] / np.abs(v) + 2 * shares[:, 1]
        gradient: Complexes = (weight.conj() * slope).real * v
        return gradient
