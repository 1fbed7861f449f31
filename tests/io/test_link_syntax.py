import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from irs_torch.io.formats.stored_array import NUMBERS, StoredArray
from irs_torch.io.links.syntax import LinkSpec, parse_index, parse_link
from irs_torch.io.links.view import LinkView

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
    view = LinkView.of(spec, StoredArray(Path("f"), "x", ARRAY.shape, NUMBERS, ARRAY.__getitem__))
    assert np.array_equal(view.read(0, 9), np.array(expected, ndmin=3))


@settings(max_examples=300)
@given(st.text() | st.text("h_aib=[]:,.-01 LNBCKconjimagtimes").map("h_ai=x{}".format))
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


NAMES = st.from_regex(r"[a-m][a-z_.]{0,6}", fullmatch=True)


@given(st.data(), st.booleans(), st.none() | NAMES, st.none() | NAMES | st.floats(0, 1e9))
def test_the_options_follow_in_any_order(data, conjugate, imag, times):
    options = [":conj"] * conjugate + [f": imag = {imag}"] * bool(imag)
    options += [f":times={times}"] * (times is not None)
    spec = parse_link("h_ie=x[1:]:lmb" + "".join(data.draw(st.permutations(options))))
    assert spec == LinkSpec("h_ie", "x", (slice(1, None),), "LMB", conjugate, imag, times)


@given(st.permutations("BLNC"), st.booleans(), st.integers(0, 2))
def test_the_two_parts_lie_along_any_axis_and_the_offered_option_repeats_the_view(
    axes, conjugate, start
):
    link = ARRAY * (1 + 2j)
    stored = np.stack([link.real, link.imag], -1).transpose(["BLNC".index(each) for each in axes])
    variable = StoredArray(Path("f"), "x", stored.shape, NUMBERS, stored.__getitem__)
    view = LinkView.of(parse_link(f"h_ai=x[...]:{''.join(axes)}{':conj' * conjugate}"), variable)
    again = LinkView.of(parse_link(shlex.split(view.option())[1]), variable)
    assert np.array_equal(again.read(start, 9), (link.conj() if conjugate else link)[start:])
