import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme import InputError
from dist_strme.runs import checkpoint

CPU = torch.device("cpu")
STATE = {"x": torch.arange(6.0), "parts": [(1, "two"), {3: None}]}
plain = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: (
        st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner)
    ),
    max_leaves=8,
)


@given(plain)
def test_plain_values_come_back(value):
    assert checkpoint.decode(checkpoint.encode({"value": value}, CPU), CPU) == {"value": value}


def test_tensors_come_back_with_their_type_and_layout():
    cube = torch.arange(24.0).view(2, 3, 4)
    tensors = [
        cube,
        cube.permute(2, 0, 1),
        cube[0].T.double(),
        torch.tensor(math.inf),
        cube > 3,
        torch.empty(0, 0),
    ]
    state = checkpoint.decode(checkpoint.encode({"tensors": tensors, "array": np.eye(2)}, CPU), CPU)
    torch.testing.assert_close(state["tensors"], tensors, rtol=0, atol=0, check_stride=True)
    assert isinstance(state["array"], np.ndarray)
    assert state["array"].tolist() == [[1, 0], [0, 1]]


@given(st.data())
def test_no_cut_or_changed_byte_goes_unnoticed(data):
    content = checkpoint.encode(STATE, CPU)
    at = data.draw(st.integers(0, len(content) - 1))
    changed = (
        content[:at] + bytes([content[at] ^ data.draw(st.sampled_from([1, 4, 128]))]) + content[at + 1 :]
    )
    for damaged in (content[:at], changed):
        with pytest.raises(checkpoint.DamagedCheckpoint):
            checkpoint.verify(damaged)


def test_nothing_is_pickled():
    with pytest.raises(InputError, match="cannot hold a set"):
        checkpoint.encode({"value": {1}}, CPU)
