"""With CIFLOW_PRECOMPILE set, the wheel carries its machine code. All else is in pyproject.toml."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py

LEVELS = os.environ.get("CIFLOW_PRECOMPILE", "")


class BuildWithMachineCode(build_py):
    def run(self) -> None:
        if self.editable_mode:
            sys.exit(
                "CIFLOW_PRECOMPILE is for wheels: unset it, and run `ciflow compile` afterwards"
            )
        shutil.rmtree(Path(self.build_lib, "ciflow"), ignore_errors=True)  # Of an earlier build.
        super().run()
        command = [sys.executable, "-B", "-m", "ciflow.adapters.precompiling.wheel", LEVELS]
        if status := subprocess.run(command, cwd=self.build_lib, check=False).returncode:
            sys.exit(status)


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        """Tags the wheel with this Python and platform."""
        return True


if LEVELS in ("", "0"):
    setup()
else:
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    setup(
        setup_requires=project["dependencies"],
        cmdclass={"build_py": BuildWithMachineCode},
        distclass=PlatformDistribution,
    )
