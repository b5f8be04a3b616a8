"""Each guide prints what its page shows, and draws its pictures. The reference lacks no name."""

import inspect
import re

import pytest

import ciflow
from ciflow.validation.bench.suites import SUITES
from tests.manual import DOCS, GUIDES, command_page, followed, pictures_of, without_times

RENEW = "if the change is meant, run python -m tests.manual"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ciflow.CaseWarning")
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_a_guide_gives_the_output_and_the_pictures_that_it_shows(page, tmp_path):
    shown = page.read_text(encoding="utf-8")
    assert without_times(followed(page, tmp_path)) == without_times(shown), RENEW
    assert pictures_of(page)
    assert all((tmp_path / name).stat().st_size > 5000 for name in pictures_of(page))


def test_the_page_of_commands_has_every_command_and_option():
    """The layout of the help differs between releases of typer, so only its names are compared."""
    shown, names = (DOCS / "commands.md").read_text(encoding="utf-8"), r"^## .*|(?<= )--[\w-]+(?= )"
    today = command_page()
    assert set(re.findall(names, shown, re.MULTILINE)) == set(
        re.findall(names, today, re.MULTILINE)
    ), RENEW
    assert set(SUITES) <= set(re.findall(r"\w+", today.split("## bench")[1]))


@pytest.mark.parametrize("name", ciflow.__all__)
def test_a_public_name_is_in_the_reference_and_says_what_it_returns(name):
    assert re.search(
        rf":: ciflow\.{name}$", (DOCS / "api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    own = getattr(ciflow, name)
    if inspect.isfunction(own):
        assert re.search(r"\b(pu|MW|per unit|unit)\b|_pu", own.__doc__.split("Returns:")[1])
