"""Instruments' tables: what is set aside, what is kept, and what is refused."""

import numpy as np
import pytest

from alsb_torch.formats.arrays import open_arrays
from alsb_torch.formats.guards import FileError, Limits

Y = np.random.default_rng(0).uniform(400, 600, 24).round(3)
COUNTS = Y.round()


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "y.csv").write_text(text, encoding="utf-8")
        notes = []
        with open_arrays(tmp_path / "y.csv", Limits().samples, notes.append, **options) as file:
            return file.load("", Limits().samples), file.variables[""].columns, "\n".join(notes)

    return run


def rows(style, y=Y, note="lamp on"):
    """Fields: y, a whole count c, the row n, the time t, a rare note, another channel z."""
    return "".join(
        style.format(y=v, c=round(v), n=n, t=n * 2e-3 - 0.01, note=note * (n == 3), z=1000 - v)
        + "\n"
        for n, v in enumerate(y)
    )


TIMED = rows("{t:.4e},{y}")
PREAMBLES = [
    "",
    "Model,Scope 1\nRecord Length,24\nSample Interval,2.0e-03\n\n",
    "Gain,Offset\n10,0.5\n",
    "2024-03-05 12:00:00\n24\n1.5,2.5,3.5\n",
    "[Setup]\nRange: 5 V; DC | 50 Ohm\n",
    "".join(f"Setting {chr(65 + n % 26) * (1 + n // 26)},{n}\n" for n in range(40)),
]
FOOTERS = ["", "End of data\n", "\nMean,512.5\nMax,600\n", "Total,12000\n", "24 samples\n"]


@pytest.mark.parametrize("preamble", PREAMBLES, ids=range(len(PREAMBLES)))
@pytest.mark.parametrize(
    "style",
    [
        "{t:.4e},{y},{note}",
        "{n},{y},ok",
        "12:00:{n:02}.250,{y},{note}",
        "2024-03-05T12:00:{n:02}+01:00,{y},step {n}",
        "3/5/2024 1:00:{n:02} PM,{y}",
    ],
)
def test_preambles_times_notes_and_footers(read, preamble, style):
    for units in ("", "s,V\n"):
        for footer in FOOTERS:
            y, columns, notes = read(f"{preamble}Time,CH1,Notes\n{units}{rows(style)}{footer}")
            assert (y.tolist(), columns) == (Y[:, None].tolist(), ("CH1",))
            assert "column 1 ('Time')" in notes and ("footer" in notes) == bool(footer)


