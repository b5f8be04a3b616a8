"""Keeping Q limits that move with the solution up to date at each iterate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes, Ints, sum_at
from ciflow.controls.distributed_slack import DistributedSlackLoop
from ciflow.controls.load_scale import LoadScaleLoop
from ciflow.controls.moving_limits import q_limits_at
from ciflow.controls.q_limits import QLimitLoop
from ciflow.controls.remote_voltage import RemoteLoop
from ciflow.formulations.state import State
from ciflow.methods.newton import NewtonStep
from ciflow.solving.dispatch import Dispatch, generator_outputs
from ciflow.sparse.block_lu import BlockLU

_STEP_PU = 1e-7


class LimitFollower:
    """Stands for the state in an iteration, whose mismatch is then that at the true limits."""

    def __init__(self, state: State, loops: Sequence[Loop]) -> None:
        self.state, self._dispatch = state, Dispatch.blank(state.network, 1)
        self._plants = [loop for loop in loops if isinstance(loop, RemoteLoop)]
        self._limited = [loop for loop in loops if isinstance(loop, QLimitLoop | RemoteLoop)]
        self._moving_p = [x for x in loops if isinstance(x, DistributedSlackLoop | LoadScaleLoop)]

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

    @contextmanager
    def slopes_in_jacobian(self) -> Iterator[None]:
        """Meanwhile, the Q of a unit at its limit has that limit's derivatives."""
        state, gens = self.state, self.state.network.gens
        side, own = state.at_limit[gens.bus], state.zip_load
        for plants in self._plants:
            side[plants.gens] = (plants.held * plants.side())[plants.owner]
        side *= state.network.live_gens
        if gens.limits_susceptance is not None:
            state.zip_load = self._with_impedances(np.flatnonzero(side * gens.limits_susceptance))
        if gens.q_curves is not None and self._moving_p:
            p = state.gen_power.real + np.array([[0.0], [_STEP_PU]])
            limits = q_limits_at(gens, p, np.array((state.voltage, state.voltage)))
            at_p, beyond = np.where(side > 0, limits[1], np.where(side < 0, limits[0], 0.0))
            for loop in self._moving_p:
                loop.q_by_p = (beyond - at_p) / _STEP_PU
        try:
            yield
        finally:
            state.zip_load = own
            for loop in self._moving_p:
                loop.q_by_p = None

    def _with_impedances(self, units: Ints) -> Complexes:
        """The buses' `zip_load`, with the Q of these units as constant impedances."""
        state, buses = self.state, self.state.network.gens.bus[units]
        susceptance = state.gen_power.imag[units] / state.magnitude(buses) ** 2
        zip_load = np.zeros((len(state.voltage), 2), np.complex128)
        zip_load[: len(state.zip_load)] = state.zip_load
        zip_load[:, 1] -= 1j * sum_at(buses, susceptance, len(zip_load))
        return zip_load


class FollowingNewtonStep(NewtonStep):
    follower: LimitFollower

    def assemble(self) -> BlockLU:
        with self.follower.slopes_in_jacobian():
            return super().assemble()
