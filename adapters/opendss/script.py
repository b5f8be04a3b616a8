"""Running a script. OpenDSS gets only the lines that make the circuit, and never solves it."""

import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ciflow.adapters.files import read_text
from ciflow.adapters.opendss import language
from ciflow.adapters.opendss.coordinates import CoordinateFile
from ciflow.adapters.opendss.dialect import translated
from ciflow.adapters.opendss.history import History
from ciflow.adapters.opendss.instance import (
    Instance,
    Rejected,
    is_duplicate,
    number_in,
    properties_of,
    reason,
    vocabulary,
)
from ciflow.adapters.opendss.language import Parameter, in_full, named, parameters
from ciflow.adapters.opendss.meters import refuse_meter_actions
from ciflow.adapters.opendss.paths import find
from ciflow.adapters.opendss.serving import note_place
from ciflow.adapters.opendss.timing import TIMED_MODES, set_mode, steps_in
from ciflow.adapters.opendss.vetting import Vetter
from ciflow.errors import CaseError

_DEEPEST, _LONGEST_VALUE = 50, 10_000_000
# Files that are run once more may have so many lines together, where opening one counts as some.
_MOST_REPEATS, _LINES_TO_OPEN = 200_000, 20
_VARIABLE = re.compile(r"@\w+")
_HOLDING_PF_OR_KVAR = "load", "pvsystem", "storage"


class Solve(NamedTuple):
    """One or more in a row. They take `steps` in time, of which the `last` has so many."""

    place: str
    steps: int = 0
    last: int = 0


