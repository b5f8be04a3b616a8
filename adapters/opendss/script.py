"""Running a script. OpenDSS gets only the lines that make the circuit, and never solves it."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from ciflow.adapters.files import read_bytes, read_text
from ciflow.adapters.opendss import language
from ciflow.adapters.opendss.instance import Instance, Rejected, properties_of, reason, vocabulary
from ciflow.adapters.opendss.language import Parameter, in_full, named, parameters
from ciflow.errors import CaseError

_DEEPEST = 50
_VARIABLE = re.compile(r"@\w+")


class Script:
    """`settle` puts the controls where a Solve leaves them, before the script changes more.

    Afterwards `places` has the file and line that made each object, and `timing` the options that
    the script has set for a series.
    """

    def __init__(self, instance: Instance, settle: Callable[["Script"], None]) -> None:
        self.instance, self._settle = instance, settle
        self.places: dict[str, str] = {}
        self.timing: dict[str, str] = {}
        self.has_bases, self.timed_solves = False, 0
        self._variables: dict[str, str] = {}
        self._folder, self._kind, self._place = Path(), "", ""
        self._depth, self._copies, self._is_solved = 0, 0, False

    def run(self, path: Path) -> None:
        text, self._folder = read_text(path), path.parent
        self._depth += 1
        for number, line in language.statements(text):
            self._place = place = f"{path}, line {number}"
            try:
                included = self._run_line(line)
            except Rejected as error:
                raise CaseError(f"{place}: {reason(error)}") from None
            except ValueError as error:
                raise CaseError(f"{place}: {error}") from None
            if included:
                folder, (file, stays) = self._folder, included
                self.run(file)
                self._folder = file.parent if stays else folder
        self._depth -= 1

    def refusal(self, name: str, cause: str) -> CaseError:
        """For an object, as "line.650632"."""
        place = self.places.get(name.lower())
        return CaseError(f"{place}: {name} {cause}" if place else f"{name} {cause}")

    def _run_line(self, line: str) -> tuple[Path, bool] | None:
        """Returns a file to run next, and whether its folder stays the current one."""
        if "\0" in line:
            raise ValueError("this is no text")
        if "@" in line and not line.lower().startswith("var "):
            line = _VARIABLE.sub(
                lambda found: self._variables.get(found[0].lower(), found[0]), line
            )
        if (first := next(parameters(line), None)) is None:
            return None
        rest = line[first.end :]
        if first.name:  # As in Line.650632.length=2
            target, _, name = first.name.rpartition(".")
            rest = f"{name}={first.text}{rest}"
            self._run_command(
                "edit" if target else "~", "", f'"{target}" {rest}' if target else rest
            )
            return None
        command = in_full(first.value.lower(), vocabulary()[0])
        if command in ("redirect", "compile"):
            if self._depth >= _DEEPEST:
                raise ValueError(f"files are included more than {_DEEPEST} deep; is it a circle?")
            return self._find(_first_value(rest), ".dss"), command == "compile"
        self._run_command(command or "", first.value, rest)
        return None

    def _run_command(self, command: str, word: str, rest: str) -> None:
        if command in language.ON_OBJECTS:
            self._on_object(command, rest)
        elif command in ("more", "m", "~"):
            self._edit("~", rest)
        elif command in ("set", "solve"):
            self._set(rest)
            self._is_solved |= command == "solve"
            self.timed_solves += command == "solve" and self.timing.get("mode", "s")[:1] != "s"
        elif command in language.PLAIN_COMMANDS:
            self.instance.Text.Command = f"{command} {rest}"
        elif command in ("clear", "clearall"):
            self.instance.Text.Command = "clear"
            self.places, self.timing, self.timed_solves = {}, {}, 0
            self.has_bases = self._is_solved = False
        elif command == "var":
            self._variables |= {p.name: p.text for p in parameters(rest) if p.name}
        elif command == "cd":
            self._folder = self._find(_first_value(rest))
        elif not command:
            raise ValueError(f"{word[:40]!r} is no command of OpenDSS")
        elif command not in language.IDLE_COMMANDS:
            raise ValueError(
                f"ciflow does not run the command {word}; if it changes the circuit, run it in "
                "OpenDSS and read what `Save circuit` writes"
            )

    def _on_object(self, command: str, rest: str) -> None:
        target = next(parameters(rest), None)
        if target is None:
            raise ValueError(f"{command} names no object")
        kind, dot, name = target.value.lower().partition(".")
        kind, name = (kind, name) if dot else (self._kind, kind)
        self._kind = "vsource" if kind == "circuit" else kind
        if command == "new":
            self.places[f"{kind}.{name}"] = self._place
        if '"' in name:
            raise ValueError(f"the name {name} holds a quotation mark")
        self._edit(f'{command} "{kind}.{name}"', rest[target.end :])

    def _edit(self, head: str, rest: str) -> None:
        if self._kind in language.IDLE_KINDS:
            return
        if head.startswith(("open", "close", "select")):
            pass
        elif self._kind in language.WATCHED_KINDS:
            rest = " ".join(map(self._vetted, named(rest, properties_of(self._kind))))
        elif "file" in rest.lower():
            rest = " ".join(map(self._vetted, parameters(rest)))
        self._change(f"{head} {rest}")

    def _change(self, command: str) -> None:
        if self._is_solved:
            self._is_solved = False
            self._settle_in_place()
        self.instance.Text.Command = command

    def _settle_in_place(self) -> None:
        """A ~ after a Solve goes on with the object before it."""
        active = self.instance.ActiveCircuit.ActiveDSSElement.Name
        self._settle(self)
        if active.lower() in self.places and self._kind not in language.IDLE_KINDS:
            self.instance.Text.Command = f'edit "{active}"'

    def _vetted(self, parameter: Parameter) -> str:
        name, value = parameter.name, parameter.value
        if name in language.LIBRARIES and value.lower() not in ("", "none"):
            raise ValueError(f"{name} loads the library {value}, which ciflow does not run")
        is_saving = name == "action" and self._kind.endswith("shape") and value[:1] not in "nN"
        if is_saving or name in ("debugtrace", "memorymapping"):
            return ""
        if name in language.DATA_FILES:
            return f"{name}={self._copy(name, value)}"
        inner = list(parameters(value)) if "=" in value else []
        if inner and inner[0].name in language.DATA_FILES:
            words = f"{inner[0].name}={self._copy(inner[0].name, inner[0].value)}", *inner[1:]
            return str(parameter._replace(text=f"({' '.join(map(str, words))})"))
        return str(parameter)

    def _copy(self, kind: str, name: str) -> str:
        """OpenDSS reads a data file from its own folder, and text as a clean file."""
        path, self._copies = self._find(name), self._copies + 1
        is_binary = kind in ("sngfile", "dblfile")
        content = read_bytes(path) if is_binary else read_text(path).strip().encode() + b"\n"
        Path(self.instance.DataPath, f"data{self._copies}").write_bytes(content)
        return f"data{self._copies}"

    def _set(self, rest: str) -> None:
        for option in named(rest, vocabulary()[1]):
            if option.name == "cktmodel" and option.value[:1] in "pP":
                raise ValueError(
                    "this is a positive-sequence equivalent, and no feeder with phases"
                )
            if option.name in language.CIRCUIT_OPTIONS:
                self._change(f"set {option}")
                self.has_bases |= option.name == "voltagebases"
            elif option.name in language.TIME_OPTIONS:
                self.timing = {} if option.name == "mode" else self.timing
                self.timing["stepsize" if option.name == "h" else option.name] = (
                    option.value.lower()
                )
            elif option.name in ("object", "element"):
                self._on_object("select", option.text)
            elif option.name in ("class", "type"):
                self._kind = option.value.lower()
            elif option.name == "datapath":
                self._folder = self._find(option.value, stand_in=self._folder)

    def _find(self, name: str, suffix: str = "", stand_in: Path | None = None) -> Path:
        """As Windows would: with either slash, and in any case."""
        for attempt in (name, name + suffix):
            path = Path("/") if attempt.startswith("/") else self._folder
            parts = (
                Path(attempt).parts if os.name == "nt" else attempt.replace("\\", "/").split("/")
            )
            for part in parts:
                alike = path.iterdir() if path.is_dir() and not (path / part).exists() else ()
                path = next((p for p in alike if p.name.lower() == part.lower()), path / part)
            if path.exists():
                return path
        if stand_in is None:
            raise ValueError(f"there is no {name} in {self._folder.absolute()}")
        return stand_in


def _first_value(text: str) -> str:
    for parameter in parameters(text):
        return parameter.value
    raise ValueError("the name of the file is missing")
