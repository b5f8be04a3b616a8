"""The arrays that the compiled chord iteration works on."""

from typing import Annotated, NamedTuple

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Indices, Ints, Sides
from ciflow.solving.dispatch import Dispatch
from ciflow.studies.batches.distributed_slack import SlackDistribution
from ciflow.studies.batches.inverter_curves import InverterLanes
from ciflow.studies.batches.lanes import Lanes
from ciflow.studies.batches.q_limits import QLimitForecast
from ciflow.studies.batches.remote_voltage import RemoteLanes
from ciflow.studies.rows.description import Outages
from ciflow.studies.rows.input_map import InputMap


class ChunkArrays(NamedTuple):
    """Rows to solve, and where their solutions go."""

    values: Annotated[Floats, "row column"]
    uncontrolled: Annotated[
        Complexes, "row inverter"
    ]  # What the inverters give without their curves.
    outages: Outages
    neighbours: Annotated[Complexes, "row? node"]  # To start from, in place of the base case.
    voltage: Annotated[Complexes, "row node"]
    dispatch: Dispatch
    solved: Annotated[Bools, "row"]


class Topology(NamedTuple):
    """The intact grid, and what each lane has left of it."""

    kind: Annotated[Bytes, "node"]  # As the lanes share it.
    stated_kind: Annotated[Ints, "node"]  # As the source has it.
    from_bus: Annotated[Ints, "branch"]
    to_bus: Annotated[Ints, "branch"]
    closed: Annotated[Bools, "branch"]
    is_bridge: Annotated[Bools, "branch?"]
    two_ports: Annotated[Complexes, "branch 4"]
    entries: Annotated[Indices, "branch? 4"]  # Each branch's entries in the lanes' Y.
    gen_buses: Annotated[Ints, "gen_bus"]
    gen_bus: Annotated[Ints, "gen"]
    base_limits: Annotated[Sides, "gen_bus"]  # The Q limits that each lane begins at.
    gen_on: Annotated[Bools, "gen"]
    slack_share: Annotated[Floats, "gen"]
    slack_goes_with_unit: bool  # The role is lost with the unit, and does not stay with its bus.
    island: Annotated[Ints, "lane node"]
    live_gens: Annotated[Floats, "gen lane"]  # 1 or 0
    gen_power: Annotated[Complexes, "lane gen"]
    is_intact: Annotated[Bools, "lane"]  # Whether it has the intact grid's islands and generators.


class ChordState(NamedTuple):
    lanes: Lanes
    mapping: InputMap
    topology: Topology
    distribution: SlackDistribution
    forecast: QLimitForecast
    remote: RemoteLanes
    inverters: InverterLanes
    arrays: ChunkArrays
    start: Annotated[Complexes, "node"]  # The voltages that all lanes start from.
    warm_starts: bool  # To the mean of the last eight solutions.
    step_tolerance: float  # The longest step that may be the last.
    longest_step: float  # After the first. A longer one ends the lane.
    status: Annotated[Ints, "lane"]  # CHANGED while the lane is being solved.
    errors: Annotated[Floats, "lane"]  # In tolerances: at 1 or less, the lane has converged.
