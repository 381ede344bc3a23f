import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import InputError
from geminet.formats.traffic.documents import demands_from_document
from geminet.formats.traffic.files import demands_from_upload
from geminet.formats.traffic.options import DemandOptions
from tests.support.examples import unlinked

PAIR = unlinked("7", "b")
MATRIX = [[0, 4000], [1, 0]]


def demands_from_npy(topology, data):
    return demands_from_upload(topology, data, DemandOptions(format="npy"), 2**20)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "document",
    [
        {"matrix": MATRIX},
        {"matrix": [[None, "4 kbps"], [1.0, 9]]},
        {
            "demands": [
                {"source": 7.0, "target": "b", "rate": "4kbps"},
                {"source": "b", "target": 7, "rate": 1},
            ]
        },
    ],
)
def test_both_json_bodies_are_read(document):
    assert demands_from_document(PAIR, document).matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("document", "field"),
    [
        (MATRIX, ""),
        ({}, ""),
        ({"matrix": MATRIX, "demands": []}, ""),
        ({"matrix": [[0, 1]]}, "matrix"),
        ({"matrix": [[0, 1], [1]]}, "matrix[1]"),
        ({"matrix": [[0, 1], 1]}, "matrix[1]"),
        *(({"matrix": [[0, bad], [1, 0]]}, "matrix[0][1]") for bad in (True, None, math.nan, -1)),
        ({"matrix": [[0, 10**400], [1, 0]]}, "matrix[0][1]"),
        ({"demands": {}}, "demands"),
        ({"demands": [[7, "b", 1]]}, "demands[0]"),
        ({"demands": [{"source": 7, "target": "b"}]}, "demands[0].rate"),
        ({"demands": [{"source": 7, "target": "c", "rate": 1}]}, "demands[0].target"),
    ],
)
def test_a_fault_in_json_names_its_field(document, field):
    with pytest.raises(InputError) as caught:
        demands_from_document(PAIR, document)
    assert caught.value.field == field


def test_an_accent_may_be_composed_either_way():
    document = {"demands": [{"source": "Ko\u0308ln", "target": "b", "rate": 5}]}
    assert demands_from_document(unlinked("Köln", "b"), document).matrix[0, 1] == 5


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<u2", "<i8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("values", [MATRIX, [MATRIX]])
def test_every_layout_of_npy_is_read(values, dtype, order):
    data = npy(np.array(values, dtype, order=order))
    assert demands_from_npy(PAIR, data).matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "not in NumPy's"),
        (npy(np.array(MATRIX, object)), "real numbers, not object"),
        (npy(np.zeros((3, 3))), r"not \[3, 3\]"),
        (npy(np.zeros((0, 2, 2))), r"not \[0, 2, 2\]"),
        (npy(np.zeros((2, 2, 2))), "holds 2 matrices"),
        (npy(np.zeros((2, 2)))[:-1], "promises 32 bytes of data, but 31 follow"),
        (npy(np.zeros((2, 2)))[:40], "header is damaged"),
    ],
    ids=["empty", "pickle", "size", "no matrix", "series", "cut data", "cut header"],
)
def test_a_fault_in_npy_is_named(data, reason):
    with pytest.raises(InputError, match=reason):
        demands_from_npy(PAIR, data)


def test_a_header_is_not_believed_about_the_size():
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15, 2, 2)}
    np.lib.format.write_array_header_1_0(buffer, header)
    with pytest.raises(InputError, match="but 0 follow"):
        demands_from_npy(PAIR, buffer.getvalue())


@given(st.integers(0, 80), st.integers(0, 255))
def test_a_damaged_header_is_refused_or_still_gives_a_valid_matrix(place, byte):
    data = bytearray(npy(np.array(MATRIX)))
    data[place] = byte
    try:
        demands = demands_from_npy(PAIR, bytes(data))
    except InputError as error:
        assert error.field.startswith("matrix")
    else:
        assert demands.matrix.shape == (2, 2)
