"""An OpenDSS instance of our own, whose only folder is a temporary one."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from math import nan
from tempfile import TemporaryDirectory
from threading import RLock
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes
from ciflow.errors import CaseError

try:
    from dss import DSS, DSSException
except ImportError:
    raise CaseError(
        "reading an OpenDSS script needs the extra `opendss`: pip install dss-python"
    ) from None

Instance = Any
Rejected: type[Exception] = DSSException
# These hold for all instances in the process, so they are given back as they were.
_SWITCHES = "AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms", "AdvancedTypes"
_LOCK = RLock()
_DUPLICATE = 266


@contextmanager
def own_instance() -> Iterator[Instance]:
    with _LOCK, TemporaryDirectory(prefix="ciflow-", ignore_cleanup_errors=True) as folder:
        turned_on = [name for name in _SWITCHES if getattr(DSS, name)]
        try:
            for name in turned_on:
                setattr(DSS, name, False)
            instance = DSS.NewContext()
            instance.DataPath = folder
            try:
                yield instance
            finally:
                instance.ClearAll()
        finally:
            for name in turned_on:
                setattr(DSS, name, True)


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The commands, and the options of Set, in the order that settles an abbreviation."""
    with own_instance() as instance:
        known = instance.Executive
        commands = [known.Command(k + 1).lower() for k in range(known.NumCommands)]
        return tuple(commands), tuple(known.Option(k + 1).lower() for k in range(known.NumOptions))


@cache
def _all_properties() -> dict[str, tuple[str, ...]]:
    found = {}
    with own_instance() as instance:
        instance.Text.Command = "new circuit.any"
        for kind in instance.Classes:
            with suppress(Rejected):  # A control that controls nothing is made all the same.
                instance.Text.Command = f"new {kind}.any"
            names = instance.ActiveCircuit.ActiveDSSElement.AllPropertyNames
            found[kind.lower()] = tuple(name.lower() for name in names)
    return found


def properties_of(kind: str) -> tuple[str, ...]:
    """In the order that settles an abbreviation. A kind that OpenDSS lacks has none."""
    return _all_properties().get(kind, ())


def number_in(instance: Instance, text: str) -> float:
    """As OpenDSS reads it: it may be a calculation in brackets. NaN if it is no number."""
    try:
        return float(text)
    except ValueError:
        parser = instance.Parser
    try:
        parser.CmdString = text
        parser.NextParam  # noqa: B018
        return float(parser.DblValue)
    except Rejected:
        return nan


def reason(error: Exception) -> str:
    """What OpenDSS says of a line that it has rejected, on one line."""
    return " ".join(str(error.args[-1]).split())


def is_duplicate(error: Exception) -> bool:
    """Whether a New was rejected since its element exists."""
    return bool(error.args[0] == _DUPLICATE)


def complexes(pairs: Any) -> Complexes:
    return np.array(pairs, float).view(np.complex128)


def matrix(element: Any) -> Complexes:
    """The active element's admittances, which OpenDSS gives by columns."""
    values = complexes(element.Yprim)
    return values.reshape(-1, round(len(values) ** 0.5)).T


class Properties:
    """Those of one object. Its `index` among the circuit's elements spares OpenDSS a search."""

    def __init__(self, instance: Instance, name: str, index: int | None = None) -> None:
        self.name, self._instance, self._index = name, instance, index

    def word(self, name: str) -> str:
        return str(self.activate().Properties(name).Val).strip().lower()

    def activate(self) -> Any:
        """By its class, since a query would take a dot in its name for the property's."""
        instance, circuit = self._instance, self._instance.ActiveCircuit
        if self._index is not None:
            return circuit.CktElements(self._index)
        kind, _, name = self.name.partition(".")
        instance.SetActiveClass(kind)
        instance.ActiveClass.Name = name
        if (found := circuit.ActiveDSSElement).Name.lower() != self.name.lower():
            raise CaseError(f"the script has no {self.name}")
        return found

    def exactly(self, name: str) -> float:
        """With all its digits, which a `word` has not."""
        stated = {key.lower(): value for key, value in json.loads(self.activate().ToJSON()).items()}
        return float(stated[name]) if name in stated else self.number(name)

    def number(self, name: str) -> float:
        return float(self.word(name))

    def words(self, name: str) -> list[str]:
        listed = self.word(name).strip("[]()").replace(",", " ")
        return [word.strip("\"'") for word in listed.split()]

    def numbers(self, name: str) -> list[float]:
        return [float(word) for word in self.words(name)]

    def flag(self, name: str) -> bool:
        return self.word(name)[:1] in ("y", "t")
