"""The kinds of element that ciflow models, in the order in which they are read."""

from ciflow.adapters.pandapower.elements.branches.impedance import Impedance
from ciflow.adapters.pandapower.elements.branches.line import Line
from ciflow.adapters.pandapower.elements.branches.switch import Switch
from ciflow.adapters.pandapower.elements.branches.trafo import Trafo
from ciflow.adapters.pandapower.elements.branches.trafo3w import Trafo3w
from ciflow.adapters.pandapower.elements.bus import Bus
from ciflow.adapters.pandapower.elements.dc.bus_dc import BusDc
from ciflow.adapters.pandapower.elements.dc.line_dc import LineDc
from ciflow.adapters.pandapower.elements.dc.load_dc import LoadDc
from ciflow.adapters.pandapower.elements.dc.source_dc import SourceDc
from ciflow.adapters.pandapower.elements.dc.vsc import Vsc
from ciflow.adapters.pandapower.elements.dc.vsc_stacked import VscBipolar, VscStacked
from ciflow.adapters.pandapower.elements.facts.ssc import Ssc
from ciflow.adapters.pandapower.elements.facts.svc import Svc
from ciflow.adapters.pandapower.elements.facts.tcsc import Tcsc
from ciflow.adapters.pandapower.elements.injections.asymmetric import AsymmetricLoad, AsymmetricSgen
from ciflow.adapters.pandapower.elements.injections.dcline import Dcline
from ciflow.adapters.pandapower.elements.injections.ext_grid import ExtGrid
from ciflow.adapters.pandapower.elements.injections.gen import Gen
from ciflow.adapters.pandapower.elements.injections.load import Load
from ciflow.adapters.pandapower.elements.injections.motor import Motor
from ciflow.adapters.pandapower.elements.injections.sgen import Sgen
from ciflow.adapters.pandapower.elements.injections.shunt import Shunt
from ciflow.adapters.pandapower.elements.injections.storage import Storage
from ciflow.adapters.pandapower.elements.injections.ward import Ward
from ciflow.adapters.pandapower.elements.injections.xward import Xward
from ciflow.adapters.pandapower.reading.element import Element

# The order is that of the rows of `Result.branch` and `Result.gen`, which users count on.
AC_KINDS: tuple[type[Element], ...] = (
    *(Line, Trafo, Trafo3w, Impedance),
    *(ExtGrid, Gen, Dcline),
    *(Load, Sgen, Storage, Motor, AsymmetricLoad, AsymmetricSgen, Shunt, Ward, Xward),
    *(Switch, Svc, Tcsc, Ssc),
)
# These are read once the engine has all its buses.
LATER_KINDS = LineDc, SourceDc, LoadDc, Vsc, VscStacked, VscBipolar, BusDc, Bus
KINDS: tuple[type[Element], ...] = (*AC_KINDS, *LATER_KINDS)
