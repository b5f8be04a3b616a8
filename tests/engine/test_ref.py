import copy
from typing import Annotated, NamedTuple

import numba
import numpy as np
import pytest

from ciflow.compiled.arrays import Floats
from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref
from ciflow.compiled.simd import element, load_pair


class Inner(NamedTuple):
    table: Annotated[Floats, "row 2"]
    factor: float


class Outer(NamedTuple):
    target: Annotated[Floats, "row"]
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


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((4, 2))[::2], "not contiguous"),
        (np.ones((2, 2)).T, "not contiguous"),
        (np.ones((2, 2), np.int64), "inner.table is of int64"),
        (np.ones((3, 2)), "inner.table has shape"),
        (np.ones((2, 3)), "inner.table has shape"),
        (np.ones(2), "inner.table has shape"),
    ],
)
def test_an_array_that_does_not_fit_its_record_is_refused(table, message):
    ref(Outer(np.zeros(2), Inner(np.ones((2, 2)), 1.0)))
    with pytest.raises(TypeError, match=message):
        ref(Outer(np.zeros(2), Inner(table, 1.0)))


@kernel
def first_of(values: Floats):
    return values[0]


@kernel
def halves(values: Floats):
    return values[:1], values[1:]


def test_a_kernel_refuses_another_dtype_each_time():
    for _ in range(2):
        assert first_of(np.ones(1)) == 1
        with pytest.raises(TypeError, match="first_of takes values as float64"):
            first_of(np.ones(1, np.int64))


def test_no_kernel_can_return_arrays_in_a_tuple():
    with pytest.raises(TypeError, match="arrays in a tuple"):
        halves(np.ones(2))


@kernel
def fifth_pair(values: Floats):
    return element(load_pair(values, 4), 0)


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_are_checked_for_vectors_too():
    assert fifth_pair(np.arange(10.0)) == 8
    with pytest.raises(IndexError):
        fifth_pair(np.arange(9.0))
