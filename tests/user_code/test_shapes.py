import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from torch_coupled_hmc.user_code.scope import user_scope
from torch_coupled_hmc.user_code.shapes import broadcast_shapes

SIZES = st.integers(-1, 3)


def outcome(function, shapes):
    try:
        return repr(function(*shapes))
    except (RuntimeError, ValueError) as error:
        return repr(error)


@given(st.lists(SIZES | st.lists(SIZES, max_size=3).map(tuple), max_size=3))
@example([(0, 1), (1, 3), torch.Size([2, 1, 1])])
@example([(0,), (2,)])
def test_shapes_and_errors_are_torchs(shapes):
    assert outcome(broadcast_shapes, shapes) == outcome(torch.broadcast_shapes, shapes)


def test_torchs_function_is_restored():
    original = torch.broadcast_shapes
    with pytest.raises(KeyError), user_scope(None, None, None, 0):
        with user_scope(None, None, None, 0):
            pass
        assert torch.broadcast_shapes is broadcast_shapes
        raise KeyError
    assert torch.broadcast_shapes is original
