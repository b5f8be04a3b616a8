"""Properties that EPRI's OpenDSS takes, or once took, in the words of dss-python."""

from ciflow.adapters.opendss.language import Parameter

_RENAMED = {
    ("pvsystem", "kvarlimit"): "kvarmax",
    ("pvsystem", "pctpmpp"): "%pmpp",
    ("invcontrol", "vv_refreactivepower"): "refreactivepower",
}
_FUSE_PHASES = 6


def translated(kind: str, parameter: Parameter) -> tuple[Parameter, str]:
    """With what users are to be told of it, if anything."""
    name = parameter.name
    if new := _RENAMED.get((kind, name)):
        return parameter._replace(name=new), f"{name} is an old property, and is read as {new}"
    if name == "recloseintervals" and kind == "recloser" and parameter.value.lower() == "none":
        return parameter._replace(text="[]"), "recloseintervals=none is read as an empty list"
    if name == "action" and kind == "fuse":  # dss-python would write past the end of its states.
        state = {"o": "open", "c": "closed"}.get(parameter.value[:1].lower())
        if state is None:
            raise ValueError(f"action={parameter.text[:40]} must be open or close")
        return parameter._replace(name="state", text=f"[{f'{state} ' * _FUSE_PHASES}]"), ""
    return parameter, ""
