from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from irs_torch.io.link_syntax import LinkSpec, parse_index, parse_link
from irs_torch.io.link_view import LinkView
from irs_torch.io.variable import NUMBERS, Variable

ARRAY = np.arange(60).reshape(3, 4, 5)


def written(entry):
    if isinstance(entry, slice):
        return ":".join(
            "" if each is None else str(each) for each in (entry.start, entry.stop, entry.step)
        )
    return "..." if entry is ... else str(entry)


@settings(max_examples=200)
@given(
    basic_indices(ARRAY.shape).map(np.index_exp.__getitem__).filter(lambda i: i and ARRAY[i].size)
)
def test_an_index_means_what_it_does_in_numpy(index):
    expected = ARRAY[index]
    spec = parse_link(f"h_ai = x[{', '.join(map(written, index))}]:{'BLN'[3 - expected.ndim :]}")
    view = LinkView.of(spec, Variable(Path("f"), "x", ARRAY.shape, NUMBERS, ARRAY.__getitem__))
    assert np.array_equal(view.read(0, 9), np.array(expected, ndmin=3))


@settings(max_examples=300)
@given(st.text() | st.text("h_aib=[]:,.-01 LNBconj").map("h_ai=x{}".format))
def test_any_text_is_a_link_or_a_clear_error(text):
    try:
        result = parse_link(text)
    except ValueError as error:
        result = str(error)
    assert isinstance(result, LinkSpec) or "link" in result


@pytest.mark.parametrize(
    "text", ["1+1", "__import__('os')", "::0", "1:2:3:4", "", "...,...", "1.0"]
)
def test_nothing_else_is_an_index(text):
    with pytest.raises(ValueError, match="the index"):
        parse_index(text)
