"""A Solver's way to answer a call like an earlier one, with as little Python as can be."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ciflow.adapters.profiles.rows import KEYWORDS
from ciflow.adapters.results.result import Result
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.solving.one_call import SOLVED
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.inputs import Inputs
from ciflow.studies.repeat import Repeater, solved_state

_NO_VALUES = np.empty(0)


class Shortcut:
    """Tries the first start alone. Whatever goes wrong is left to the usual way, which says why."""

    def __init__(
        self,
        search: StartSearch,
        options: Options,
        inputs: Inputs,
        profiles: Mapping[str, Any],
        start: str | None,
    ) -> None:
        network = search.network
        self._repeater, self._limited = Repeater(search, options, inputs), bool(options.controls)
        self._run = self._repeater.run
        self._voltage, self._log = self._repeater.state.voltage, self._repeater.log
        self._layouts = [(name, _parts(profiles[name])[0]) for name in KEYWORDS if name in profiles]
        self._rebuild = partial(solved_state, network, inputs)
        self._start: Complexes | None = None
        if start == "auto":
            start, self._start = next(search.ranked_starts())
        elif start not in ("last", None):
            start, self._start = search.start(str(start))
        self._is_ready = self._start is not None and not profiles
        self._common = {"_network": network, "algorithm": search.algorithm.name}
        self._common["start"] = start or "given"
        self._is_in_order = network.is_whole and network.labels.bus.is_identity(len(network.island))

    def __call__(self, start: Complexes | None, profiles: Mapping[str, Any]) -> Result | None:
        """`start` is used unless this shortcut is for one with a name of its own."""
        values = self._values(profiles) if profiles else _NO_VALUES
        start = start if self._start is None else self._start
        if values is None or start is None or self._run(start, values, self._is_ready) != SOLVED:
            return None
        result = object.__new__(Result)
        result.__dict__ = self._common.copy()
        result._voltage = voltage = self._voltage.copy()
        result._log = self._log.copy()
        limited = self._repeater.limited() if self._limited else None
        result._make_state = partial(self._rebuild, values, voltage, limited)
        if self._is_in_order:
            result.voltage = voltage.copy()
        return result

    def _values(self, profiles: Mapping[str, Any]) -> Floats | None:
        """None if they are laid out otherwise than at first."""
        arrays = []
        try:
            for name, wanted in self._layouts:
                given = profiles[name]
                layout, array = (given.shape, given) if type(given) is np.ndarray else _parts(given)
                if layout != wanted:
                    return None
                arrays.append(array)
            return np.concatenate(arrays, axis=None, dtype=float)
        except (TypeError, ValueError):
            return None


def _parts(given: Any) -> tuple[object, Any]:
    """What tells which elements the values are for, and the values."""
    if given is None:
        return None, _NO_VALUES
    if isinstance(given, Mapping):
        return list(given), np.array(list(given.values()))
    array = np.asarray(given)
    return (given.keys().tolist(), array.shape) if hasattr(given, "keys") else array.shape, array
