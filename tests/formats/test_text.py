import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_files import arrays_in

from alsb_torch.formats.guards import FileError
from alsb_torch.formats.tables.table import ReadOptions
from alsb_torch.formats.tables.text import variable

TABLE = np.array([[1.5, -0.025, 1234.5], [3e-7, 4.0, -6.25]])


def parse(text, decimal=None, encoding="utf-8"):
    options = ReadOptions(lambda shape: None, lambda note: None, decimal)
    return variable(text.encode(encoding), options).load()


@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    heading=st.sampled_from([[], ["Größe 2024"], ["# a comment", "block 1"]]),
    quoted=st.booleans(),
    trailing=st.booleans(),
)
def test_as_people_save_them(marks, encoding, newline, heading, quoted, trailing):
    separator, decimal = marks
    style = '"{}"' if quoted else "{}"
    rows = [[style.format(str(v).replace(".", decimal)) for v in row] for row in TABLE]
    lines = [separator.join(row) + separator * trailing for row in rows]
    text = newline.join([*heading, lines[0], separator * 2, "", lines[1], ""])
    np.testing.assert_array_equal(parse(text, encoding=encoding), TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sep=;\n1,5;2\n3;4", [[1.5, 2], [3, 4]]),
        ('a,b\n"1,5","2,25"', [[1.5, 2.25]]),
        ("1.234,5;−2\n1 234,5;1D2", [[1234.5, -2], [1234.5, 100]]),
        ('"1,234.5",2', [[1234.5, 2]]),
        ("y\n1,5\n-0,25\n3", [[1.5], [-0.25], [3]]),
        ("  1.0e+00   2.0e+00\n  3.0e+00  -4.0e+00", [[1, 2], [3, -4]]),
        ("1, 2, 3.5\n4, 5, 6", [[1, 2, 3.5], [4, 5, 6]]),
        (
            ",0,1,2\n0,.1,.2,.3\n1,.4,.5,.6\n2,.7,.8,.9",
            [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]],
        ),
        ("first,1.5,2\nsecond,3,4", [[1.5, 2], [3, 4]]),
        ("0,1,1,0\n1,0,0,1", [[0, 1, 1, 0], [1, 0, 0, 1]]),
    ],
)
def test_other_spellings(text, expected):
    assert parse(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("12,5\n3,25", [[12, 5], [3, 25]], [[12.5], [3.25]]),
        ("1,234;5,678", [[1234, 5678]], [[1.234, 5.678]]),
    ],
)
def test_an_ambiguous_comma_is_refused_until_told(text, point, comma):
    with pytest.raises(ValueError, match="--decimal"):
        parse(text)
    assert (parse(text, ".").tolist(), parse(text, ",").tolist()) == (point, comma)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4,5", "line 2 has 2 cells"),
        ("1.5,2,3\n4,,6", "line 2: an empty cell"),
        ("1.5,2,x3\n4,5,6", "line 1: 'x3'"),
        ("#DIV/0!,2.5,3\n4,5,6", "line 1: '#DIV/0!'"),
        ("1.5,(2.5),3.5\n4.5,5,6", r"line 1: '\(2"),
        ("only words", "no rows of numbers"),
    ],
)
def test_faults_name_the_line(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("np.float64(2.62)\nnp.float64(-1e-05)\nnp.int64(7)\n", [[2.62], [-1e-5], [7]]),
        ("[np.float32(1.5), np.float32(2.125), numpy.uint16(3)]\n", [[1.5, 2.125, 3]]),
        ("[np.float64(1.125),\n np.float64(2.625)]\n", [[1.125], [2.625]]),
        ("tensor(2.5, device='cuda:0')\ntensor(4., dtype=torch.float64)\n", [[2.5], [4]]),
        ("(0, np.float64(5.5))\n(1, np.float64(3.5))\n(2, np.float64(9.0))\n", [[5.5], [3.5], [9]]),
    ],
)
def test_printed_scalars(tmp_path, text, expected):
    (tmp_path / "y.txt").write_text(text)
    assert arrays_in(tmp_path / "y.txt") == {"": expected}


def test_a_printed_complex_scalar_is_refused_by_its_line(tmp_path):
    (tmp_path / "y.txt").write_text("np.float64(1.5)\nnp.complex128(1+2j)\nnp.float64(2.5)\n")
    with pytest.raises(FileError, match="line 2"):
        arrays_in(tmp_path / "y.txt")
