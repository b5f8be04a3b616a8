"""The statements inside a contingency of a .con file, as calls that change a grid."""

from collections.abc import Callable

from ciflow.adapters.lists.changed_grid import Amount, ChangedGrid
from ciflow.adapters.lists.psse_text import Statement, take_branch, take_bus

Event = Callable[[ChangedGrid], None]

_OUT = "OPEN", "TRIP", "DISCONNECT", "REMOVE"
_IN = "CLOSE", "ADD", "CONNECT"
_SIGNS = {"INCREASE": 1, "RAISE": 1, "DECREASE": -1, "REDUCE": -1, "LOWER": -1}
_SIGNS |= {"CHANGE": 1, "ALTER": 1, "MODIFY": 1}


def parse_event(statement: Statement) -> Event:
    verb = statement.expect(*_OUT, *_IN, *_SIGNS, "SET", "MOVE")
    if verb in _OUT or verb in _IN:
        event = _switching(statement, verb in _IN)
    else:
        event = _move(statement) if verb == "MOVE" else _change(statement, verb)
    statement.take("DISPATCH")
    statement.finish()
    return event


def parse_share(statement: Statement) -> tuple[str, float]:
    """A line of a DISPATCH block: a bus, and its participation factor."""
    statement.expect("BUS")
    bus, factor = statement.word(), statement.number()
    statement.finish()
    return bus, factor


def _switching(statement: Statement, on: bool) -> Event:
    removable = () if on else ("BUS", "LOAD", "SHUNT", "SWSHUNT")
    kind = statement.expect("BRANCH", "LINE", "THREEWINDING", "UNIT", "MACHINE", *removable)
    if kind in ("BRANCH", "LINE", "THREEWINDING"):
        buses, circuit = take_branch(statement)
        if kind == "THREEWINDING" and len(buses) < 3:
            raise statement.refusal()
        return lambda grid: grid.switch_branch(buses, circuit, on, kind == "THREEWINDING")
    if kind == "BUS":
        bus = statement.word()
        return lambda grid: grid.disconnect_bus(bus)
    id_ = None if statement.peek("FROM", "TO", "AT") else statement.word()
    statement.expect("FROM", "TO", "AT")
    bus = take_bus(statement)
    if kind in removable:
        return lambda grid: grid.remove(kind, bus, id_)
    if id_ is None:
        raise statement.refusal()
    return lambda grid: grid.switch_unit(bus, id_, on)


def _change(statement: Statement, verb: str) -> Event:
    statement.expect("BUS")
    bus, quantity = statement.word(), _quantity(statement)
    statement.expect("TO" if verb == "SET" else "BY")
    amount = Amount(_SIGNS.get(verb, 1) * statement.number(), _unit(statement))
    return lambda grid: grid.change(quantity, bus, amount, is_total=verb == "SET")


def _move(statement: Statement) -> Event:
    amount, quantity = Amount(statement.number(), _unit(statement)), _quantity(statement)
    statement.expect("FROM")
    source = take_bus(statement)
    statement.expect("TO")
    target = take_bus(statement)
    return lambda grid: grid.move(quantity, source, target, amount)


def _quantity(statement: Statement) -> str:
    if part := statement.take("ACTIVE", "REACTIVE"):
        return f"{part} {statement.expect('LOAD')}"
    return statement.expect("LOAD", "GENERATION", "SHUNT")


def _unit(statement: Statement) -> str:
    return statement.expect("MW", "MVAR", "PERCENT", "%").replace("%", "PERCENT")
