"""ciflow compile"""

from time import perf_counter

from ciflow.adapters.cli.common import reporting, say
from ciflow.adapters.precompiling.workers import compile_all


def compile() -> None:
    """Compile all of ciflow now, on all cores, so that no later run waits."""
    with reporting():
        started = perf_counter()
        count = len(compile_all())
        say(f"{count} kernels are ready, after {perf_counter() - started:.0f} s.")
