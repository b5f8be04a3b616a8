"""How near branches are to their ratings, and the voltages that buses are held to."""

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats
from ciflow.grid.elements import Branches


def loading_percent(branches: Branches, flows: Complexes, voltage: Complexes) -> Floats:
    """The loading of the worse end; NaN without a rating. Rows of `voltage` are scenarios."""
    shares = []
    magnitude = np.abs(voltage) if branches.rated_by_current.any() else None
    for flow, buses, rating in zip(
        flows, (branches.from_bus, branches.to_bus), branches.rating, strict=True
    ):
        share = np.abs(flow) * np.where(np.isfinite(rating), 100 / rating, np.nan)
        if magnitude is not None:
            share /= np.where(branches.rated_by_current & (share != 0), magnitude[..., buses], 1.0)
        shares.append(share)
    loading: Floats = np.fmax(*shares)
    return loading


def with_default_limits(limits: Floats) -> Floats:
    """Rows of lower and upper voltages, filled in for buses that have none of their own."""
    return np.array((np.nan_to_num(limits[0], nan=0.9), np.nan_to_num(limits[1], nan=1.1)))
