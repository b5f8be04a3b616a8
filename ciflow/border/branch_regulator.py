"""What the controls that change a branch share."""

from collections.abc import Collection, Sequence

import numpy as np

from ciflow.border.protocol import Control, Terms, terminals
from ciflow.border.regulator import Regulator
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Array, Bools, Complexes, Ints
from ciflow.errors import CaseError, warn
from ciflow.formulations.state import State


class BranchRegulator(Regulator):
    """Each control moves one `parameter` of its branch, and of its `followers` along with it.

    `branches` has the controls' own first, and `owner` the control that moves each.
    """

    parameter, is_passive = "", True

    def __init__(
        self,
        state: State,
        controls: Sequence[Control],
        targets: Targets,
        branches: Sequence[int],
        followers: Sequence[tuple[int, int]] = (),
    ) -> None:
        super().__init__(state, controls, targets)
        self.owner, self.branches = (
            np.array([*enumerate(branches), *followers], np.int64).reshape(-1, 2).T.copy()
        )
        for k in np.flatnonzero(_is_heated(state, self.branches))[:1].tolist():
            place = state.network.describe_branch(int(self.branches[k]))
            raise CaseError(f"{self.name(int(self.owner[k]))}: {place} is a line under TDPF")
        self._own = np.tile(self.owner, 2)
        self._places = np.concatenate([terminals(state, self.branches, end) for end in (0, 1)])

    def warn_unless_able(self, bit: int, cause: str, able: Collection[int] = ()) -> None:
        """The control works all the same, as on a branch that is yet to get the device.

        The controls that are known to be `able` need no such bit.
        """
        network = self.state.network
        lacks = network.branches.changer[self.branches] & bit == 0
        for k in np.flatnonzero(lacks & ~np.isin(self.owner, list(able))).tolist():
            branch = network.describe_branch(int(self.branches[k]))
            warn(f"{self.name(int(self.owner[k]))}: {branch} {cause}; an ideal one is assumed")

    def flow_slopes(self) -> Complexes:
        """The derivative of the branches' flows by the settings, a row an end."""
        raise NotImplementedError

    def effect(self) -> Terms:
        return Terms(own=self._own, at=self._places, value=self.flow_slopes().ravel())

    def scale_two_ports(self, factors: Array) -> None:
        """Scaling, unlike rebuilding, lets a tap changer and a shifter share a branch."""
        self.state.set_two_ports(self.branches, self.state.two_ports[self.branches] * factors)

    def claims(self) -> list[tuple[str, int, int]]:
        own = [
            (self.parameter, b, k)
            for k, b in zip(self.owner.tolist(), self.branches.tolist(), strict=True)
        ]
        return own + super().claims()


def _is_heated(state: State, branches: Ints) -> Bools:
    return branches < 0 if state.temperature is None else ~np.isnan(state.temperature[branches])
