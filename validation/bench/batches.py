"""Time series and outages, as the time for one row."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import held_warnings
from ciflow.validation.bench import matrix_peers, peers
from ciflow.validation.bench.race import Line, Peer, Run, Settings, case_named, race
from ciflow.validation.bench.radial import power_grid_model, radial_case

_GRIDS = "case1354pegase", "case2869pegase", "case9241pegase"
_ROWS = 480
_PEERS_VOLTAGES = 900_000  # Buses times rows: the peers do only the first rows of a large grid.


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


def _rivals(p3s: Any, lightsim: Any, share: float, *arguments: Any) -> dict[str, Peer]:
    return {
        "p3s": Peer("p3s", partial(p3s, *arguments), share=share),
        "lightsim2grid KLU": Peer("lightsim2grid", partial(lightsim, *arguments), share=share),
    }


def _series(network: ciflow.Network, given: dict[str, Any], **options: Any) -> object:
    return ciflow.solve_series(network, progress=False, **given, **options).voltage


def _outages(network: ciflow.Network, rows: Any, **options: Any) -> object:
    return ciflow.solve_contingencies(network, branches=rows, progress=False, **options).voltage


def series(settings: Settings) -> Iterator[Line]:
    """A step of a time series"""
    for name in settings.cases or _GRIDS:
        case = case_named(name)
        network, start = load_balanced(case), ciflow.solve(case).voltage
        for shape in ("smooth", "random"):
            given = profiles(case, _ROWS, shape == "smooth")
            sample = {key: x[: _PEERS_VOLTAGES // len(start)] for key, x in given.items()}
            others, share = (
                (matrix_peers.p3s_series, peers.lightsim_series),
                len(sample["gen_p"]) / _ROWS,
            )
            rivals = _rivals(*others, share, case, sample, start)
            ours = partial(_series, network, given)
            yield from race(f"{name}, {shape}", ours, rivals, settings, _ROWS)
    radial = radial_case()
    for shape in ("smooth", "random"):
        given = profiles(radial, _ROWS, shape == "smooth")
        rivals = {
            f"power-grid-model {method}": Peer(
                "power_grid_model", partial(power_grid_model, radial, method, given)
            )
            for method in ("newton_raphson", "iterative_current")
        }
        ours = partial(_series, load_balanced(radial), given)
        yield from race(f"radial, {shape}", ours, rivals, settings, _ROWS)


def outages(settings: Settings) -> Iterator[Line]:
    """An outage, of a random sample of those that leave the grid whole and solvable"""
    for name in settings.cases or _GRIDS:
        case = case_named(name)
        network, start = load_balanced(case), ciflow.solve(case).voltage
        rows = _solvable(network, "branches", len(case["branch"]), progress=False)
        rows = np.random.default_rng(0).permutation(
            rows[_plain_newton_solves(network, rows, start)]
        )
        sample = rows[: _PEERS_VOLTAGES // len(start)]
        others = matrix_peers.p3s_outages, peers.lightsim_outages
        rivals = _rivals(*others, len(sample) / len(rows), case, sample, start)
        yield from race(name, partial(_outages, network, rows), rivals, settings, len(rows))


def extras(settings: Settings) -> Iterator[Line]:
    """What a row costs with more in it, or more made of it, beside a plain one"""
    for name in settings.cases or _GRIDS[::2]:
        case = case_named(name)
        network, count = load_balanced(case), len(case["branch"])
        sample = _solvable(network, "branches", count, progress=False)
        plain = partial(_outages, network, sample)
        for shape in ("smooth", "random"):
            given = profiles(case, len(sample), shape == "smooth")
            ours = partial(_series, network, given, outages=sample)
            work = f"{name}, {shape} step with an outage"
            yield from race(work, ours, _plain(plain), settings, len(sample))
        rough: dict[str, Any] = profiles(case, len(sample), smooth=False)
        for kind, study in (
            ("step", partial(ciflow.solve_series, network, progress=False, **rough)),
            (
                "outage",
                partial(ciflow.solve_contingencies, network, branches=sample, progress=False),
            ),
        ):
            work = f"{name}, {kind} with loadings and violations"
            yield from race(
                work,
                partial(_judged, study),
                _plain(partial(_voltage, study)),
                settings,
                len(sample),
            )
        every = _sample(count)
        ours, work = partial(_outages, network, every), f"{name}, outage with none left out"
        yield from race(work, ours, _plain(plain, len(sample) / len(every)), settings, len(every))


def _voltage(study: Callable[[], ciflow.BatchResult]) -> object:
    return study().voltage


def _judged(study: Callable[[], ciflow.BatchResult]) -> object:
    result = study()
    return result.loading_percent.shape + result.violations.shape


def _plain_newton_solves(network: ciflow.Network, rows: Ints, start: Any) -> list[bool]:
    """After a few outages, the peers end on the low-voltage branch, and ciflow searches on."""
    solver, found = ciflow.Solver(network), []
    with held_warnings():
        for row in rows.tolist():
            try:
                found.append(not solver.solve(outage=row, start=start).low_voltage)
            except ciflow.ConvergenceError:
                found.append(False)
    return found


def _sample(count: int) -> Ints:
    return np.sort(np.random.default_rng(0).permutation(count)[: _ROWS + 160])


def _solvable(network: ciflow.Network, kind: str, count: int, **options: Any) -> Ints:
    """The peers give up on an outage that splits the grid, which would be less work."""
    sample = options[kind] = _sample(count)
    rows: Ints = sample[ciflow.solve_contingencies(network, **options).status == "solved"]
    return rows


def limits(settings: Settings) -> Iterator[Line]:
    """A row with Q limits, and a generator outage, beside a plain row"""
    for name in settings.cases or _GRIDS[::2]:
        case = case_named(name)
        network = load_balanced(case)
        for shape in ("smooth", "random"):
            run = partial(_series, network, profiles(case, _ROWS, shape == "smooth"))
            work = f"{name}, {shape} step with Q limits"
            yield from race(work, partial(run, q_limits=True), _plain(run), settings, _ROWS)
        rows = _solvable(network, "branches", len(case["branch"]), q_limits=True, progress=False)
        run, work = partial(_outages, network, rows), f"{name}, outage with Q limits"
        yield from race(work, partial(run, q_limits=True), _plain(run), settings, len(rows))
        gens = _solvable(network, "gens", len(case["gen"]), progress=False)
        ours = partial(_outages, network, None, gens=gens)
        plain = _plain(run, share=len(rows) / len(gens))
        yield from race(f"{name}, generator outage", ours, plain, settings, len(gens))


def _plain(run: Run, share: float = 1.0) -> dict[str, Peer]:
    return {
        "ciflow, plain": Peer(module="ciflow", prepare=lambda: run, share=share, same_answer=False)
    }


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
    settings = settings._replace(seconds=2 * settings.seconds)
    alone = {"one thread": Peer("ciflow", lambda: _arithmetic, same_answer=False)}
    yield from race("bare arithmetic, for scale", partial(_arithmetic, 2), alone, settings)
    for name in settings.cases or _GRIDS[::2]:
        case = case_named(name)
        network, count = load_balanced(case), min(8760, 16_000_000 // len(case["bus"]))
        rows = np.resize(np.random.default_rng(0).permutation(len(case["branch"])), count)
        for work, run in (
            ("random series", partial(_series, network, profiles(case, count, smooth=False))),
            ("outages", partial(_outages, network, rows)),
        ):
            rivals = {"ciflow, one thread": Peer("ciflow", partial(partial, run))}
            yield from race(f"{name}, {work}", partial(run, workers=2), rivals, settings, count)
