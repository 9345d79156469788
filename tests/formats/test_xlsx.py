import datetime
import re

import numpy as np
import pytest
from lab_files import arrays_in, load, rezip, save_sheets

from alsb_torch.formats.guards import FileError, Limits

Y = [[1.234], [-0.05], [3e-7], [1e22], [4], [1234.5]]
PHI = np.random.default_rng(0).integers(0, 2, (6, 16))
START = datetime.datetime(2024, 3, 5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.xlsx"


def replace(path, old, new):
    rezip(path, lambda name, data: re.sub(old, new, data) if "worksheets" in name else data)


@pytest.mark.parametrize(
    "first",
    [
        lambda n: n + 1,
        lambda n: None,
        lambda n: START + datetime.timedelta(seconds=n / 4),
        lambda n: datetime.time(12, 0, n),
        lambda n: datetime.timedelta(seconds=n),
    ],
)
def test_the_only_sheet_has_no_name(path, first):
    rows = [[first(n), y, "lamp on" * (n == 2)] for n, (y,) in enumerate(Y)]
    save_sheets(path, Run=[["Run", 4], [], ["When", "Signal", "Notes"], *rows, [], ["Mean", 2.5]])
    for options in ({}, {"column": "signal"}, {"column": "2"}, {"decimal": ","}):
        assert arrays_in(path, **options) == {"": Y}


def test_numbers_typed_as_text_do_not_change_the_others(path):
    save_sheets(path, Run=[[1.234], ["2,5"], [True]])
    assert arrays_in(path) == {"": [[1.234], [2.5], [1]]}


def test_several_sheets(path):
    save_sheets(path, y=[["A", "B"]] + [[7, *y] for y in Y], Phi=PHI.tolist(), About=[["Words"]])
    assert arrays_in(path) == {"y": [[7, *y] for y in Y], "Phi": PHI.tolist()}
    for column in ("b", "2"):
        assert arrays_in(path, column=column) == {"y": Y, "Phi": PHI.tolist()}
    with pytest.raises(FileError, match=r"--column 'C'.*2 \('B'\)"):
        arrays_in(path, column="C")
    with pytest.raises(FileError, match="'About' is a sheet of text"):
        load(path, "About")


def test_formulas_count_by_their_stored_values(path):
    save_sheets(path, Run=[[n, "=1+1.5"] for n in range(9)])
    with pytest.raises(FileError, match="formula in B1 has no stored value"):
        arrays_in(path)
    replace(path, rb"<v ?/>|<v></v>", b"<v>2.5</v>")
    assert arrays_in(path) == {"": [[2.5]] * 9}
    replace(path, rb"<v>2.5</v>", b"<v>0</v>")
    with pytest.raises(FileError, match="every formula has 0"):
        arrays_in(path)


@pytest.mark.parametrize("claim", [b"A1", b"A1:XFD1048576"])
def test_the_stated_dimension_is_not_believed(path, claim):
    save_sheets(path, Run=Y)
    replace(path, b"A1:A6", claim)
    assert arrays_in(path, Limits(megapixels=0.001)) == {"": Y}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**26),
        (b'<row r="6"', b'<row r="99999999999"'),
    ],
    ids=["zip bomb", "far row"],
)
def test_giants(path, old, new):
    save_sheets(path, Run=Y)
    replace(path, old, new)
    with pytest.raises(FileError, match="past the limit"):
        arrays_in(path)


def test_the_limit_holds_before_a_sheet_is_parsed(path, monkeypatch):
    save_sheets(path, Run=np.ones((100, 50)).tolist())
    monkeypatch.delattr("openpyxl.load_workbook")
    with pytest.raises(FileError, match="past the limit"):
        arrays_in(path, Limits(megapixels=0.001))
