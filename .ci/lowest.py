"""Prints a pin for the lowest version of each dependency that users can install."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["dask"], *extras["opendss"]):
    print(requirement.split(",")[0].replace(">=", "=="))
