"""A Solver's way to answer a call like an earlier one, with as little Python as can be."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.profiles.given import KEYWORDS
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.formulations.state import State
from ciflow.methods.iteration import Record
from ciflow.solving.one_call import add_to_record
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.statuses import SOLVED
from ciflow.studies.repeat import Repeater, solved_state
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import Inputs

_NO_VALUES, _FLOAT = np.empty(0), np.dtype(float)


class Rerun:
    """What is kept of such a solve. The rest follows from it, if it is ever asked for."""

    __slots__ = (
        "_applier",
        "_limited",
        "_log",
        "_values",
        "algorithm",
        "network",
        "start",
        "voltage",
    )
    low_voltage = False

    def __init__(self, shortcut: "Shortcut", values: Floats) -> None:
        repeater, self._applier, self._values = shortcut.repeater, shortcut.applier, values
        self.network = self._applier.network
        self.algorithm = shortcut.algorithm
        self.start = shortcut.name
        self.voltage, self._log = repeater.state.voltage.copy(), repeater.log.copy()
        self._limited = repeater.limited() if repeater.limit_state else None

    def state(self) -> State:
        return solved_state(self._applier, self._values, self.voltage, self._limited)

    def record(self) -> Record:
        add_to_record(self._log, record := Record())
        return record

    def settings(self) -> list[Setting]:
        return []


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
        self.repeater = Repeater(search, options, inputs)
        self.applier = Applier(search.network, inputs)
        self._keywords = [name for name in KEYWORDS if name in profiles]
        self._layouts = [_parts(each)[0] for each in self._in_order(profiles)]
        self._keys = list(profiles.get("profiles") or ())
        self._start: Complexes | None = None
        if start == "auto":
            start, self._start = next(search.ranked_starts())
        elif start not in ("last", None):
            start, self._start = search.start(str(start))
        self._is_ready = self._start is not None and not profiles
        self.algorithm, self.name = search.algorithm.name, start or "given"

    def __call__(self, start: Complexes | None, profiles: Mapping[str, Any]) -> Rerun | None:
        """`start` is used unless this shortcut is for one with a name of its own."""
        values = self._values(profiles) if profiles else _NO_VALUES
        start = start if self._start is None else self._start
        if (
            values is None
            or start is None
            or self.repeater.run(start, values, self._is_ready) != SOLVED
        ):
            return None
        return Rerun(self, values)

    def _in_order(self, profiles: Mapping[str, Any]) -> list[Any]:
        """As the inputs have them."""
        values = [profiles[name] for name in self._keywords]
        return [*values, *by_column.values()] if (by_column := profiles.get("profiles")) else values

    def _values(self, profiles: Mapping[str, Any]) -> Floats | None:
        """None if they are laid out otherwise than at first."""
        if len(self._layouts) == 1 and self._keywords:  # The usual loop, in a third of the time.
            given = profiles[self._keywords[0]]
            is_alone = len(profiles) == 1 and type(given) is np.ndarray and given.dtype is _FLOAT
            if is_alone and given.shape == self._layouts[0]:
                return np.ndarray.flatten(given)
        arrays = [_NO_VALUES]
        try:
            if "profiles" in profiles and list(profiles["profiles"] or ()) != self._keys:
                return None
            for given, wanted in zip(self._in_order(profiles), self._layouts, strict=True):
                layout, array = (given.shape, given) if type(given) is np.ndarray else _parts(given)
                if layout != wanted:
                    return None
                arrays.append(array)
            return np.concatenate(arrays, axis=None, dtype=float)
        except (TypeError, ValueError, AttributeError):
            return None


def _parts(given: Any) -> tuple[object, Any]:
    """What tells which elements the values are for and how many each has, and the values."""
    if given is None:
        return None, _NO_VALUES
    array = np.array(list(given.values())) if isinstance(given, Mapping) else np.asarray(given)
    return (list(given.keys()), array.shape) if hasattr(given, "keys") else array.shape, array
