import copy
from typing import NamedTuple

import numpy as np
import pytest

from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref


class Inner(NamedTuple):
    table: np.ndarray
    factor: float


class Outer(NamedTuple):
    target: np.ndarray
    inner: Inner


@kernel
def scale(outer):
    for i in range(len(outer.target)):
        outer.target[i] = outer.inner.table[i, 1] * outer.inner.factor


def test_a_kernel_works_on_the_tuples_own_arrays_and_a_copy_on_its_own():
    first = ref(Outer(np.zeros(2), Inner(np.arange(4.0).reshape(2, 2), 10.0)))
    second = copy.deepcopy(first)
    second.inner.table[:] = 1
    scale(first), scale(second)
    assert (first.target.tolist(), second.target.tolist()) == ([10, 30], [10, 10])
    for table in (np.ones((4, 2))[::2], np.ones((2, 2)).T, np.ones((2, 2), "f4")):
        with pytest.raises(TypeError):
            ref(Outer(np.zeros(2), Inner(table, 1.0)))
