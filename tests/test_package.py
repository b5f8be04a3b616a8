"""Importing, and the first run."""

import os
import subprocess
import sys

import pytest

from ciflow.sparse import block_lu

RUN = """
net = pandapower.networks.example_simple()
runpp(net, algorithm="ci_nr", numba=False)
assert net.converged
"""


def run_python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


def test_importing_and_solving_a_case_leave_pandas_alone():
    run_python(
        "import sys, ciflow; ciflow.solve('case9').voltage\n"
        "assert not {'pandas', 'pandapower', 'matplotlib', 'typer'} & set(sys.modules)"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import ciflow; from pandapower import runpp; import pandapower.networks",
        "from pandapower import runpp; import pandapower.networks, ciflow",
    ],
)
def test_either_import_order_works(imports):
    run_python(imports + RUN)


def test_kernels_release_the_gil():
    assert block_lu._factorise.targetoptions["nogil"]


def test_with_numba_switched_off_the_error_names_the_switch():
    run_python(
        "import ciflow, pytest\n"
        "with pytest.raises(NotImplementedError, match='NUMBA_DISABLE_JIT'): ciflow.solve('case9')",
        NUMBA_DISABLE_JIT="1",
    )
