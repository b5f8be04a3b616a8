"""A dict whose entries are made on first reading."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any


class Unmakeable(KeyError):
    """An entry that cannot be made. A copy of the dict goes without it."""


class LazyDict(dict[str, Any]):
    """The entries `names` are the attributes of `source`. Copies and pickles are plain dicts."""

    __slots__ = "_source", "_waiting"

    def __init__(self, source: object, names: frozenset[str], **ready: Any) -> None:
        super().__init__(ready)
        self._source, self._waiting = source, names

    def __missing__(self, key: str) -> Any:
        if key not in self._waiting:
            raise KeyError(key)
        value = self[key] = getattr(self._source, key)
        return value

    def __contains__(self, key: object) -> bool:
        return key in self._waiting or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __len__(self) -> int:
        return len(self._waiting.union(super().keys()))

    def _complete(self) -> None:
        for key in sorted(self._waiting):
            with suppress(Unmakeable):
                self[key]
        self._waiting = frozenset()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)


def _completing(name: str) -> Any:
    def method(self: LazyDict, *arguments: Any) -> Any:
        self._complete()
        return getattr(dict, name)(self, *arguments)

    return method


for _name in [
    "keys",
    "values",
    "items",
    "copy",
    "pop",
    "popitem",
    "setdefault",
    "clear",
    "__delitem__",
    "__eq__",
    "__ne__",
    "__repr__",
]:
    setattr(LazyDict, _name, _completing(_name))
