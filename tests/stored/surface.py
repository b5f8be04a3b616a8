"""The public surface as lines of text, a line for each thing that a program can rely on."""

import inspect

import typer

import ciflow
from ciflow.adapters.cli.app import app


def _parameters(name, function):
    """A positional parameter's place counts; that of a keyword does not."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind is p.VAR_KEYWORD:
            typed_dict = getattr(p.annotation, "__args__", [None])[0]
            yield from (f"{name}(*, {key})" for key in getattr(typed_dict, "__annotations__", ()))
        else:
            default = "" if p.default is p.empty else f"={p.default!r}"
            yield f"{name}({'*' if p.kind is p.KEYWORD_ONLY else place}, {p.name}{default})"


def _members(name, kind):
    # Users get these from a call. They make none themselves.
    if name not in (
        "Network",
        "Result",
        "BatchResult",
        "SecurityReport",
        "CaseError",
        "CaseWarning",
    ):
        yield from _parameters(name, kind)
    bases = (base for base in kind.__mro__[:-1] if base.__module__ == "builtins")
    yield from (f"{name} is a {base.__name__}" for base in bases)
    if kind.__module__.startswith("ciflow.controls"):
        yield f"{name} is pickled from {kind.__module__}"
    elif name != "Network":
        for member, value in vars(kind).items():
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isfunction(value):
                    yield from _parameters(f"{name}.{member}", value)


def _command_line():
    main = typer.main.get_command(app)
    for name, command in {"": main, **main.commands}.items():
        yield f"$ ciflow {name}".strip()
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            flags = [f"<{arguments.index(p)}>"] if p in arguments else p.opts
            default = "required" if p.required else repr(p.default)
            yield from (f"$ ciflow {name} {flag} {default}" for flag in flags)


def surface():
    for name in ciflow.__all__:
        value = getattr(ciflow, name)
        yield name
        yield from (_members if inspect.isclass(value) else _parameters)(name, value)
    result = ciflow.solve("case9")
    batch = ciflow.solve_contingencies("case9", branches=[1])
    for value in (result, batch):
        yield from (f"{type(value).__name__}.{key}" for key in vars(value) if key[0] != "_")
    yield from _command_line()
