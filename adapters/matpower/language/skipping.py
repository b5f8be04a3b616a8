"""Passing over a statement that the parser does not know, and noting what it can assign."""

from itertools import pairwise

from ciflow.adapters.matpower.language.scanner import END_OF_FILE, Scanner

SEPARATORS = ";", ",", "\n"
# These run text as code, and so can assign anything.
RUNS_TEXT = frozenset({"eval", "evalc", "evalin", "assignin", "feval", "builtin", "str2func"})
# As statements of their own, these change or end what the file does.
_ACTING = frozenset({"load", "run", "source", "error", "exit", "quit", "global", "persistent"})
# A bare name may be a script, which can assign anything. These are not.
_HARMLESS = frozenset({"clc", "close", "format", "tic", "toc", "warning", "more", "disp", "pkg"})
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def skip(scanner: Scanner) -> list[str] | None:
    """Move to the statement's end, and return its tokens; None if that end is in doubt."""
    tokens, closers = list[str](), list[str]()
    while closers or scanner.token not in (*SEPARATORS, END_OF_FILE):
        token = scanner.token
        is_open_quote = token == '"' or (token == "'" and (scanner.spaced or not tokens))
        if token == END_OF_FILE or token in RUNS_TEXT or is_open_quote:
            return None
        if token in _CLOSERS:
            closers.append(_CLOSERS[token])
        elif token in _CLOSERS.values() and (not closers or closers.pop() != token):
            return None
        # A bracket that was left open has run on into the next statement.
        if token == "=" and closers and closers[-1] != ")":
            return None
        tokens.append(scanner.advance())
    return tokens


def assigned(tokens: list[str], variables: set[str]) -> list[list[str]] | None:
    """The targets of a statement with these tokens; None if it may do anything at all."""
    if "=" in tokens:
        return _targets(tokens[: tokens.index("=")]) if tokens.count("=") == 1 else None
    first = tokens[0] if tokens else ""
    if first in ("clear", "clearvars"):
        names = tokens[1:] if all(t.isidentifier() and t != "all" for t in tokens[1:]) else []
        return [[name] for name in names] or [[]]
    if first in ("break", "continue") or first in _HARMLESS:
        return []
    is_octaves_step = any(a == b and a in "+-" for a, b in pairwise(tokens))
    if first in _ACTING or is_octaves_step:
        return None
    is_call = tokens[1:2] == ["("] and tokens[2:3] != [")"]
    return [] if not first.isidentifier() or first in variables or is_call else None


def _targets(tokens: list[str]) -> list[list[str]] | None:
    """Each name outside subscripts, with the fields that follow it directly."""
    is_list = tokens[:1] == ["["]
    targets: list[list[str]] = []
    depth, is_whole, previous = 0, False, ""
    for token in tokens[is_list:]:
        if depth == 0 and token.isidentifier():
            if previous != ".":
                targets.append([token])
                is_whole = True
            elif is_whole:
                targets[-1].append(token)
        is_whole &= token not in _CLOSERS
        depth += (token in _CLOSERS) - (token in _CLOSERS.values())
        previous = token
    return targets if is_list or (len(targets) == 1 and tokens[0].isidentifier()) else None
