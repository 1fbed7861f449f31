import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from irs_torch.io.text_files import parse_matrix, text_variables

NUMBERS = st.complex_numbers(min_magnitude=1e-9, max_magnitude=1e9).filter(lambda z: z.imag)
MATRICES = arrays(complex, array_shapes(min_dims=2, max_dims=2, max_side=3), elements=NUMBERS)
STYLES = ("{0.real:.17e}{0.imag:+.17e}i", "({0.real:.17e}{0.imag:+.17e}j)", "{0.real:.17E}")


@settings(max_examples=150)
@given(
    MATRICES,
    st.sampled_from(STYLES),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    st.sampled_from(["", "Größe der Kanäle\n\n", "# 2 x 3\n", "Var1,Var2,Var3\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_a_matrix_is_read_in_every_dialect(
    tmp_path_factory, matrix, style, marks, title, ending, encoding
):
    delimiter, decimal = marks
    rows = [delimiter.join(style.format(z).replace(".", decimal) for z in row) for row in matrix]
    path = tmp_path_factory.getbasetemp() / "h.csv"
    path.write_bytes((title + "\n".join(rows)).replace("\n", ending).encode(encoding))
    expected = matrix if "imag" in style else matrix.real
    if decimal == "," and matrix.shape[1] == 1 and style[0] != "(":
        try:  # "1,5" may be one number or two
            found = text_variables(path)[0].read()
        except ValueError as error:
            found = expected if "can be read as" in str(error) else None
    else:
        found = text_variables(path)[0].read()
    np.testing.assert_array_equal(found, expected)


@settings(max_examples=300)
@given(st.text() | st.text('01.,;\t \n"+-eij()'))
def test_any_text_is_a_matrix_or_a_clear_error(text):
    try:
        result = parse_matrix(text, "h.csv").ndim
    except ValueError as error:
        result = str(error)
    assert result == 2 or "h.csv" in result


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2i   3 - 4i", [[1 + 2j, 3 - 4j]]),
        ('"0,5","1,5"\n', [[0.5, 1.5]]),
        (",0,1\n0,(1+2j),3.5\n1,4,-j", [[1 + 2j, 3.5], [4, -1j]]),
        ("sep=;\n;;\n;−1,5;2D-1;\n", [[-1.5, 0.2]]),
        ("re im\n1.5 nan", [[1.5, np.nan]]),
    ],
)
def test_as_programs_write_it(text, expected):
    np.testing.assert_array_equal(parse_matrix(text, "h.csv"), expected)


def test_numpys_own_text(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(3, 4)).view(complex)
    np.savetxt(tmp_path / "h.txt", matrix, header="a link")
    np.testing.assert_array_equal(text_variables(tmp_path / "h.txt")[0].read(), matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5", "can be read as"),
        ("1.5,2.5\n3.5", "line 2 lacks 1"),
        ("1.5,,2.5", "line 1 lacks 1"),
        ("1.5,2.x,3.5\n1.5,2.5,3.5", "line 1 holds '2.x'"),
        ("1.5x\n2.5", "line 1 holds '1.5x'"),
        ("1.5;2.5\nTotal;2.5", "line 2 holds 'Total'"),
        ("1.234,5;2", "no number"),
        ("(0.5),1.5", "no number"),
        ("#DIV/0!,1.5\n2.5,3.5", "line 1 holds"),
        ("Channels", "no line holds numbers"),
    ],
)
def test_nothing_is_guessed_or_dropped(text, message):
    with pytest.raises(ValueError, match=message):
        parse_matrix(text, "h.csv")
