"""What users are warned of although a solve goes on."""

import numpy as np

from ciflow.errors import warn
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt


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
