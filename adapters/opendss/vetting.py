"""The properties that a script sets, before OpenDSS gets them.

None may load a library, write a file or ask for more memory than there is.
"""

from pathlib import Path

from ciflow.adapters.files import read_bytes, read_text
from ciflow.adapters.opendss import language
from ciflow.adapters.opendss.instance import Instance, number_in
from ciflow.adapters.opendss.language import Parameter, parameters
from ciflow.adapters.opendss.paths import find

# OpenDSS makes room for so many at once, and ends the process if it gets none.
_MOST = dict.fromkeys(("phases", "nphases", "nconds"), 100) | {
    "windings": 20,
    **dict.fromkeys(("numsteps", "numharm", "shots", "seasons", "nvariables"), 10_000),
    **dict.fromkeys(("avgwindowlen", "dynreacavgwindowlen"), 1_000_000),
    "npts": 40_000_000,
}
_AT_LEAST_ONE = "phases", "nphases", "nconds", "windings", "numsteps"
_MOST_POINTS = 400_000_000  # Of all shapes and curves together.
_MOST_OF_A_CURVE = 100_000


class Vetter:
    def __init__(self, instance: Instance) -> None:
        self._instance, self._copies, self._points = instance, 0, 0.0
        self._points_of: dict[str, float] = {}

    def vetted(self, kind: str, parameter: Parameter, folder: Path) -> Parameter | None:
        """None if it is to be left out."""
        name = parameter.name
        if name in _MOST:
            self._check_count(name, parameter.text)
        elif name in language.LIBRARIES and parameter.value.lower() not in ("", "none"):
            raise ValueError(
                f"{name} loads the library {parameter.value}, which ciflow does not run"
            )
        elif (kind, name) == ("pvsystem", "model") and self._is_unknown_model(parameter):
            return parameter._replace(text="1")
        elif name in ("debugtrace", "memorymapping"):
            return None
        elif name == "action" and kind.endswith("shape"):
            return parameter if parameter.value[:1] in "nN" else None  # The others save it.
        elif name in language.DATA_FILES:
            return self._copied(parameter, folder)
        elif "=" in parameter.text:
            first, *others = [*parameters(parameter.value)] or [parameter]
            if first.name in language.DATA_FILES:
                words = self._copied(first, folder), *others
                return parameter._replace(text=f"({' '.join(map(str, words))})")
        return parameter

    def _is_unknown_model(self, parameter: Parameter) -> bool:
        """Of a PV system. EPRI's OpenDSS solves it as model 1, and dss-python rejects it."""
        return number_in(self._instance, parameter.text) > 3

    def _check_count(self, name: str, text: str) -> None:
        is_window = name.endswith("windowlen")
        count = number_in(self._instance, text.rstrip("smhSMH") if is_window else text)
        count *= {"m": 60, "h": 3600}.get(text[-1].lower(), 1) if is_window else 1
        least = int(name in _AT_LEAST_ONE)
        if count < least or count > _MOST[name]:
            raise ValueError(f"{name}={text[:40]} must be from {least} to {_MOST[name]:,}")

    def count_points(self, kind: str, targets: list[str], given: list[Parameter]) -> None:
        """Those that the `targets` state, or copy from another."""
        if not kind.endswith(("shape", "curve")):
            return
        for each in (each for each in given if each.name in ("npts", "like")):
            if each.name == "like":
                count = self._points_of.get(f"{kind}.{each.value.lower()}", 0.0)
            else:
                count = number_in(self._instance, each.text)
            if kind.endswith("curve") and count > _MOST_OF_A_CURVE:
                raise ValueError(f"npts={each.text[:40]} must be from 0 to {_MOST_OF_A_CURVE:,}")
            self._points_of.update(dict.fromkeys(targets, count))
            self._points += count
        if self._points > _MOST_POINTS:
            raise ValueError(f"the shapes and curves have more than {_MOST_POINTS:,} points")

    def _copied(self, parameter: Parameter, folder: Path) -> Parameter:
        """OpenDSS reads a data file from its own folder, and text as a clean file."""
        path, self._copies = find(folder, parameter.value), self._copies + 1
        is_binary = parameter.name in ("sngfile", "dblfile")
        content = read_bytes(path) if is_binary else read_text(path).strip().encode() + b"\n"
        Path(self._instance.DataPath, f"data{self._copies}").write_bytes(content)
        return parameter._replace(text=f"data{self._copies}")
