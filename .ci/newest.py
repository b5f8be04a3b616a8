"""Prints the path of the newest Python on the PATH, or among pyenv's."""

import os
import subprocess
import sys
from pathlib import Path

ASK = "import ensurepip, sys; print(sys.version_info.minor)"


def minor_version(path: Path) -> int:
    """0 for one that cannot make a virtual environment, such as a shim without its Python."""
    answer = subprocess.run([path, "-c", ASK], capture_output=True, text=True)
    return 0 if answer.returncode else int(answer.stdout)


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
print(max([Path(sys.executable), *found], key=minor_version))
