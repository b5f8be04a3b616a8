import gc
from functools import cache

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

from ciflow.adapters.precompiling.signatures import Signature, as_line, listed, parsed
from ciflow.compiled.jit import KERNELS

# With pandas and numba loaded, the usual threshold spends a tenth of the time on collections.
gc.set_threshold(50_000)

# Hypothesis mixes in the constants of whichever of our modules a worker happens to have imported,
# so that the same seed would give other examples in another order of the tests.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # A smaller seed is no simpler a grid.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# To run by hand: pytest --hypothesis-profile fresh. A failure prints the seed that shows it again.
settings.register_profile(
    "fresh", settings.get_profile("seeded"), derandomize=False, print_blob=True
)
_FRESH_TIMES = 10


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """For tests under Hypothesis, whose examples cannot each have a `tmp_path`."""
    return tmp_path_factory.mktemp("files")


@pytest.fixture(autouse=True)
def _needs_no_kernel_that_ciflow_compile_lacks():
    """Holds for every test, and so for the manual's examples."""
    yield
    called = []
    for kernel in KERNELS:
        module = kernel.py_func.__module__
        while kernel.called_with:
            signature = Signature(kernel, kernel.called_with.pop())
            if module.startswith("ciflow.") and ".bench." not in module and ".zz_" not in module:
                called.append(signature)
    missing = {as_line(each) for each in called if each not in _listed_signatures()}
    missing = sorted(line for line in missing if "tests." not in line)
    assert not missing, "add to adapters/precompiling/signatures.txt:\n" + "\n".join(missing)


@cache
def _listed_signatures():
    return [parsed(line) for line in listed()]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("hypothesis_profile") == "fresh":
        _draw_afresh(items)


def _draw_afresh(items):
    """A test's own `settings` would keep its few seeded examples, whatever the profile."""
    for test in {getattr(item, "function", None) for item in items}:
        if own := getattr(test, "_hypothesis_internal_use_settings", None):
            more = settings(own, derandomize=False, max_examples=_FRESH_TIMES * own.max_examples)
            test._hypothesis_internal_use_settings = more
