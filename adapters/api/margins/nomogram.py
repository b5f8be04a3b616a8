"""The boundary of secure operation in the plane of two directions."""

from collections.abc import Iterable, Mapping
from functools import partial
from math import ceil
from typing import Any, NamedTuple, Unpack

import numpy as np

from ciflow.adapters.api.keywords import Arguments, checked
from ciflow.adapters.api.margins.study import MarginKeywords, MarginStudy
from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import Source, load
from ciflow.adapters.api.study import SourceStudy
from ciflow.adapters.profiles.given import KEYWORDS, Given, as_one_step, gather
from ciflow.adapters.results.nomogram import BINDING, Nomogram
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, warn
from ciflow.studies.margins.directions import MarginSearch
from ciflow.studies.workers import run_chunks

_FIRST_RAYS, _RAYS_AT_A_TIME, _MOST_ROUNDS = 32, 32, 8
# In shares of the region's extent: how closely a corner is found, and the longest edge.
_CORNER, _EDGE = 0.004, 0.15


@checked
def trace_nomogram(
    source: Source,
    x: Mapping[Any, Any],
    y: Mapping[Any, Any],
    outages: Iterable[Any] | Mapping[str, Any] | None = (),
    *,
    ratings: str = "auto",
    margin_percent: float = 1.0,
    margin_pu: float = 0.001,
    **options: Unpack[MarginKeywords],
) -> Nomogram:
    """Find which mixes of two changes are secure, by rays from the grid as it is.

    Args:
        source: a case, a net or a feeder, as for `solve`.
        x, y: what a unit along each axis adds, by keyword of `solve_series`: {"load_p": {14: 1.0}}
            is 1 MW more at load 14, and {"gen_p": {2: 1.0, 3: -1.0}} moves 1 MW between two units.
        outages: entries as in `check_security`, or None for every branch. The worst counts.
        ratings, margin_percent, margin_pu, options: as in `check_security`.

    Returns:
        A `Nomogram`, whose `points` go round the boundary. `x` and `y` are multiples of the two
        directions, and so MW where a direction is 1 MW.
    """
    import pandas as pd

    asked = Arguments.of(locals())
    study = MarginStudy(load(source, **asked.load), asked.options, outages)
    given, axes = _plane(study.source(), x, y)
    with progress_bar("rays times outages", None, asked.progress) as study.advance:
        job = _Plane(study=study, given=given, axes=axes)
        along_axes = _search(job, np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]))
        extent = _extent(along_axes.distance)
        trace = partial(_trace, job, asked.workers, extent)
        angles = np.arange(_FIRST_RAYS) * 2 * np.pi / _FIRST_RAYS
        points = trace(angles)
        for _ in range(_MOST_ROUNDS):
            if not len(angles := _between(points)):
                break
            points = pd.concat((points, trace(angles))).sort_index()
    along_axes.base.warn(study.labels, range(1))
    for name, both_ways in zip("xy", along_axes.distance.reshape(2, 2).T, strict=True):
        if np.isinf(both_ways).all():
            warn(f"nothing limits {name}: it may move only a slack, or what is out of service")
    return Nomogram(points.reset_index(drop=True))


class _Plane(NamedTuple):
    study: MarginStudy
    given: list[Given]  # The values of the grid as it is.
    axes: Floats  # [x or y, input]


def _plane(source: SourceStudy, x: Any, y: Any) -> tuple[list[Given], Floats]:
    """Profiles of one step for all elements that either axis moves, and the axes in their terms."""
    import pandas as pd

    reader, moves = source.injections, dict[tuple[str, str], dict[Any, list[float]]]()
    for axis, (name, direction) in enumerate((("x", x), ("y", y))):
        for each in _injections(reader, name, direction):
            profile = reader.match(each, True)
            if not np.isfinite(profile.values).all():
                raise CaseError(f"{name} has a value of {each.name} that is not a finite number")
            own = moves.setdefault((each.table, each.column), {})
            for id_, value in zip(
                profile.table.ids[profile.rows].tolist(), profile.values[0], strict=True
            ):
                if value:
                    own.setdefault(id_, [0.0, 0.0])[axis] = float(value)
    given = gather({"profiles": {key: pd.DataFrame(own) for key, own in moves.items() if own}})
    profiles = [reader.match(each, False) for each in given]
    axes = np.hstack([np.empty((2, 0)), *(each.values for each in profiles)])
    if not axes.any(axis=1).all() or np.linalg.matrix_rank(axes) < 2:
        raise CaseError("x and y must each move something, and not both the same")
    stated = reader.stated(reader.inputs(profiles)(source.study.grid))
    parts = np.split(stated, np.cumsum([len(each.rows) for each in profiles])[:-1])
    return [
        each._replace(values=pd.DataFrame([part], columns=each.values.columns))
        for each, part in zip(given, parts, strict=True)
    ], axes


def _injections(reader: Any, name: str, direction: Any) -> list[Given]:
    if not isinstance(direction, Mapping) or any(map(np.isscalar, direction.values())):
        raise TypeError(f'{name} must be a dict, such as {{"load_p": {{14: 1.0}}}}')
    for key in (each for each in direction if each not in KEYWORDS):
        raise CaseError(f"{name} has {key!r}, which is none of {', '.join(KEYWORDS)}")
    return as_one_step(gather(direction), reader.by_phase)


def _search(job: _Plane, rays: Floats) -> MarginSearch:
    return job.study.search(job.study.source(), job.given, rays @ job.axes)[0]


def _extent(distance: Floats) -> Floats:
    """Along x and along y, from the distances along the four half axes."""
    extent = np.where(np.isfinite(distance), distance, 0.0).reshape(2, 2).sum(axis=0)
    return np.where(extent > 0, extent, extent.max() or 1.0)


def _trace(job: _Plane, workers: Any, extent: Floats, angles: Floats) -> Any:
    """A point for each ray, by its angle in a plane where the region is about round."""
    import pandas as pd

    rays = np.column_stack((np.cos(angles), np.sin(angles))).round(15) * extent
    blocks = np.array_split(rays, ceil(len(rays) / _RAYS_AT_A_TIME))
    return pd.concat(run_chunks(_points, job, blocks, workers)).set_axis(angles)


def _points(job: _Plane, rays: Floats) -> Any:
    import pandas as pd

    search = _search(job, rays)
    x, y = (rays * np.where(rays != 0, search.distance[:, None], 0.0)).T
    return pd.DataFrame({"x": x, "y": y} | search.columns(job.study.labels)).drop(columns="step")


def _between(points: Any) -> Floats:
    """The angles between neighbours that have a corner between them, or are far apart."""
    angle = points.index.to_numpy()
    xy = points[["x", "y"]].to_numpy()
    binding = points[BINDING].to_numpy()
    xy = np.where(np.isfinite(xy), xy, np.nan)
    if np.isnan(xy).all(axis=0).any():
        return np.empty(0)
    extent = np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0)
    gap = np.hypot(*((np.roll(xy, -1, axis=0) - xy) / np.where(extent > 0, extent, 1.0)).T)
    differs = (np.roll(binding, -1, axis=0) != binding).any(axis=1)
    halfway: Floats = (angle + np.append(angle[1:], 2 * np.pi)) / 2
    return np.extract(gap > np.where(differs, _CORNER, _EDGE), halfway)
