"""Reading MAT-files."""

import io
import struct

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from ciflow.adapters.matpower.mat import decoder as mat_decoder
from ciflow.errors import CaseError
from tests.adapters.matpower.test_samples import CASE, assert_same, read_source


@pytest.fixture
def case(tmp_path):
    return read_source(tmp_path, CASE)


def saved(variables, **options):
    stream = io.BytesIO()
    savemat(stream, variables, **options)
    return stream.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["mpc", "grid", None])
def test_struct_of_any_name_or_loose_variables(tmp_path, case, name, compressed):
    content = saved({name: case, "note": "x"} if name else case, do_compression=compressed)
    assert_same(read_source(tmp_path, content, "CASE.MAT"), case)


def test_integers_and_sparse_matrices_become_floats_and_complex_ones_drop_out(tmp_path, case):
    matrix = np.array([[0, 2.0, 0], [3, 0, 4]])
    extras = {"baseMVA": np.uint8(100), "A": csc_array(matrix), "V": np.array([1j])}
    content = saved({"mpc": case | extras})
    assert_same(read_source(tmp_path, content, "case.mat"), case | {"A": matrix})


def test_big_endian_file_with_utf16_text():
    body = struct.pack(">8I", 6, 8, 4, 0, 5, 8, 1, 2) + b"\0\1\0\1s\0\0\0" + b"\0\4\0\4\0a\x20\xac"
    content = b" " * 124 + b"\1\0MI" + struct.pack(">2I", 14, len(body)) + body
    assert mat_decoder.read_variables(content) == {"s": "a€"}


def test_several_cases_are_ambiguous(tmp_path, case):
    with pytest.raises(CaseError, match=r"several cases \(a, b\)"):
        read_source(tmp_path, saved({"a": case, "b": case}), "case.mat")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", r"v7\.3.*'-v7'"),
        (b"# Created by Octave 7.3.0\n", "Octave's text format.*'-v7'"),
        (b"", "not a MAT-file"),
        (saved({"bus": np.ones((9, 13))})[:-20], "damaged"),
        (saved({"bus": np.ones((9, 13))}, do_compression=True)[:-1] + b"?", "damaged"),
    ],
    ids=["v7.3", "text", "empty", "cut short", "checksum"],
)
def test_unreadable_file(tmp_path, content, message):
    with pytest.raises(CaseError, match=rf"case\.mat: .*{message}"):
        read_source(tmp_path, content, "case.mat")


def test_expansion_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(mat_decoder, "MAX_FILE_BYTES", 2**20)
    content = saved({"a": np.zeros(100_000), "b": np.zeros(100_000)}, do_compression=True)
    with pytest.raises(CaseError, match="expands past the limit of 1 MiB"):
        read_source(tmp_path, content, "case.mat")
