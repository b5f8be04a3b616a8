"""Following a page of the manual as a reader does: its Python, its commands, and their output.

python -m tests.manual    # writes today's output and pictures into the guides, and the commands
"""

import contextlib
import io
import logging
import re
import shlex
import shutil
import tempfile
import textwrap
from pathlib import Path

import matplotlib
import pandas as pd
from typer.testing import CliRunner

from ciflow.adapters.cli.app import app

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
GUIDES = [DOCS / "getting-started.md", *sorted((DOCS / "guides").glob("*.md"))]
_BLOCK = re.compile(
    r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def _run(language, code, names):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    result = CliRunner().invoke(app, shlex.split(code)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def _folded(output):
    """Long sentences are broken, as a terminal does."""
    lines = (line.rstrip() for line in output.strip("\n").splitlines())
    return "".join(
        (textwrap.fill(x, 88) if len(x) > 100 and "  " not in x else x) + "\n" for x in lines
    )


def followed(page, folder):
    """The page with the output that its examples give today. Their files are left in `folder`."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    matplotlib.use("Agg")
    names, logger = {}, logging.getLogger("ciflow")
    handlers, level = logger.handlers[:], logger.level

    def with_output(block):
        language, code, _ = block.groups()
        if language == "sh" and not code.startswith("ciflow "):
            return block[0]
        output = _folded(_run(language, code, names))
        return f"```{language}\n{code}```\n" + f"\n```text\n{output}```\n" * bool(output)

    try:
        with (
            contextlib.chdir(folder),
            pd.option_context("display.width", 100, "display.max_columns", 20),
        ):
            return _BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)


def without_times(text):
    return re.sub(r"[\d.]+ m?s\b", "some time", text)


def pictures_of(page):
    return re.findall(r"images/([\w-]+\.png)", page.read_text(encoding="utf-8"))


def command_page():
    def help_of(*command):
        text = CliRunner().invoke(app, [*command, "--help"], prog_name="ciflow").output
        return f"```text\n{text}```\n"

    head = (DOCS / "commands.md").read_text(encoding="utf-8").split("## ciflow\n")[0]
    names = [each.callback.__name__.replace("_", "-") for each in app.registered_commands]
    return (
        head
        + f"## ciflow\n\n{help_of()}"
        + "".join(f"\n## {name}\n\n{help_of(name)}" for name in names)
    )


if __name__ == "__main__":
    for guide in GUIDES:
        with tempfile.TemporaryDirectory() as scratch:
            guide.write_text(followed(guide, Path(scratch)), encoding="utf-8")
            for picture in pictures_of(guide):
                shutil.copy(Path(scratch, picture), DOCS / "images")
    (DOCS / "commands.md").write_text(command_page(), encoding="utf-8")
