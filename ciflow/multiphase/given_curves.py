"""Users' VoltVar and VoltWatt on a feeder. A unit sees the mean voltage across its phases."""

from collections.abc import Sequence

from ciflow.border.protocol import Control
from ciflow.controls.inverter_loop import CurveControl, laws_by_row, require_rating
from ciflow.errors import CaseError
from ciflow.grid.labels import Rows
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.inverters import Inverter, Sensor


def curves_among(controls: Sequence[Control]) -> tuple[CurveControl, ...]:
    for other in (each for each in controls if not isinstance(each, CurveControl)):
        raise NotImplementedError(
            f"{other} is for balanced grids; of the controls, a feeder takes VoltVar and VoltWatt"
        )
    return tuple(each for each in controls if isinstance(each, CurveControl))


def with_curves(feeder: Feeder, controls: Sequence[CurveControl]) -> Feeder:
    if not controls:
        return feeder
    rows = Rows((*feeder.consumers.tables, *feeder.labels.gen.tables), "sgen")
    default = "sgen" if feeder.nodes.lettered else "pvsystem"
    taken, units = {load for unit in feeder.inverters for load in unit.loads}, []
    plus, minus = feeder.load_nodes.tolist()
    for row, law in laws_by_row(controls, rows, feeder, default)[0].items():
        loads = feeder.loads.of_element(feeder.primitives.first, rows.position[row]).tolist()
        if not feeder.loads.factor[loads].any():
            continue
        require_rating(law, rows.describe_row(row))
        if not taken.isdisjoint(loads):
            raise CaseError(f"{rows.describe_row(row)} has an InvControl, and takes no other curve")
        sensors = (Sensor(plus=plus[k], minus=minus[k], base=feeder.loads.rated[k]) for k in loads)
        law = law._replace(rating=law.rating / feeder.base_mva)
        units.append(Inverter(law=law, loads=tuple(loads), sensors=tuple(sensors)))
    return feeder.with_inverters(units)
