"""Reads MATPOWER case files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ciflow.adapters.files import read_bytes, read_text
from ciflow.adapters.matpower.fields import REQUIRED_FIELDS, FieldError, build_case, find_case
from ciflow.adapters.matpower.language.interpreter import Interpreter
from ciflow.adapters.matpower.language.statements import parse
from ciflow.adapters.matpower.language.syntax import SourceError
from ciflow.adapters.matpower.mat.decoder import read_variables
from ciflow.adapters.matpower.values import Value
from ciflow.errors import CaseError

_VERSION_1_OUTPUTS = (*REQUIRED_FIELDS, "areas", "gencost")


def read_case(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a `.m` or `.mat` case file to a PYPOWER dict of version 2.

    `bus`, `gen` and `branch` are float arrays of at least 13, 21 and 13 columns. Other fields
    are kept. Raises `CaseError`, naming the file and the line, if the file cannot be read;
    whether the data makes electrical sense is not checked here.
    """
    if case_format(path) == ".m":
        return _read_script(os.fspath(path), read_text(path))
    content = read_bytes(path)
    try:
        return build_case(find_case(read_variables(content)))
    except CaseError as error:
        raise CaseError(f"{os.fspath(path)}: {error}") from None


def case_format(path: str | os.PathLike[str]) -> str:
    """Return ".m" or ".mat", whichever the path ends with in upper or lower case."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".m", ".mat"):
        raise CaseError(f"{os.fspath(path)}: the name of a MATPOWER case must end in .m or .mat")
    return suffix


def _read_script(name: str, text: str) -> dict[str, Any]:
    interpreter = Interpreter()
    position: int | None = None
    try:
        program = parse(text)
        interpreter.run(program.body)
        return build_case(_returned_fields(program.outputs, interpreter.variables))
    except SourceError as error:
        position, cause = error.position, str(error)
    except FieldError as error:
        position, cause = interpreter.positions.get(error.field), str(error)
    except CaseError as error:
        cause = str(error)
    if position is None:
        raise CaseError(f"{name}: {cause}")
    line = text.count("\n", 0, position) + 1
    raise CaseError(f"{name}, line {line}: {cause}")


def _returned_fields(outputs: list[str], variables: dict[str, Value]) -> Mapping[str, Value]:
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
