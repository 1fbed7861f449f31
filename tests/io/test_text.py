import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from irs_torch.io.formats.text_files import parse_table, text_variables

NUMBERS = st.complex_numbers(min_magnitude=1e-9, max_magnitude=1e9).filter(lambda z: z.imag)
MATRICES = arrays(complex, array_shapes(min_dims=2, max_dims=2, max_side=3), elements=NUMBERS)
STYLES = ("{0.real:.17e}{0.imag:+.17e}i", "({0.real:.17e}{0.imag:+.17e}j)", "{0.real:.17E}")


def parse_matrix(text, name):
    return parse_table(text, name).matrix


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
        ("1.5+-2i,3-4i", [[1.5 - 2j, 3 - 4j]]),
        ("0 1\n1j 0", [[0, 1], [1j, 0]]),
        ("0,1,2\n3,5,4", [[0, 1, 2], [3, 5, 4]]),
        ("Run 3\n0.5\t1.5\n", [[0.5, 1.5]]),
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
        ("a\tb\tc\nabout 0.3\t0.4\t0.9\n0.5\t0.3\t0.1", "line 2 holds 'about 0.3'"),
        ("a,b\nx,0.4\ny,z\n0.5,0.3", "line 2 holds 'x'"),
        ("a,b\nn/a,n/a\n0.5,0.3", "line 2 holds 'n/a'"),
        ("#NV;1,5\n2,5;3,5", "line 1 holds"),
        (",0.5\n1.5,2.5", "line 1 lacks 1"),
        ("Channels", "no line holds numbers"),
    ],
)
def test_nothing_is_guessed_or_dropped(text, message):
    with pytest.raises(ValueError, match=message):
        parse_matrix(text, "h.csv")


DATA = [[0.5 + 1j, 1.5j], [2.5 - 1j, 3j + 0.5], [4.5j, 1 + 5.5j]]


def written(first_cells, header=None, last_cells=None):
    rows = [list(map(str, row)) for row in DATA]
    for place, cells in ((0, first_cells), (9, last_cells)):
        for row, cell in zip(rows, cells or (), strict=False):
            row.insert(place, str(cell))
    return "\n".join([*[header] * bool(header), *map(",".join, rows)])


@pytest.mark.parametrize(
    ("text", "part"),
    [
        (written([0, 1, 2], ",a,b"), "[:,1:]"),
        (written([17, 4, 9], ",a,b"), "[:,1:]"),
        (written([17, 4, 9], "Unnamed: 0,a,b"), "[:,1:]"),
        (written([1, 2, 3], "a,b"), "[:,1:]"),
        (written([0, 1, 2]), "[:,1:]"),
        (written([7, 3, 5], ",0,1"), "[1:,1:]"),
        (written(None, "0,1"), "[1:,:]"),
    ],
)
def test_labels_are_left_out_with_a_word(text, part):
    table = parse_table(text, "h.csv")
    np.testing.assert_array_equal(table.matrix, DATA)
    (doubt,) = table.ambiguities
    assert f"left out; with --link, name the variable NAME{part} to confirm" in doubt
    np.testing.assert_array_equal(eval(f"table.whole{part}"), DATA)


@pytest.mark.parametrize(
    ("text", "shape", "doubt"),
    [
        (written([17, 4, 9]), (3, 3), "column 0, counting from 0, looks like labels"),
        (written([0.1, 0.2, 0.3]), (3, 3), "column 0, counting"),
        (written(None, None, [1, 0, 1]), (3, 3), "column 2, counting"),
        (written([0, 1, 2], ",a,b,c", [1, 0, 1]), (3, 3), "column 3, counting"),
        ("a,label\n0.5,1.5", (1, 2), "column 1, counting"),
        ("0,0.5\n1,1.5", (2, 2), "column 0, counting"),
        ("a,b,c\nabout 0.3,over 0.4,0.9\n0.5,0.3,0.1", (1, 3), "line 2, 'about 0.3"),
        ("a,b\nlost,lost\n0.5,0.3", (1, 2), "line 2, 'lost,lost', holds words"),
        ("first,0.1,0.2\n0.5,0.3", (1, 2), "line 1, 'first"),
        ("0.5,0.3\n,\n0.1,0.2", (2, 2), "line 2 is a row of empty cells"),
    ],
)
def test_what_might_be_labels_or_a_lost_row_gets_a_word(text, shape, doubt):
    table = parse_table(text, "h.csv")
    assert (table.matrix.shape, doubt in table.ambiguities[-1]) == (shape, True)


@pytest.mark.parametrize(
    "text",
    [
        written(None, "Measured at 3.5 GHz\nelement 0,element 1"),
        written([1, 1, 1]),
        "Title,\nre,im\n0.5,0\n1.5,0\n,\n",
        "0 1\n1j 0",
        "0 3\n1 4\n2 6",
    ],
)
def test_plain_tables_raise_no_doubt(text):
    assert parse_table(text, "h.csv").ambiguities == []
