"""What a hosting capacity and a nomogram are both asked with."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ciflow.adapters.api.batches import StudyOptions, studies_of
from ciflow.adapters.api.margins.margins import MarginSearch
from ciflow.adapters.api.margins.scenarios import Rules
from ciflow.adapters.api.outages import find_outage, listed_outages, outage_entries
from ciflow.adapters.api.study import Studies
from ciflow.adapters.profiles.given import Given, at_step
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.security.findings import Margins
from ciflow.adapters.results.violations import check_ratings
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.solving.options import listed


class MarginOptions(StudyOptions, total=False):
    new_slack: bool


class Question:
    """`options` are those of a study. `outages` of None are all branches in turn."""

    def __init__(
        self,
        grid: Network | Feeder,
        outages: Any,
        ratings: str,
        margins: Margins,
        options: dict[str, Any],
    ) -> None:
        margins.check()
        self.grid, self.controls = grid, listed(options.pop("controls", ()))
        self.workers, self.progress = options.pop("workers", 1), options.pop("progress", True)
        self._options = options
        if idle := grid.origin.idle_controllers():
            names = listing((f"controller {id_}" for id_ in idle), len(idle))
            warn(f"net.controller does not act in a margin; pass controls or profiles for {names}")
        if isinstance(outages, bool | str):
            raise CaseError("outages must be a list of elements, or None for every branch")
        entries = None if outages is None else list(listed_outages(outages))
        found = []
        if isinstance(grid, Network):
            check_ratings(grid, ratings)
            found = [find_outage(grid, entry) for entry, _ in outage_entries(grid, entries, None)]
        elif entries != []:
            raise NotImplementedError("outages are for balanced grids; a three-phase flow has none")
        self.labels = [label for label, _ in found]
        self.rules = Rules(outages=[each for _, each in found], ratings=ratings, margins=margins)

    def studies(
        self, more_controls: tuple[Any, ...] = (), new_units: Ints | None = None
    ) -> Studies:
        options = self._options | {"controls": (*self.controls, *more_controls)}
        return studies_of(self.grid, options, of_outages=True, new_units=new_units)

    def search(
        self,
        studies: Studies,
        given: list[Given],
        directions: Floats,
        advance: Callable[[int], None] | None,
    ) -> tuple[MarginSearch, Steps]:
        """The `directions` are for the first columns of the profiles' values."""
        steps = Steps(studies.injections, studies.engine.variants, given)
        steps.check()
        if not len(steps.labels):
            raise CaseError("the profiles have no steps")
        whole = np.zeros((len(directions), steps.inputs_on(studies.solver.grid).width))
        whole[:, : directions.shape[1]] = directions
        search = MarginSearch(studies, steps, self.rules, whole).run(advance)
        if not search.base.has_intact:
            studies.engine.solve(studies.request, {"profiles": at_step(given, 0)}, None)
            raise CaseError("the grid has only a low-voltage solution to start from")
        return search, steps