class Script:
    """`follow` leaves the circuit as a Solve would, before the script changes more.

    The script's last Solve, if nothing follows it, is left to the caller.
    """

    def __init__(self, instance: Instance, follow: Callable[["Script", Solve], None]) -> None:
        self.instance, self.history, self._follow = instance, History(), follow
        self._vetter, self._variables = Vetter(instance), dict[str, str]()
        self._folder, self._kind, self._place = Path(), "", ""
        self._targets: list[str] = []  # The objects that a ~ goes on with.
        self._seen: set[Path] = set()
        self._repeats, self._waiting = 0, list[Solve]()

    def run(self, path: Path) -> None:
        self._run_file(path, depth=1)
        note_place(f"{path}, after its last line")
        for solve in self._waiting:
            if solve.steps > solve.last:
                self._follow(self, solve._replace(steps=solve.steps - solve.last))

    def _run_file(self, path: Path, depth: int) -> None:
        text, self._folder = read_text(path), path.parent
        if (real := path.resolve()) in self._seen:
            self._repeats += _LINES_TO_OPEN + max(text.count("\n"), len(text) // 100)
        self._seen.add(real)
        for number, line in language.statements(text):
            self._place = place = f"{path}, line {number}"
            note_place(place)
            try:
                if included := self._run_line(line):
                    self._check_inclusion(depth)
            except Rejected as error:
                raise CaseError(f"{place}: {reason(error)}") from None
            except ValueError as error:
                raise CaseError(f"{place}: {error}") from None
            if included:
                folder, (file, stays) = self._folder, included
                self._run_file(file, depth + 1)
                self._folder = file.parent if stays else folder

    def _check_inclusion(self, depth: int) -> None:
        if depth >= _DEEPEST:
            raise ValueError(f"files are included more than {_DEEPEST} deep; is it a circle?")
        if self._repeats > _MOST_REPEATS:
            raise ValueError(f"files are run again and again, for over {_MOST_REPEATS:,} lines")

    def _run_line(self, line: str) -> tuple[Path, bool] | None:
        """Returns a file to run next, and whether its folder stays the current one."""
        if "\0" in line:
            raise ValueError("this is no text")
        if (first := next(parameters(line), None)) is None:
            return None
        if "@" in line and (first.name or first.value.lower() != "var"):
            line = self._filled(line)
            first = next(parameters(line), first)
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
            return find(self._folder, _first_value(rest), ".dss"), command == "compile"
        self._run_command(command or "", first.value, rest)
        return None

    def _filled(self, text: str, is_inner: bool = False) -> str:
        """A variable in the value of another gives its own without the quotes."""
        size = len(text)

        def value(found: re.Match[str]) -> str:
            nonlocal size
            own = self._variables.get(found[0].lower(), found[0])
            if (size := size + len(own)) > len(text) + _LONGEST_VALUE:
                raise ValueError(f"its variables stand for over {_LONGEST_VALUE:,} characters")
            return Parameter("", own).value if is_inner and found[0] != text else own

        return _VARIABLE.sub(value, text)

    def _run_command(self, command: str, word: str, rest: str) -> None:
        if command in language.ON_OBJECTS:
            self._on_object(command, rest)
        elif command in ("more", "m", "~"):
            self._edit("~", rest)
        elif command == "set":
            self._set(rest)
        elif command == "solve":
            self._set(rest)
            self._note_solve()
        elif command == "reset":
            if rest.strip()[:1].lower() in ("", "c", "f", "!", "/") and self.instance.NumCircuits:
                self._change(f"reset {rest}")
        elif command in language.PLAIN_COMMANDS:
            self.instance.Text.Command = f"{command} {rest}"
        elif command in ("clear", "clearall"):
            self.instance.Text.Command = "clear"
            self.history, self._waiting = History(), []
        elif command == "var":
            for each in (each for each in parameters(rest) if each.name):
                self._variables[each.name] = self._filled(each.text, is_inner=True)
        elif command == "cd":
            self._folder = find(self._folder, _first_value(rest))
        elif command in ("buscoords", "latlongcoords"):
            self.history.coordinates += [
                CoordinateFile(
                    folder=self._folder.absolute(),
                    name=file.value,
                    is_latitude_first=command != "buscoords",
                )
                for file in islice(parameters(rest), 1)
            ]
        elif not command:
            raise ValueError(f"{word[:40]!r} is no command of OpenDSS")
        elif command not in language.IDLE_COMMANDS:
            raise ValueError(
                f"ciflow does not run the command {word}; if it changes the circuit, run it in "
                "OpenDSS and read what `Save circuit` writes"
            )

    def _note_solve(self) -> None:
        if not self.instance.NumCircuits:
            return
        steps = steps_in(self.instance) if self.history.mode in TIMED_MODES else 0
        before = sum(solve.steps for solve in self._waiting)
        self._waiting = [Solve(place=self._place, steps=before + steps, last=steps)]
        self.history.timed_solves += steps > 0

    def _on_object(self, command: str, rest: str) -> None:
        target = next(parameters(rest), None)
        if target is None:
            raise ValueError(f"{command} names no object")
        kind, dot, name = target.value.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, kind)
        if '"' in name:
            raise ValueError(f"the name {name} holds a quotation mark")
        if kind not in language.IDLE_KINDS:
            self._catch_up()
        self._kind, self._targets = "vsource" if kind == "circuit" else kind, []
        if command != "batchedit":
            self._targets = [f"{kind}.{name.lower()}"]
        elif kind in _HOLDING_PF_OR_KVAR:
            self._targets = self.history.matching(kind, name)
        if command == "new":
            self.history.places[self._targets[0]] = self._place
        try:
            self._edit(f'{command} "{kind}.{name}"', rest[target.end :])
        except Rejected as error:
            if kind == "circuit" or not is_duplicate(error):
                raise
            self._edit(f'edit "{kind}.{name}"', rest[target.end :])
            cause = f"{self._targets[0]} is defined again; as in OpenDSS, that edits it"
            self._caution_once("an element is defined again", cause)

    def _caution_once(self, topic: str, cause: str) -> None:
        """A large feeder may have the same on thousands of lines."""
        if topic not in self.history.topics:
            self.history.topics.add(topic)
            self.history.cautions.append(f"{self._place}: {cause} (only the first is named)")

    def _edit(self, head: str, rest: str) -> None:
        if self._kind in language.IDLE_KINDS:
            refuse_meter_actions(self._kind, rest)
            return
        self._catch_up()
        if not head.startswith(("open", "close", "select")):
            stated = list(named(rest, properties_of(self._kind)))
            given = [self._translated(each) for each in stated]
            vetted = [self._vetter.vetted(self._kind, each, self._folder) for each in given]
            self._vetter.count_points(self._kind, self._targets, given)
            if vetted != stated:
                rest = " ".join(str(each) for each in vetted if each)
            self._note_properties(given)
        self.instance.Text.Command = f"{head} {rest}"

    def _translated(self, parameter: Parameter) -> Parameter:
        found, cause = translated(self._kind, parameter)
        if cause:
            self._caution_once(cause, cause)
        return found

    def _note_properties(self, given: list[Parameter]) -> None:
        reactive, kind = self.history.reactive, self._kind
        self.history.touched.update((kind, each.name) for each in given)
        for each in given if kind in _HOLDING_PF_OR_KVAR else ():
            if each.name in ("pf", "kvar"):
                kvar = number_in(self.instance, each.text) if each.name == "kvar" else None
                reactive.update(dict.fromkeys(self._targets, kvar))
            elif each.name == "like" and (other := f"{kind}.{each.value.lower()}") in reactive:
                reactive.update(dict.fromkeys(self._targets, reactive[other]))

    def _change(self, command: str) -> None:
        self._catch_up()
        self.instance.Text.Command = command

    def _catch_up(self) -> None:
        """A ~ after a Solve goes on with the object before it."""
        while self._waiting:
            active = self.instance.ActiveCircuit.ActiveDSSElement.Name
            self._follow(self, self._waiting.pop())
            if active.lower() in self.history.places and self._kind not in language.IDLE_KINDS:
                self.instance.Text.Command = f'edit "{active}"'

    def _set(self, rest: str) -> None:
        for option in named(rest, known := vocabulary()[1]):
            name, value = option.name, option.value
            if name not in known:
                raise ValueError(f"{name or option.text} is no option of Set")
            if name in language.CIRCUIT_OPTIONS:
                self._change(f"set {option}")
                self.history.has_bases |= name == "voltagebases"
                self.history.is_time_driven &= name != "controlmode"
            elif name in language.OWN_OPTIONS:
                self._set_own(option)
            elif name in language.UNFOLLOWED_OPTIONS and value[:1].lower() not in ("n", "f"):
                effect = language.UNFOLLOWED_OPTIONS[name]
                self.history.cautions.append(f"{self._place}: {name} is not followed; {effect}")

    def _set_own(self, option: Parameter) -> None:
        name, value, has_circuit = option.name, option.value.lower(), self.instance.NumCircuits
        if name == "cktmodel" and value[:1] == "p":
            raise ValueError("this is a positive-sequence equivalent, and no feeder with phases")
        if name == "mode" and has_circuit:
            self._catch_up()
            set_mode(self.instance, self.history, value)
        elif name == "number" and has_circuit:
            self.instance.Text.Command = f"set {option}"
        elif name in ("object", "element"):
            self._on_object("select", option.text)
        elif name in ("class", "type"):
            self._kind = value
        elif name == "datapath":
            self._folder = find(self._folder, option.value, stand_in=self._folder)


def _first_value(text: str) -> str:
    for parameter in parameters(text):
        return parameter.value
    raise ValueError("the name of the file is missing")