TEKTRONIX = [
    "Record Length,2.4e+01,",
    "Sample Interval,2e-03,s",
    "Trigger Point,5,",
    ",,",
    "Source,CH1,",
]
LAYOUTS = {
    "no header": (TIMED, Y, "2"),
    "settings, no header": ("Model,Scope 1\nRecord Length,24\n" + TIMED, Y, "2"),
    "one setting": ("Gain,10\n" + rows("12:00:{n:02},{y}"), Y, "2"),
    "time last": (rows("{y},{t:.3f}"), Y, "1"),
    "uneven time": ("t [ms],U\n" + "".join(f"{n * n},{v}\n" for n, v in enumerate(Y)), Y, "U"),
    "index and time": ("No.,Time (s),Power (W)\n" + rows("{n},{t:.3f},{y}"), Y, "Power (W)"),
    "date and clock": (rows("05/03/2024;12:00:{n:02},5;{y:.4f}").replace(".", ","), Y, "3"),
    "whole counts": ("Pattern,Counts\n" + rows("{n},{c}"), COUNTS, "Counts"),
    "stamped counts": (rows("2024-03-05 12:00:{n:02},{c}"), COUNTS, "2"),
    "spaces": ("Time (s)  CH1 (V)\n" + rows("{t:.3f}  {y} {note}"), Y, "CH1(V)"),
    "commented header": ("# t,volts\n" + TIMED, Y, "volts"),
    "one column": ("Points\n24\n\nVolts\n" + rows("{y}") + "END\n", Y, "Volts"),
    "stated count": ("Points\n24\nVolts\n" + rows("{y}"), Y, "Volts"),
    "LabVIEW": ("Samples\t24\nX_Value\tVoltage\tComment\n" + rows("\t{y}"), Y, "Voltage"),
    "rare note": (rows("{y},{note}").replace(",\n", "\n"), Y, "1"),
    "first note": (TIMED.replace("\n", ",start\n", 1), Y, "2"),
    "numeric note": ("t,V,Comment\n" + rows("{t:.3f},{y},{note}", note="42"), Y, "V"),
    "long note": (rows("{t:.3f},{y},{note}", note='"lamp, on;\nat last"'), Y, "2"),
    "full notes": (rows("{t:.3f},{y},gain is 2; fine"), Y, "2"),
    "Rigol": ("X,CH1,Start,Increment,\nSequence,Volt,-6e-03,1e-05\n" + rows("{n},{y},"), Y, "CH1"),
    "Keysight": ("x-axis,1\nsecond,Volt\n" + TIMED, Y, "Volt"),
    "Tektronix": (
        "".join(
            f"{side},{row},\n"
            for side, row in zip(TEKTRONIX + [",,"] * 19, TIMED.split(), strict=True)
        ),
        Y,
        "5",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    text, expected, column = LAYOUTS[name]
    y, columns, _ = read(text)
    assert (y.tolist(), columns) == (expected[:, None].tolist(), (column,))
    assert read(text, column=column)[0].tolist() == y.tolist()


def test_a_first_reading_of_zero_is_no_header(read):
    assert read(";0\n;5\n;3\n")[0].tolist() == [[0], [5], [3]]
    assert read(",0\n0,7\n1,5\n2,3\n")[0].tolist() == [[7], [5], [3]]


CHANNELS = "Time,CH1 (V),CH2 (V),Notes\n" + rows("{t:.3f},{z},{y},{note}")


@pytest.mark.parametrize("column", ["3", "ch2 (v)", "CH2"])
def test_a_column_is_chosen_by_name_or_number(read, column):
    assert read(CHANNELS)[1] == ("CH1 (V)", "CH2 (V)")
    spoiled = CHANNELS.replace(str(1000 - Y[5]), "OVER")
    assert read(spoiled, column=column)[0].tolist() == Y[:, None].tolist()


@pytest.mark.parametrize("column", ["0", "4", "9", "-1", "CH3", ""])
def test_a_bad_column_lists_the_others(read, column):
    with pytest.raises(FileError, match=r"--column.*2 \('CH1 \(V\)'\), 3 \('CH2"):
        read(CHANNELS, column=column)


def test_headers_that_repeat_or_are_numbers_give_way_to_numbers(read):
    text = "Time,V,V\n" + rows("{t:.3f},{z},{y}")
    assert read(text)[1] == ("2", "3")
    with pytest.raises(FileError, match="several columns"):
        read(text, column="V")


def test_column_needs_a_table(tmp_path):
    np.savez(tmp_path / "m.npz", y=Y)
    with (
        pytest.raises(FileError, match=r"--column.*'y' \(24\)"),
        open_arrays(tmp_path / "m.npz", Limits().samples, print, column="1"),
    ):
        pass


@pytest.mark.parametrize(
    "matrix",
    [
        np.vander(np.linspace(-1, 1, 12), 16)[:, [14, *range(14), 15]],
        np.arange(40.0).reshape(10, 4),
        np.c_[Y, np.linspace(0, 1, 24), Y],
        np.c_[np.ones(24), Y],
        np.c_[np.sort(Y), Y],
        np.linspace(0, 1, 24)[:, None],
        np.array([[0.1, 5], [0.2, 3], [0.3, 4]]),
    ],
)
def test_a_matrix_loses_no_column(read, matrix):
    text = "\n".join(",".join(map(repr, row)) for row in matrix.tolist())
    assert read(text)[0].tolist() == matrix.tolist()


@pytest.mark.parametrize("typo", ["5x2.5", "#DIV/0!", "OVER", "N/A"])
@pytest.mark.parametrize("style", ["{t:.3f},{y},{note}", "12:00:{n:02},{y}", "{y},{z}", "{y}"])
def test_a_typo_is_refused_by_line(read, style, typo):
    header = ",".join(["Alpha", "Beta", "Notes"][: style.count(",") + 1])
    for row in (0, 1, 2, 12, 22, 23):
        if (style, row) == ("{y}", 0) and typo in ("OVER", "N/A"):
            continue  # a word over a single column is its header
        with pytest.raises(FileError, match=f"line {row + 2}: '{typo}'"):
            read(f"{header}\n" + rows(style).replace(str(Y[row]), typo))


@pytest.mark.parametrize("typo", ["n/a", "about 2.5", "１．５"])
def test_a_first_row_with_a_bad_time_and_a_note_is_no_header(read, typo):
    text = "Time,CH1,Notes\n" + rows("{t:.3f},{y},ok").replace("-0.010", typo)
    with pytest.raises(FileError, match=f"line 2: '{typo}'"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,V\n" + TIMED + "t,V\n" + TIMED, "line 26: 't'"),
        ("Pattern,Signal\n" + rows("{n},"), "line 2: an empty cell"),
        ("Time,V\n12:00:00,\n" + rows("12:01:{n:02},{y}"), "line 2: an empty cell"),
        ("about 2.5,3.5\n" + rows("{y},{z}"), "line 1: 'about 2.5'"),
        (TIMED + "3.8e-02", "line 25 has 1 cells"),
        (TIMED + "3.8e-02,512,5", "line 25 has 3 cells"),
        (TIMED.replace(str(Y[4]), ""), "line 5"),
        (rows("{t:.3f},{y} mV"), "line 1: .* mV"),
        (rows("{t:.3f},#REF!,{y}"), "line 1: '#REF!'"),
        ("Time,V\n" + rows("{t:.3f},OVER"), "line 2: 'OVER'"),
        ("Time,V\n" + rows("{t:.3f},{note}", note="1.5"), "line 2: an empty cell"),
        ("".join(f"{name},1.5\n" for name in "abcde") + "Total,7.5,8.5", "line 1 has 2 cells"),
    ],
    ids=range(12),
)
def test_what_is_doubtful_is_refused(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)
