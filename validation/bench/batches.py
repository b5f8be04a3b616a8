"""Time series and outages, as the time for one row."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Floats
from ciflow.compiled.jit import kernel
from ciflow.validation.bench import peers
from ciflow.validation.bench.race import Line, Peer, Settings, case_named, race
from ciflow.validation.bench.radial import power_grid_model, radial_case

_GRIDS = "case1354pegase", "case9241pegase"
_ROWS = 480


def daily_factors(steps: int) -> Floats:
    """Hourly, between 0.7 and 1, with a weekly swing."""
    hours = np.arange(steps)
    factors: Floats = 0.85 + 0.12 * np.sin(hours * np.pi / 12) + 0.03 * np.sin(hours * np.pi / 84)
    return factors


def profiles(case: dict[str, Any], steps: int, smooth: bool) -> dict[str, Floats]:
    """Load and generation along a daily curve, or each load's P and Q random within ±10%."""
    p, q, gen = case["bus"][:, c.PD], case["bus"][:, c.QD], case["gen"][:, c.PG]
    if smooth:
        factors = daily_factors(steps)[:, None]
        return {"load_p": factors * p, "load_q": factors * q, "gen_p": factors * gen}
    for_p, for_q = np.random.default_rng(0).uniform(0.9, 1.1, (2, steps, len(p)))
    return {"load_p": for_p * p, "load_q": for_q * q, "gen_p": np.tile(gen, (steps, 1))}


def _series(network: ciflow.Network, given: dict[str, Any], workers: int = 1) -> object:
    return ciflow.solve_series(network, workers=workers, progress=False, **given).voltage


def _outages(network: ciflow.Network, rows: Any, workers: int = 1) -> object:
    return ciflow.solve_contingencies(
        network, branches=rows, workers=workers, progress=False
    ).voltage


def series(settings: Settings) -> Iterator[Line]:
    """A step of a time series"""
    for name in settings.cases or _GRIDS:
        case = case_named(name)
        network, start = ciflow.load(case), ciflow.solve(case).voltage
        for shape in ("smooth", "random"):
            given = profiles(case, _ROWS, shape == "smooth")
            rival = Peer("lightsim2grid", partial(peers.lightsim_series, case, given, start))
            ours = partial(_series, network, given)
            yield from race(f"{name}, {shape}", ours, {"lightsim2grid KLU": rival}, settings, _ROWS)
    radial = radial_case()
    for shape in ("smooth", "random"):
        given = profiles(radial, _ROWS, shape == "smooth")
        rivals = {
            f"power-grid-model {method}": Peer(
                "power_grid_model", partial(power_grid_model, radial, method, given)
            )
            for method in ("newton_raphson", "iterative_current")
        }
        ours = partial(_series, ciflow.load(radial), given)
        yield from race(f"radial, {shape}", ours, rivals, settings, _ROWS)


def outages(settings: Settings) -> Iterator[Line]:
    """An outage, of a random sample of those that leave the grid whole and solvable"""
    for name in settings.cases or _GRIDS:
        case = case_named(name)
        network, start = ciflow.load(case), ciflow.solve(case).voltage
        sample = np.sort(np.random.default_rng(0).permutation(len(case["branch"]))[: _ROWS + 160])
        # lightsim2grid gives up on an outage that splits the grid, which would be less work.
        status = ciflow.solve_contingencies(network, branches=sample, progress=False).status
        rows = sample[status == "solved"]
        rivals = {
            "lightsim2grid KLU": Peer(
                "lightsim2grid", partial(peers.lightsim_outages, case, rows, start)
            )
        }
        yield from race(name, partial(_outages, network, rows), rivals, settings, len(rows))


@kernel
def _multiply_add(values: Floats) -> None:
    for _ in range(200_000):
        for i in range(len(values)):
            values[i] = 0.999 * values[i] + 1.0


def _arithmetic(workers: int = 1) -> object:
    """Work that shares nothing and stays in the cache: what the machine gives a second thread."""
    arrays = [np.ones(2048) for _ in range(8)]
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(_multiply_add, arrays))
    return arrays


def threads(settings: Settings) -> Iterator[Line]:
    """A row on two threads, beside one"""
    settings = settings._replace(seconds=4 * settings.seconds)
    alone = {"one thread": Peer("ciflow", lambda: _arithmetic, same_answer=False)}
    yield from race("bare arithmetic, for scale", partial(_arithmetic, 2), alone, settings)
    for name in settings.cases or _GRIDS:
        case = case_named(name)
        network, count = ciflow.load(case), min(8760, 16_000_000 // len(case["bus"]))
        rows = np.resize(np.random.default_rng(0).permutation(len(case["branch"])), count)
        for work, run in (
            ("random series", partial(_series, network, profiles(case, count, smooth=False))),
            ("outages", partial(_outages, network, rows)),
        ):
            rivals = {"ciflow, one thread": Peer("ciflow", partial(partial, run))}
            yield from race(f"{name}, {work}", partial(run, workers=2), rivals, settings, count)
