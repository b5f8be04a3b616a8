"""The keywords of the public functions: which there are, their one check, and where each goes."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypedDict, TypeVar

from numpy.typing import ArrayLike

from ciflow.adapters.profiles.given import ProfileKeywords
from ciflow.border.protocol import Control
from ciflow.studies.options import StudyOptions

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")
_OPTIONS = {field.name for field in fields(StudyOptions)}
_OF_PANDAPOWER = {"enforce_q_lims": "q_limits", "init": "start", "n_procs": "workers"}


class ReadKeywords(TypedDict, total=False):
    dclines: bool
    per_load_zip: bool
    file_controls: bool
    tdpf: bool
    tdpf_delay_s: float | None
    tdpf_update_r_theta: bool


class LoadKeywords(ReadKeywords, total=False):
    three_phase: bool


class StudyKeywords(LoadKeywords, total=False):
    tolerance: float
    q_limits: bool | int
    release_q_limits: bool
    distributed_slack: bool | ArrayLike
    controls: Iterable[Control]
    workers: Any
    progress: bool


class Arguments(NamedTuple):
    """A call's keywords, by where they go."""

    load: dict[str, Any]
    profiles: dict[str, Any]
    options: StudyOptions
    workers: Any
    progress: bool

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Arguments":
        """From a function's `locals()`, with its **options, so that none can be left behind."""
        keywords = {**parameters, **parameters.get("options", {})}

        def among(names: Iterable[str]) -> dict[str, Any]:
            return {name: keywords[name] for name in names if name in keywords}

        return cls(
            load=among(LoadKeywords.__annotations__),
            profiles=among(ProfileKeywords.__annotations__),
            options=StudyOptions(**among(_OPTIONS)),
            workers=keywords.get("workers", 1),
            progress=keywords.get("progress", True),
        )


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Its own parameters, and the keys of the TypedDict that it unpacks."""
    found: list[str] = []
    for each in inspect.signature(function).parameters.values():
        is_unpacked = each.kind is each.VAR_KEYWORD
        found += each.annotation.__args__[0].__annotations__ if is_unpacked else [each.name]
    return found


def refuse_unknown(function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    known = keywords_of(function)
    for name in (each for each in given if each not in known):
        near = get_close_matches(_OF_PANDAPOWER.get(name, name), known, 1)
        hint = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(known[1:])}"
        called = function.__qualname__.removesuffix(".__init__")
        raise TypeError(f"{called}() got an unexpected keyword argument {name!r}; {hint}")


def checked(function: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Refuse an unknown keyword before any work is done, with a hint."""
    known = frozenset(keywords_of(function))

    @wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Returned:
        if not known.issuperset(keywords):
            refuse_unknown(function, keywords)
        return function(*arguments, **keywords)

    return call
