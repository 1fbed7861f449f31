import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.model.units import parse_power


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("15 dBW", 31.6227766),
        ("30dbm", 1),
        ("100mW", 0.1),
        ("−90\u00a0dBm", 1e-12),
        ("2e1 µW", 2e-5),
    ],
)
def test_powers_as_people_type_them(text, watts):
    assert parse_power(text) == pytest.approx(watts, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("15", "dBW, dBm"),
        ("15dB", "ambiguous"),
        ("1MW", "ambiguous"),
        ("1,5W", "a number and a unit"),
        ("-1W", "positive"),
        ("9999dBW", "finite"),
    ],
)
def test_bad_powers(text, message):
    with pytest.raises(ValueError, match=f"--power.*{message}"):
        parse_power(text, "--power")


@given(st.floats(-200, 200), st.sampled_from(["", " "]))
def test_units_agree(dbm, space):
    watts = parse_power(f"{dbm!r}{space}dBm")
    assert irs.watts_to_dbm(watts) == pytest.approx(dbm, abs=1e-9)
    assert parse_power(f"{1000 * watts!r}{space}mW") == pytest.approx(watts, rel=1e-12, abs=0)


@settings(max_examples=300)
@given(st.text() | st.text("0123456789.e+-− dBWm", max_size=9))
def test_any_text_is_a_power_or_a_clear_error(text):
    try:
        watts = parse_power(text)
    except ValueError as error:
        watts = str(error)
    assert watts.startswith("power") if isinstance(watts, str) else 0 < watts < math.inf


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_converters_keep_the_container(kind):
    decibels = irs.watts_to_dbw(irs.dbm_to_watts(kind([30.0, 50.0])))
    assert type(decibels) is type(kind([0.0]))
    assert decibels.tolist() == pytest.approx([0, 20], abs=1e-5)
