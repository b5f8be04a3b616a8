"""Keeping Q limits that move with the solution up to date at each iterate."""

from collections.abc import Sequence

import numpy as np

from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes, sum_at
from ciflow.controls.moving_limits import q_limits_at
from ciflow.controls.q_limits import QLimitLoop
from ciflow.controls.remote_voltage import RemoteLoop
from ciflow.formulations.state import State
from ciflow.methods.newton import NewtonStep
from ciflow.solving.dispatch import Dispatch, generator_outputs
from ciflow.sparse.block_lu import BlockLU


class LimitFollower:
    """Stands for the state in an iteration, whose mismatch is then that at the true limits."""

    def __init__(self, state: State, loops: Sequence[Loop]) -> None:
        self.state, self._dispatch = state, Dispatch.blank(state.network, 1)
        self._plants = [loop for loop in loops if isinstance(loop, RemoteLoop)]
        self._limited = [loop for loop in loops if isinstance(loop, QLimitLoop | RemoteLoop)]

    @property
    def voltage(self) -> Complexes:
        return self.state.voltage

    def evaluate(self, tolerance: float = 0.0) -> tuple[float, bool]:
        state, network = self.state, self.state.network
        state.evaluate()  # For the slack's P.
        self._dispatch.take(0, state)
        output = generator_outputs(network, self._dispatch, network.live_gens[None], limited=False)
        low, high = q_limits_at(network.gens, output.real, state.voltage[None])[:, 0]
        if np.isfinite(output.real).all():
            for loop in self._limited:
                loop.take_limits(low, high)
        return state.evaluate(tolerance)

    def zip_load_for_slopes(self) -> Complexes:
        """The state's, and each compensator that is at its limit as a constant impedance."""
        state, gens, size = self.state, self.state.network.gens, len(self.voltage)
        if gens.limits_susceptance is None:
            return state.zip_load
        is_held = state.at_limit[gens.bus] != 0
        for loop in self._plants:
            is_held[loop.gens] = loop.held[loop.owner]
        units = np.flatnonzero(is_held & gens.limits_susceptance & state.network.live_gens)
        susceptance = state.gen_power.imag[units] / state.magnitude(gens.bus[units]) ** 2
        zip_load = np.zeros((size, 2), np.complex128)
        zip_load[: len(state.zip_load)] = state.zip_load
        zip_load[:, 1] -= 1j * sum_at(gens.bus[units], susceptance, size)
        return zip_load


class FollowingNewtonStep(NewtonStep):
    """Its Jacobian has dQ/d|V| of the compensators at their limits."""

    follower: LimitFollower

    def assemble(self) -> BlockLU:
        own, self.point.zip_load = self.point.zip_load, self.follower.zip_load_for_slopes()
        lu = super().assemble()
        self.point.zip_load = own
        return lu
