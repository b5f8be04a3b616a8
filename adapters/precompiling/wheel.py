"""The program that setup.py runs inside a wheel's files, to put the machine code beside them.

python -m ciflow.adapters.precompiling.wheel 1    # or levels, as x86-64-v3,x86-64-v4
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from ciflow.adapters.precompiling.workers import compile_all
from ciflow.compiled.processors import ARCHITECTURE, LEVELS
from ciflow.compiled.store import IN_WHEEL, ONLY_FOLDER


def _levels(asked: str) -> list[str]:
    levels = list(LEVELS) if asked == "1" else asked.split(",")
    if not LEVELS:
        sys.exit(f"CIFLOW_PRECOMPILE: ciflow knows no processor levels of {ARCHITECTURE}")
    if not set(levels) <= set(LEVELS):
        sys.exit(f"CIFLOW_PRECOMPILE must be 1, or some of {','.join(LEVELS)}; not {asked!r}")
    return levels


def add_machine_code(asked: str) -> None:
    """Nothing of it is run, so this machine need not have the levels."""
    levels = _levels(asked)
    target = Path("ciflow", IN_WHEEL)
    target.mkdir()
    for level in levels:
        print(f"compiling for {level}", file=sys.stderr, flush=True)
        with TemporaryDirectory() as folder:
            # For the workers, whose numba reads them as it starts.
            os.environ |= {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": "", ONLY_FOLDER: folder}
            # Not those that only kernels call: their code is inside their callers'.
            for file in compile_all():
                shutil.copy(file, target)


if __name__ == "__main__":
    add_machine_code(sys.argv[1])
