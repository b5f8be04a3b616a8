"""pandapower's own nets, by the same names. A copy takes a fiftieth of the time to make one."""

from copy import deepcopy
from functools import cache

import pandapower as pp
import pandapower.networks


@cache
def _made(make, **options):
    return make(**options)


def empty(**options):
    return deepcopy(_made(pp.create_empty_network, **options))


def __getattr__(name):
    make = getattr(pandapower.networks, name)
    return lambda **options: deepcopy(_made(make, **options))
