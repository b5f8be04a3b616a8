"""The words of OpenDSS's scripts, and what ciflow does with each."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that OpenDSS runs as they stand. All others that make the circuit are read first.
PLAIN_COMMANDS = _words("calcvoltagebases setkvbase makebuslist reprocessbuses setloadandgenkv")
ON_OBJECTS = _words("new edit select batchedit enable disable open close")
# Commands that only report, draw or save, or serve those that do.
IDLE_COMMANDS = _words(
    """save show plot dump help ? panel sample about buildy get init export fileedit voltages
    currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses formedit totals
    classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames interpolate
    alignfile top rotate vdiff summary di_plot comparecases yearlycurves visualize closedi
    _showcontrolqueue addbusmarker uuids cvrtloadshapes nodediff setbusxy pstcalc
    variable clearbusmarkers relcalc cleanup nodelist calcincmatrix calcincmatrix_o refine_buslevels
    calclaplacian exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers
    giscoords comhelp wait quit"""
)
IDLE_KINDS = _words("monitor energymeter sensor")
# The options of Set that bear on a power flow. OpenDSS gets these, and keeps their values.
CIRCUIT_OPTIONS = _words(
    """year frequency loadmodel loadmult normvminpu normvmaxpu %growth allowduplicates voltagebases
    controlmode genmult allocationfactors basefrequency %normal cfactors
    defaultbasefrequency earthmodel longlinecorrection pricesignal stepsize h hour sec time
    defaultdaily defaultyearly pricecurve"""
)
# Those that ciflow follows itself.
OWN_OPTIONS = _words("mode number object element class type datapath cktmodel")
UNFOLLOWED_OPTIONS = {
    "seasonrating": "the loadings are of normamps, in any season",
    "circuit": "the script goes on with the same circuit",
    "activeactor": "the script goes on with the same circuit",
}
LIBRARIES = _words("usermodel shaftmodel dynadll")
DATA_FILES = _words("file csvfile pqcsvfile sngfile dblfile")

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_PARAMETER = re.compile(rf"[\s,]*(?:({_VALUE})\s*=\s*)?({_VALUE})")
_BLANKS = " \t\r\0"  # Some editors leave a NUL at the end of a line.
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    """`name` is in lower case, or empty. `text` is the value with its quotes, and ends at `end`."""

    name: str
    text: str
    end: int = 0

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.text[0])
        return self.text[1:].removesuffix(closing) if closing else self.text

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def parameters(line: str) -> Iterator[Parameter]:
    """Up to a comment."""
    at = 0
    while match := _PARAMETER.match(line, at):
        name, at = match[1] and Parameter("", match[1]).value.lower(), match.end()
        yield Parameter(name=name or "", text=match[2], end=at)


@lru_cache(4096)
def in_full(word: str, known: tuple[str, ...]) -> str | None:
    """An abbreviation stands for the first word that starts with it."""
    return word if word in known else next((k for k in known if k.startswith(word)), None)


def named(line: str, known: tuple[str, ...]) -> Iterator[Parameter]:
    """With the known names in full. A value without one is for the name after the last."""
    name = None
    for parameter in parameters(line):
        if parameter.name:
            name = in_full(parameter.name, known)
        else:
            at = known.index(name) + 1 if name else 0
            name = known[at] if at < len(known) else None
        yield Parameter(name=name or parameter.name, text=parameter.text, end=parameter.end)


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, with their numbers."""
    is_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(_BLANKS).strip().replace("\u00a0", " ")
        is_comment |= line.startswith("/*")
        if not is_comment:
            yield number, "~ " + line[1:] if line.startswith("~") else line
        is_comment &= "*/" not in line
