"""OpenDSS scripts beside OpenDSS: those of --case, or else a feeder that is made here."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.compiled.arrays import Floats
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.loads import jumps
from ciflow.validation.bench.batches import daily_factors
from ciflow.validation.bench.process import in_new_process
from ciflow.validation.bench.race import (
    Line,
    Missing,
    Peer,
    Run,
    Settings,
    Staged,
    already_warm,
    race,
)

_STEPS = 240
_SETTINGS = "set tolerance=1e-8 maxiterations=1000 maxcontroliter=1000"
_HEAD = """new circuit.made basekv=12.47 pu=1.04 mvasc3=2e4 mvasc1=2e4
new linecode.main nphases=3 r1=0.12 x1=0.35 r0=0.35 x0=1.1 c1=10 c0=4 units=km
new linecode.drop nphases=2 r1=0.6 x1=0.1 r0=1.0 x0=0.3 c1=0 c0=0 units=km
new xfmrcode.pole phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
"""


def made_feeder(path: Path, copies: int = 1) -> Path:
    """Each copy has 1,200 poles on a three-phase tree, and at each a house: 8,400 nodes."""
    rng, lines = np.random.default_rng(0), [_HEAD]
    parents, loads = np.arange(1200) - rng.integers(1, 25, 1200), rng.uniform(1, 6, (1200, 2))
    for copy in range(copies):
        for k, (parent, (first, second)) in enumerate(zip(parents, loads, strict=True)):
            at, before = f"c{copy}p{k}", f"c{copy}p{parent}" if parent >= 0 else "sourcebus"
            lines += [
                f"new line.{at} bus1={before} bus2={at} linecode=main length=0.08",
                f"new transformer.{at} xfmrcode=pole buses=[{at}.{k % 3 + 1} x{at}.1.0 x{at}.0.2]",
                f"new line.x{at} bus1=x{at}.1.2 bus2=h{at}.1.2 linecode=drop length=0.02",
                f"new load.a{at} bus1=h{at}.1 phases=1 kv=.12 kw={first:.2f} pf=.95 vminpu=.8",
                f"new load.b{at} bus1=h{at}.2 phases=1 kv=.12 kw={second:.2f} pf=.95 vminpu=.8",
            ]
    text = "\n".join((*lines, "set voltagebases=[12.47 .208]", "calcvoltagebases\n"))
    path.write_text(text, encoding="utf-8")
    return path


@contextmanager
def folder_for_scripts() -> Iterator[Path]:
    if not find_spec("dss"):
        raise Missing("dss-python is not installed")
    with TemporaryDirectory() as folder:
        yield Path(folder)


def scripts_of(settings: Settings, folder: Path) -> list[Path]:
    own = settings.cases or (made_feeder(folder / "made.dss"),)
    return [Path(name).absolute() for name in (*own, *settings.added)]


def title_of(script: Path) -> str:
    """Most feeders have a Master.dss, so their folders tell them apart."""
    is_master = script.stem.lower().startswith("master")
    return f"{script.parent.name}/{script.name}" if is_master else script.name


def feeders(settings: Settings) -> Iterator[Line]:
    """A first solve with its matrix, and a step along a daily curve; reading is left out"""
    with folder_for_scripts() as folder:
        for path in scripts_of(settings, folder):
            yield from _races(title_of(path), path, folder / "resting.dss", settings)


def _races(name: str, path: Path, resting: Path, settings: Settings) -> Iterator[Line]:
    """At rest, the controls are off, and stand where a solve has left them."""
    from ciflow.validation.checks.feeder_checks import opendss_circuit

    resting.write_text(f'redirect "{path}"\nsolve\nset controlmode=off\n', encoding="utf-8")
    acting, factors = ciflow.load(path), daily_factors(_STEPS)
    assert isinstance(acting, Feeder)
    works: list[tuple[str, Path, Any]] = [("", resting, ciflow.load(resting))]
    works += [(", controls acting", path, acting)] if acting.controls else []
    for remark, script, feeder in works:
        result = ciflow.solve(feeder)
        assert isinstance(result, FeederResult)
        with opendss_circuit(script) as instance:
            instance.Text.Command = _SETTINGS
            peer = Peer("dss", partial(_first_solve, instance, result))
            ours = partial(_voltage, feeder)
            yield from race(f"{name}, first solve{remark}", ours, {"OpenDSS": peer}, settings)
            # Where loads' curves jump, a step has several solutions or none.
            is_unique = not jumps(result._feeder.loads.curves).any()
            steps = partial(_steps, instance, result, factors)
            peer = Peer(module="dss", prepare=steps, same_answer=is_unique, warm_up=already_warm)
            ours = partial(_series, feeder, _profiles(instance, factors))
            yield from race(f"{name}, a step{remark}", ours, {"OpenDSS": peer}, settings, _STEPS)
            if (
                script is resting
                and feeder.shapes.followers
                and 24 <= feeder.shapes.clock.steps <= 1440
            ):
                yield from _shaped(f"{name}, a step of its load shapes", instance, result, settings)


def _shaped(work: str, instance: Any, result: FeederResult, settings: Settings) -> Iterator[Line]:
    from ciflow.validation.checks.feeder_checks import opendss_voltage

    shapes: Any = result._feeder.shapes
    clock = shapes.clock
    timing = f"set mode={shapes.mode} stepsize={clock.step_seconds} number={clock.steps} hour=0"

    def rewind() -> None:
        _reset(instance, result)
        instance.Text.Command = timing

    solution, fetch = instance.ActiveCircuit.Solution, partial(opendss_voltage, instance, result)
    peer = Peer("dss", lambda: Staged(rewind, lambda: solution.Solve() or fetch))
    ours = partial(_series, result._feeder, {})
    yield from race(work, ours, {"OpenDSS": peer}, settings, clock.steps)


def _voltage(feeder: Any) -> Any:
    return ciflow.solve(feeder).voltage


def _series(feeder: Any, profiles: dict[str, Floats]) -> Any:
    return ciflow.solve_series(feeder, **profiles, progress=False).voltage[-1]  # type: ignore[arg-type]


def _profiles(instance: Any, factors: Floats) -> dict[str, Floats]:
    """What OpenDSS's load multiplier does."""
    loads = [(load.kW, load.kvar, load.Status == 0) for load in instance.ActiveCircuit.Loads]
    kw, kvar, varies = np.array(loads).T
    scale = np.where(varies, factors[:, None], 1.0) / 1000
    return {"load_p": scale * kw, "load_q": scale * kvar}


