"""The benchmarks by name."""

from collections.abc import Callable, Iterator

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
        hosted.timeseries,
        batches.threads,
        controls.controls,
        controls.taps,
        planning.plants,
        security.security,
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
