"""What users are warned of although a solve goes on."""

import numpy as np

from ciflow.controls.distributed_slack import LACKING_MW, DistributedSlack
from ciflow.controls.moving_limits import has_moving_limits, q_limits_at
from ciflow.errors import warn
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import generator_outputs
from ciflow.solving.states import OneState

_NOTABLE_MVAR = 0.1


def warn_of_low_voltage(attempt: StartAttempt) -> None:
    if attempt.low_voltage:
        magnitude = np.abs(attempt.state.voltage)
        lowest = attempt.state.network.describe_bus(int(magnitude.argmin()))
        warn(
            "this solution lies on the low-voltage branch, past the nose, and is no operating "
            f"point; its lowest voltage is {magnitude.min():.3g} pu, at {lowest}"
        )


def warn_of_dead_islands(network: Network) -> None:
    if len(dead := network.unsupplied):
        lost = network.consumption()[dead].sum() * network.base_mva
        warn(
            f"no slack supplies {network.describe_buses(dead)}: "
            f"de-energised, with {lost:.4g} MW of load"
        )


def warn_of_units_past_limits(attempt: StartAttempt) -> None:
    """Where the source's own program would have kept them."""
    state, network = attempt.state, attempt.state.network
    if state.q_limited or attempt.algorithm.is_linear or not network.origin.keeps_q_limits:
        return
    gens, voltage = network.gens, state.voltage[None]
    output = OneState(state).outputs()
    if has_moving_limits(gens):  # The units of one bus divide its Q by their true limits.
        dispatch, live = OneState(state).dispatch, network.live_gens[None]
        output = generator_outputs(network, dispatch, live, limited=True, voltage=voltage)
    q, (low, high) = output[0].imag, q_limits_at(gens, output.real, voltage)[:, 0]
    is_watched = network.live_gens & (gens.slack_share == 0)
    excess = np.where(is_watched, np.maximum(q - high, low - q), 0.0) * network.base_mva
    if count := int(np.count_nonzero(excess > _NOTABLE_MVAR)):
        names = map(network.describe_gen, np.argsort(-excess)[:count].tolist())
        warn(
            f"{listing(names, count, 3)}: past the Q limits, by up to {excess.max():.4g} Mvar. For "
            f"{network.origin.program}'s answer, pass release_q_limits=True (--release-q-limits)"
        )


def warn_of_unshared_slack(attempt: StartAttempt) -> None:
    """Where the source's own program would give up."""
    state, network = attempt.state, attempt.state.network
    is_asked = any(isinstance(each, DistributedSlack) for each in attempt.options.controls)
    if is_asked and network.gens.slack_range is not None and not attempt.algorithm.is_linear:
        for bus in state.slack_buses().tolist():
            if abs(mw := -state.mismatch[bus].real * network.base_mva) > LACKING_MW:
                place = network.describe_bus(bus)
                warn(f"no unit can share the slack at {place}, which so gives {mw:.4g} MW more")
