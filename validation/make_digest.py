"""Makes the digest anew by running MATPOWER in Octave: python -m ciflow.validation.make_digest"""

import os
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np
import typer
from scipy.io import loadmat

from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import matpower_cases
from ciflow.adapters.cli.common import reporting, say
from ciflow.adapters.files import atomic_path
from ciflow.errors import CaseError
from ciflow.validation.checks import digest
from ciflow.validation.checks.answers import case_answer

# Rounding keeps a few cases from the first tolerance. The legacy core runs because, on eight
# cases, MP-Core 8.1 reports reactive outputs that do not balance their buses.
_SCRIPT = """
warning('off', 'all');
for folder = {'lib', 'data', 'mips/lib', 'mp-opt-model/lib', 'mptest/lib'}
  addpath(fullfile(getenv('MATPOWER_ROOT'), folder{1}));
end
function kept = tables(mpc)
  kept = struct('baseMVA', mpc.baseMVA, 'bus', mpc.bus, 'gen', mpc.gen, 'branch', mpc.branch);
end
function found = solve(found, field, mpc, q_limits)
  for tolerance = [1e-9, 1e-7]
    solved = runpf(mpc, mpoption('verbose', 0, 'out.all', 0, 'pf.tol', tolerance, ...
                                 'pf.enforce_q_lims', q_limits, 'exp.use_legacy_core', 1));
    if solved.success
      found.(field) = tables(solved);
      return
    end
  end
end
for name = strsplit(getenv('MATPOWER_CASES'))
  mpc = loadcase(name{1});
  found = solve(struct('given', tables(mpc)), 'plain', mpc, 0);
  if rows(mpc.bus) <= 10000
    try
      found = solve(found, 'limited', mpc, 1);
    catch refusal
      fprintf(stderr, '%s with Q limits: %s\\n', name{1}, refusal.message);
    end
  end
  save('-v6', [name{1} '.mat'], '-struct', 'found');
  printf('solved %s\\n', name{1});
  fflush(stdout);
end
"""


def make_digest(
    output: Annotated[Path, typer.Option(help="The file to write.")] = digest.PATH,
) -> None:
    """Solve every case of the matpower package with MATPOWER itself, and store the samples."""
    with reporting():
        cases = matpower_cases()
        if not cases:
            raise CaseError("the digest needs MATPOWER: pip install matpower")
        arrays: dict[str, Any] = {}
        with atomic_path(output) as temporary, TemporaryDirectory() as folder:
            _run_octave(list(cases.values()), Path(folder))
            for name, path in cases.items():
                arrays |= digest.pack(path, _entry(Path(folder, f"{name}.mat")))
            with temporary.open("wb") as file:
                np.savez_compressed(file, **arrays)
        say(f"{output}: {len(cases)} cases in {output.stat().st_size:,} bytes")


def _run_octave(files: Sequence[Path], folder: Path) -> None:
    octave = shutil.which("octave-cli")
    if octave is None:
        raise CaseError("the digest needs Octave, and octave-cli is not on the PATH")
    settings = {
        "MATPOWER_ROOT": str(files[0].parents[1]),
        "MATPOWER_CASES": " ".join(file.stem for file in files),
    }
    (folder / "solve_all.m").write_text(_SCRIPT, encoding="utf-8")
    command = [octave, "--norc", "--quiet", "--no-history", "solve_all.m"]
    with (
        progress_bar("MATPOWER", len(files)) as advance,
        subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            encoding="latin-1",
        ) as process,
    ):
        for line in process.stdout or ():
            advance(line.startswith("solved "))
    if process.returncode:
        raise CaseError(f"Octave ended with exit code {process.returncode}")


def _entry(path: Path) -> digest.Entry:
    found = loadmat(path)
    cases = {
        name: {field: found[name][0, 0][field] for field in found[name].dtype.names}
        for name in ("given", "plain", "limited")
        if name in found
    }
    sums = digest.column_sums(cases.pop("given"))
    if "plain" not in cases:
        raise CaseError(f"MATPOWER does not solve {path.stem}")
    samples = {name: digest.sample(case_answer(case)) for name, case in cases.items()}
    return digest.Entry(sums=sums, plain=samples["plain"], q_limited=samples.get("limited"))


if __name__ == "__main__":
    typer.run(make_digest)
