"""The benchmarks by name."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ciflow.errors import CaseError
from ciflow.validation.bench import (
    batches,
    compiling,
    controls,
    derivatives,
    failures,
    feeders,
    hosted,
    inverters,
    margins,
    phases,
    planning,
    process,
    scripts,
    security,
    solves,
)
from ciflow.validation.bench.race import Line, Settings

SUITES: dict[str, Callable[[Settings], Iterator[Line]]] = {
    suite.__name__: suite
    for suite in (
        solves.first,
        solves.repeated,
        solves.changing,
        solves.methods,
        hosted.runpp,
        hosted.warm,
        hosted.unseen,
        scripts.loops,
        failures.failures,
        hosted.dc,
        batches.series,
        batches.outages,
        batches.limits,
        batches.extras,
        batches.threads,
        controls.controls,
        planning.plants,
        security.security,
        security.powsybl,
        derivatives.derivatives,
        margins.hosting,
        phases.phases,
        feeders.feeders,
        feeders.copies,
        inverters.inverters,
        process.process,
        compiling.compiling,
        process.reading,
        process.psse,
    )
}
# Released names of suites that others have replaced.
_SUCCESSORS = {"timeseries": "loops", "taps": "loops"}
# Files that only some suites can use.
_SUITES_OF_SUFFIX = {
    ".dss": ("feeders", "hosting", "inverters"),
    ".raw": ("plants",),
    ".rawx": ("plants",),
}
_SCRIPTS_ONLY = "feeders", "inverters"


def chosen_suites(
    asked: Sequence[str], cases: Sequence[str], seconds: float
) -> dict[str, Settings]:
    """Of several suites, each takes the cases that it can use. In "all", files join its own."""
    is_all = list(asked) == ["all"]
    names = list(SUITES if is_all else dict.fromkeys(_SUCCESSORS.get(x, x) for x in asked))
    for name in set(names) - set(SUITES):
        raise CaseError(f"there is no benchmark {name!r}; choose from {', '.join(SUITES)}")
    if len(names) == 1:
        return {names[0]: Settings(cases=tuple(cases), seconds=seconds)}
    chosen = dict.fromkeys(names, Settings(seconds=seconds))
    for case in cases:
        special = _SUITES_OF_SUFFIX.get(Path(case).suffix.lower())
        users = [x for x in names if (x in special if special else x not in _SCRIPTS_ONLY)]
        if not users:
            raise CaseError(f"none of these benchmarks can use {case}")
        for name in users:
            own = chosen[name]
            if is_all and special:
                chosen[name] = own._replace(added=(*own.added, case))
            else:
                chosen[name] = own._replace(cases=(*own.cases, case))
    return chosen