def _reset(instance: Any, result: FeederResult) -> None:
    from ciflow.adapters.opendss.controls import put

    for control in result._feeder.controls:
        put(instance, control, control.position)
    instance.ActiveCircuit.Solution.LoadMult = 1.0
    instance.YMatrix.SolutionInitialized, instance.YMatrix.SystemYChanged = False, True


def _first_solve(instance: Any, result: FeederResult) -> Run:
    from ciflow.validation.checks.feeder_checks import opendss_voltage

    solution, fetch = instance.ActiveCircuit.Solution, partial(opendss_voltage, instance, result)
    return Staged(partial(_reset, instance, result), lambda: solution.Solve() or fetch)


def _steps(instance: Any, result: FeederResult, factors: Floats) -> Run:
    """Only the last step's voltages are fetched."""
    from ciflow.validation.checks.feeder_checks import opendss_voltage

    solution = instance.ActiveCircuit.Solution

    def run() -> Any:
        for factor in factors.tolist():
            solution.LoadMult = factor
            solution.Solve()
        return partial(opendss_voltage, instance, result)

    return Staged(partial(_reset, instance, result), run)


def copies(settings: Settings) -> Iterator[Line]:
    """Ten copies of a feeder of 8,400 nodes beside one: a first solve, and a whole process"""
    with folder_for_scripts() as folder:
        one, ten = (made_feeder(folder / f"{count}.dss", count) for count in (1, 10))
        peer = Peer("dss", lambda: partial(_voltage, ciflow.load(one)), same_answer=False)
        ours = partial(_voltage, ciflow.load(ten))
        yield from race("ten copies", ours, {"ciflow, one copy": peer}, settings)
        for name, path in (("none", made_feeder(folder / "0.dss", 0)), ("one", one), ("ten", ten)):
            seconds, peak = in_new_process(f"import ciflow; ciflow.solve({str(path)!r})")
            yield Line(
                work=f"{name}, read and solved", peer="", ours=f"{seconds:.3g} s", remark=peak
            )
