"""Newton's method on a feeder: the point that it improves, and its step."""

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.compiled.ref import ref
from ciflow.methods.iteration import Record, StoppingRule, iterate
from ciflow.multiphase.controls.queue import ControlQueue, ControlStates
from ciflow.multiphase.curves import Tangents, add_slopes, as_pairs, take_tangents, with_outputs
from ciflow.multiphase.equations import Circuit, evaluate, fill_jacobian
from ciflow.multiphase.matrix import Layout, entries_of, lay_out, stamp
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.inverters import inverters_of
from ciflow.multiphase.model.loads import with_latched
from ciflow.sparse.block_lu import BlockLU

_CORNERS = np.array([[0, 1, 0, 1], [0, 1, 1, 0]])


def given_of(feeder: Feeder) -> Floats:
    """The numbers that a profile can change.

    They are the P and Q of each load, four for each holder, the P of each of the holders' units,
    and the state of each inverter.
    """
    holders, states = feeder.holders, [float(unit.state) for unit in feeder.inverters]
    powers = feeder.loads.power.view(float)
    return np.concatenate((powers, holders.target.ravel(), holders.p, states))


class FeederNewton:
    """Serves one solve at a time. Another's `layout` saves ordering the feeder again."""

    def __init__(self, feeder: Feeder, layout: Layout | None = None) -> None:
        self.feeder, self.layout = feeder, layout or lay_out(feeder)
        self.lu = BlockLU(self.layout.structure)
        self.queue = ControlQueue(feeder) if feeder.controls else None
        self.control_states: ControlStates = self.queue.initial if self.queue else ()
        self.y = feeder.terms.y.copy() if self.queue else feeder.terms.y
        self.given, self.kind = given_of(feeder), feeder.holders.kind.copy()
        self.voltage, self.mismatch = np.zeros((2, feeder.size + 1), np.complex128)
        self.circuit = self._circuit()
        self._is_filled, self._given_count = False, len(self.given)
        self._stale = np.ones(feeder.size + 1, bool)  # The rows that the next stamp renews.
        self._curves = _Curves(self) if feeder.inverters else None

    def move(self, control_states: ControlStates) -> None:
        for k, (old, new) in enumerate(zip(self.control_states, control_states, strict=True)):
            if self.queue and old.position != new.position:
                self._stale[self.queue.adjust(self.y, k, new.position)] = True
        self.control_states = control_states

    def start(self, voltage: Complexes | None) -> None:
        """By default from the voltages that the loads leave as impedances."""
        require_shape("the given numbers", self.given, (self._given_count,))
        self.voltage[:] = 0 if voltage is None else voltage
        if voltage is None:
            self.evaluate(0.0, linear=True)
            self.step(linear=True)
        self.reset_tangents()

    def reset_tangents(self) -> None:
        """The next Jacobian is the exact one."""
        if self._curves:
            self._curves.steps = 0

    def set_droop(self, factor: float) -> None:
        """Of the generators that hold a voltage, as a multiple of their own."""
        if self._curves:
            units = [unit.with_droop(factor) for unit in self.feeder.inverters]
            packed = self.feeder.packed_inverters if factor == 1 else inverters_of(units)
            self._curves.units = ref(packed)

    def converge(self, stopping: StoppingRule, record: Record) -> bool:
        self.reset_tangents()
        return iterate(self, self, stopping, record)

    def evaluate(self, tolerance: float, linear: bool = False) -> tuple[float, bool]:
        c = self.circuit
        if np.count_nonzero(self._stale):
            stamp(self.feeder, self.layout, self._stale, self.y, c.values, c.norms)
            if self._curves:
                c.norms[:] += self._curves.norms * self._stale[:-1]
            self._is_filled, self._stale[:] = False, False
        limit, taken = tolerance * self.feeder.scale, self.given
        if self._curves and not linear:
            taken = with_outputs(self._curves.units, taken[None], as_pairs(self.voltage[None]))[0]
        return evaluate(c, taken, self.voltage, self.mismatch, limit, linear)

    def step(self, linear: bool = False) -> bool:
        self.voltage[:-1] += self.factorise(linear)
        return True

    def factorise(self, linear: bool = False) -> Complexes:
        """The Jacobian at the point that was last evaluated. Returns Newton's step from there."""
        curves = None if linear else self._curves
        fill_jacobian(
            c=self.circuit,
            given=curves.linearise(self) if curves else self.given,
            voltage=self.voltage,
            blocks=self.lu.blocks,
            linear=linear,
            whole=not self._is_filled,
        )
        self._is_filled = curves is None
        if curves:
            pairs = as_pairs(self.voltage)
            add_slopes(self.circuit, pairs, curves.tangents.slope, curves.entries, self.lu.blocks)
        return self.lu.factorise(self.mismatch[:-1])

    def across(self) -> Complexes:
        """The voltage of each load."""
        return self.feeder.across_loads(self.voltage)

    def is_met(self, tolerance: float) -> bool:
        return True

    def _circuit(self) -> Circuit:
        feeder, pattern = self.feeder, self.layout.pattern
        terms, loads = feeder.terms, feeder.loads
        held, ends = feeder.holders.nodes, feeder.load_nodes
        circuit = Circuit(
            row=terms.row[: terms.live],
            plus=terms.plus,
            minus=terms.minus,
            y=self.y,
            source=sum_at(feeder.primitives.node, feeder.primitives.source, feeder.size + 1),
            values=np.zeros(len(pattern.indices) + 1, np.complex128),
            norms=np.empty(feeder.size),
            load_nodes=ends.astype(np.uint32),
            load_entries=entries_of(pattern, *ends[_CORNERS]),
            per_rated_square=loads.rated**-2,
            curve=loads.curve.astype(np.uint32),
            curves=with_latched(loads.curves),
            holder_nodes=held,
            holder_entries=entries_of(pattern, held.repeat(4, axis=1), held.repeat(4, axis=0)),
            kind=self.kind,
            inverters=feeder.packed_inverters,
        )
        return ref(circuit)


class _Curves:
    """Where the inverters' slopes are taken, and where they go in the Jacobian."""

    def __init__(self, newton: FeederNewton) -> None:
        feeder = newton.feeder
        self.units = ref(feeder.packed_inverters)
        self.entries = entries_of(newton.layout.pattern, *feeder.couplings)
        self.norms = _norms_of_curves(feeder)
        count, self.steps = len(feeder.inverters), 0
        slope = np.zeros(count, np.complex128)
        self.tangents = ref(Tangents(anchor=np.ones(count), slope=slope, lag=np.ones(count)))

    def linearise(self, newton: FeederNewton) -> Floats:
        """The given numbers with the outputs on their tangents. The mismatch is made to match."""
        taken, pairs = newton.given.copy(), as_pairs(newton.voltage)
        if take_tangents(self.units, newton.given, pairs, self.tangents, self.steps, taken):
            evaluate(newton.circuit, taken, newton.voltage, newton.mismatch, 0.0, False)
        self.steps += 1
        return taken


def _norms_of_curves(feeder: Feeder) -> Floats:
    """By node. A generator's steep curve magnifies a voltage's rounding, as an admittance does."""
    norms = np.zeros(feeder.size + 1)
    for unit in feeder.inverters:
        if unit.holds_voltage:
            slope = unit.law.steepest() * unit.law.q_base_up * unit.law.rating / len(unit.loads)
            np.add.at(norms, feeder.load_nodes[:, unit.loads], slope)
    return norms[:-1]
