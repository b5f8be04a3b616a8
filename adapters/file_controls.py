"""What the readers share in putting a file's own controls to work."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Ints
from ciflow.errors import ControlError, warn
from ciflow.formulations.state import State
from ciflow.grid.labels import listing
from ciflow.grid.network import Network


class FileControls:
    """One device holds each voltage: a plant before a tap changer, and that before a shunt.

    Buses that lines without impedance join have one `node`. Plants hold the nodes `held`.
    """

    def __init__(self, node: Ints, held: Ints) -> None:
        self._node, self._held = node, set(held.tolist())
        self._controls: list[Control] = []
        self._resting: dict[str, list[str]] = {}

    def found(self) -> list[Control]:
        for cause, names in self._resting.items():
            warn(f"{listing(names, len(names))}: {cause}")
        return self._controls

    def _note(self, name: str, cause: str) -> None:
        self._resting.setdefault(cause, []).append(name)

    def _leave(self, name: str, cause: str) -> None:
        self._note(name, f"{cause}, so it stays as the file has it")

    def _claim(self, name: str, bus: int) -> bool:
        if bus < 0 or self._node[bus] in self._held:
            cause = "it names no bus" if bus < 0 else "another device holds that voltage"
            self._leave(name, cause)
            return False
        self._held.add(int(self._node[bus]))
        return True


def workable(network: Network, controls: Iterable[Any]) -> list[Control]:
    """Those that can be set to work."""
    voltage, kinds = np.ones(len(network.island), np.complex128), dict[Any, list[Control]]()
    for control in controls:
        kinds.setdefault(type(control), []).append(control)
    for kind, group in kinds.items():
        while group:
            try:
                kind.start(group, State(network, voltage))
                break
            except ControlError as error:
                group[:] = [control for control in group if control is not error.control]
                warn(f"{error}, so it is left out")
    return [control for group in kinds.values() for control in group]
