import gc

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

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


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    _put_feeders_halfway(items)
    if config.getoption("hypothesis_profile") == "fresh":
        _draw_afresh(items)


def _put_feeders_halfway(items):
    """The second of two workers begins there, and so compiles other kernels than the first."""
    feeders = [item for item in items if item.path.parent.name == "opendss"]
    others = [item for item in items if item.path.parent.name != "opendss"]
    half = len(items) // 2
    items[:] = others[:half] + feeders + others[half:]


def _draw_afresh(items):
    """A test's own `settings` would keep its few seeded examples, whatever the profile."""
    for test in {getattr(item, "function", None) for item in items}:
        if own := getattr(test, "_hypothesis_internal_use_settings", None):
            more = settings(own, derandomize=False, max_examples=_FRESH_TIMES * own.max_examples)
            test._hypothesis_internal_use_settings = more
