"""What a hosting capacity and a nomogram are both asked with."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ciflow.adapters.api.keywords import StudyKeywords
from ciflow.adapters.api.outage_files import followed
from ciflow.adapters.api.study import SourceStudy
from ciflow.adapters.lists.entries import find_outages
from ciflow.adapters.profiles.given import Given, at_step
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.margins.directions import MarginSearch
from ciflow.studies.options import StudyOptions


class MarginKeywords(StudyKeywords, total=False):
    new_slack: bool


class MarginStudy:
    """Each worker gets this, and searches some directions. `outages` of None are all branches."""

    def __init__(self, grid: Network | Feeder, options: StudyOptions, outages: Any) -> None:
        self._grid, self._options = grid, options
        if idle := grid.origin.idle_controllers():
            names = listing((f"controller {id_}" for id_ in idle), len(idle))
            warn(f"net.controller does not act in a margin; pass controls or profiles for {names}")
        found = list(find_outages(grid, followed(grid, outages)))
        self.labels, self._outages = [label for label, _ in found], [each for _, each in found]
        self.advance: Callable[[int], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"advance": None}  # A cluster's workers have no progress bar.

    def source(self, curves: tuple[Any, ...] = (), new_units: Ints | None = None) -> SourceStudy:
        options = replace(self._options, controls=(*self._options.controls, *curves))
        return SourceStudy(self._grid, options, new_units=new_units)

    def search(
        self, source: SourceStudy, given: list[Given], directions: Floats
    ) -> tuple[MarginSearch, Sequence[Any]]:
        """And the steps' labels. The `directions` are for the profiles' first columns."""
        if not (builder := source.steps(given)).count:
            raise CaseError("the profiles have no steps")
        whole = np.zeros((len(directions), builder.inputs.width))
        whole[:, : directions.shape[1]] = directions
        search = MarginSearch(source.study, whole)
        for rays in search.run(builder, self._outages):
            if self.advance:
                self.advance(rays)
        if not search.base.has_intact:
            source.engine.solve(source.study.options, {"profiles": at_step(given, 0)}, None)
            raise CaseError("the grid has only a low-voltage solution to start from")
        return search, builder.steps.labels
