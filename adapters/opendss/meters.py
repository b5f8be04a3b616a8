"""Meters are passed over, but two of their actions change the circuit."""

from ciflow.adapters.opendss.instance import properties_of
from ciflow.adapters.opendss.language import named

# OpenDSS goes by the first letter. The others clear, take or save a reading.
_CHANGES = {"a": "allocates the loads", "r": "reduces the circuit"}


def refuse_meter_actions(kind: str, line: str) -> None:
    """`line` has the properties that are set on an object of this kind."""
    for each in named(line, properties_of(kind)) if kind == "energymeter" else ():
        if each.name == "action" and (change := _CHANGES.get(each.value[:1].lower())):
            raise ValueError(
                f"an energymeter's {each} {change}, which ciflow does not; run it in OpenDSS and "
                "read what `Save circuit` writes"
            )
