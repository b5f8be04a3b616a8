"""Reads MATPOWER case files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ciflow.adapters.files import read_bytes, read_text
from ciflow.adapters.matpower.fields import (
    REQUIRED_FIELDS,
    FieldError,
    build_case,
    find_case,
    short_tables,
)
from ciflow.adapters.matpower.language.interpreter import Interpreter, known
from ciflow.adapters.matpower.language.statements import parse
from ciflow.adapters.matpower.language.syntax import SourceError
from ciflow.adapters.matpower.mat.decoder import read_variables
from ciflow.adapters.matpower.values import Unknown, Value
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing

_VERSION_1_OUTPUTS = (*REQUIRED_FIELDS, "areas", "gencost")


def read_case(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a `.m` or `.mat` case file. Whether its data makes electrical sense is not checked here.

    Returns:
        A PYPOWER dict of version 2, in the file's own units: MW, Mvar, pu and degrees. `bus`, `gen`
        and `branch` are float arrays of at least 13, 21 and 13 columns. Other fields are kept.

    Raises:
        CaseError: the file cannot be read. The message has the file and the line.
    """
    if case_format(path) == ".m":
        return _read_script(os.fspath(path), read_text(path))
    content = read_bytes(path)
    try:
        case = build_case(fields := find_case(read_variables(content)))
    except CaseError as error:
        raise CaseError(f"{os.fspath(path)}: {error}") from None
    for remark in short_tables(fields):
        warn(f"{os.fspath(path)}: {remark}")
    return case


def case_format(path: str | os.PathLike[str]) -> str:
    """Return ".m" or ".mat", whichever the path ends with in upper or lower case."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".m", ".mat"):
        raise CaseError(f"{os.fspath(path)}: the name of a MATPOWER case must end in .m or .mat")
    return suffix


def _read_script(name: str, text: str) -> dict[str, Any]:
    def place(position: int | None) -> str:
        return name if position is None else f"{name}, line {text.count(chr(10), 0, position) + 1}"

    try:
        program = parse(text)
        interpreter = Interpreter(program.local_functions)
        interpreter.run(program.body)
        returned = _returned_fields(program.outputs, interpreter.variables)
        unknown = [field for field, value in returned.items() if isinstance(value, Unknown)]
        for field in ("version", *REQUIRED_FIELDS):
            known(returned.get(field, ""))
        fields = {field: value for field, value in returned.items() if field not in unknown}
        case = build_case(fields)
    except SourceError as error:
        raise CaseError(f"{place(error.position)}: {error}") from None
    except FieldError as error:
        raise CaseError(f"{place(interpreter.positions.get(error.field))}: {error}") from None
    except CaseError as error:
        raise CaseError(f"{name}: {error}") from None
    for remark in short_tables(fields):
        warn(f"{name}: {remark}")
    if skipped := list(interpreter.skipped):
        causes = (f"{place(s.position)}: {s.cause.split(': remove')[0]}" for s in skipped)
        lost = f" Left out: {', '.join(unknown)}." if unknown else ""
        warn(f"{listing(causes, len(skipped), 3)}. The power flow does not depend on that.{lost}")
    return case


def _returned_fields(outputs: list[str], variables: dict[str, Value]) -> Mapping[str, Value]:
    known(variables.get(outputs[0] if outputs else "mpc", ""))
    if not outputs:
        return find_case(variables)
    if len(outputs) == 1:
        struct = variables.get(outputs[0])
        if not isinstance(struct, dict):
            raise CaseError(f"the function returns '{outputs[0]}', but sets no struct of that name")
        return struct
    fields = outputs if set(REQUIRED_FIELDS) <= set(outputs) else _VERSION_1_OUTPUTS
    return {
        field: variables[output]
        for field, output in zip(fields, outputs, strict=False)
        if output in variables
    }
