"""Text files as people save them."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest

from closure.errors import InputError
from closure.observations.readers import read_observations, read_table, table, text

NAMES = ("m0", "m1", "m2")
TIMES = np.array([0.0, 0.1, 0.25, 1 / 3])
X = np.array([-0.5, 0.125, 0.7])
VALUES = np.random.default_rng(0).normal(size=(4, 3, 3)) * [[1], [1e-3], [1e-120]]
VALUES[:, 2, 1] = VALUES[2, 0, 0] = np.nan


def written(delimiter=",", number=repr, missing="", header=("t", "x", *NAMES)):
    rows = [[t, x, *VALUES[i, :, j]] for i, t in enumerate(TIMES) for j, x in enumerate(X)]
    cells = [[missing if np.isnan(v) else number(float(v)) for v in row] for row in rows]
    return "".join(delimiter.join(row) + "\n" for row in [header, *cells])


def comma(value):
    return repr(value).replace(".", ",")


def fortran(value):
    return re.sub(r"D(?=.\d{3})", "", f"{value:25.16E}".replace("E", "D"))


CLEAN = written()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
SPELLINGS = {
    "clean": CLEAN,
    **{
        encoding: ("Messung bei 20 °C\n" + CLEAN).encode(encoding)
        for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": written("\t"),
    "tabs and decimal commas": written("\t", comma),
    "semicolons": written(";"),
    "semicolons and decimal commas": "sep=;\n" + written(";", comma),
    "quoted decimal commas": written(",", lambda v: f'"{comma(v)}"'),
    "padded quotes": written(" , ", lambda v: f'"{v!r}"'),
    "case, spaces and units": written(", ", header=("Time (s)", " X [m]", "M0", "m_1", "m 2")),
    "whitespace": written("   ", missing="NaN"),
    "whitespace and units": written(" ", missing="NA", header=("t (s)", "x [m]", *NAMES)),
    "whitespace and decimal commas": written(" ", comma, "nan"),
    "aligned with tabs": written("\t\t", missing="NaN"),
    "fortran": written("", fortran, "   NaN", (" t", " x", " m0", " m1", " m2")),
    "savetxt": "# t,x,m0,m1,m2\n" + written(" ", missing="nan").split("\n", 1)[1],
    **{f"missing as {mark}": written(missing=mark) for mark in ("NA", "n/a", "#N/A", "NULL", " ")},
    "mixed marks beyond doubt": written(";").replace("0.7;", "0,7;"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "unicode minus": CLEAN.replace("-", "−"),
    "titles": 'm0 against t and x\n2024\nRun 7, 12, "draft\n\n# t, x, m0\n' + CLEAN,
    "units row": HEADER + "s,m,1,1,1\n" + BODY,
    "comments": HEADER + '# a "note\n' + "% more, 1\n".join(ROWS) + "  # end\n",
    "trailing comments": HEADER + BODY.replace("\n", " # checked, twice\n"),
    "blank rows": "\n" + HEADER + "\n,,,,\n  \n".join(ROWS) + "\n\x1a",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "reversed": HEADER + "".join(reversed(ROWS)),
    "concatenated": CLEAN + "\ufeff" + CLEAN,
    "index column": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "notes": HEADER.replace("\n", ",note\n") + BODY.replace("\n", ',"a, b\n# c"\n'),
    "round-off in a time": CLEAN.replace("0.1,0.7", "0.10000000000000002,0.7"),
    "a row without readings": CLEAN + "9,9,,,\n",
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "sensors.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_bits(save, spelling):
    read = read_observations(save(SPELLINGS[spelling]), (*NAMES, "m3"), 1)
    assert read.names == NAMES
    np.testing.assert_array_equal(read.times, TIMES)
    np.testing.assert_array_equal(read.positions, X[:, None])
    np.testing.assert_array_equal(read.values, VALUES)


def test_columns_map_other_names_even_swapped_ones(save):
    path = save(written(header=("Zeit", "x", "m1", "m0", "Flux [W]")))
    read = read_observations(path, NAMES, 1, {"t": "zeit", "m0": "m1", "m1": "m0", "m2": "flux"})
    np.testing.assert_array_equal(read.values, VALUES)


def test_an_exact_name_wins_and_unused_columns_are_reported(save, caplog):
    read = read_observations(save("T,time,x,m0\n300,1,2,3\n"), NAMES, 1)
    assert read.times.tolist() == [1]
    assert "ignoring 'T'" in caplog.text


def test_rows_that_complete_each_other_are_merged(save):
    read = read_observations(save("t,x,m0,m1\n0,0,1,\n0,0,,2\n"), NAMES, 1)
    assert read.values.tolist() == [[[1], [2]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,x,m0\n", "no readings"),
        ("t,x,m0\n0,0,NA\n", "no readings"),
        ("0,0,1\n0,1,2\n", "no header"),
        ("t,pos,m0\n0,0,1\n", r"line 1: no column is named x.*'pos'.*columns="),
        ("t,x,density\n0,0,1\n", "no column is named m0 or m1"),
        ("t,x,m0,m0\n0,0,1,2\n", "could each be m0"),
        ("t,x,m0\n0,0,1\n\n0,1,5\n0,0,2\n", r"duplicates of m0.*line 2.*line 5"),
        ("t,x,m0\n0,0,\n0,1,-inf\n", "line 3: m0 = -inf is not finite"),
        ("t,x,m0\n0,0,1e999\n", "line 2: m0 = inf"),
        ("t,x,m0\n0,0,1\n,1,2\n", "line 3: t is missing"),
        ("t,x,m0\n,,5\n0,1,2\n", "line 2: t is missing"),
        ("t,x,m0\n0,0,1\n0,1,oops\n", "line 3, column m0: 'oops'"),
        ("t,x,m0\nnoon,left,5\n0,1,2\n", "line 2, column t: 'noon'"),
        ("t,x,m0\n0,0,1_0\n", "'1_0' is not a number"),
        ("m0,t,x\n1,0,0\n#DIV/0!,0,1\n", "line 3, column m0"),
        ("t,x,m0\n2024-01-01,0,1\n5,0,1\n", "line 3: t is not a time stamp"),
        ("t,x,m0\n01/02/2024,0,1\n01/03/2024,0,1\n", "day or the month"),
        ("t,x,m0\n23:59:59,0,1\n00:00:00,0,1\n", "midnight"),
        ("t,m0_1,m0_2\n0,1,2\n", "If each column is a sensor"),
        ("t,m0 x=0,m1\n0,1,2\n", "'m1' has no position"),
        ("VARIABLES=t,x,m0\nZONE I=3,\n F=BLOCK\n0 0 0\n0 .5 1\n1 2 3\n", "DATAPACKING=POINT"),
        ("t,x,m0,m1\n0,0,1,2\n0,1,1", "line 3 has 3 cells.*cut short"),
        ("t,x,m0\n0,0,1\n0,1,1,5\n", "line 3 has 4 cells.*semicolons"),
        ("t x m0 m1\n0 0 1\n", "line 2 has 3 cells.*NaN"),
        ('t,x,m0,note\n0,0,1,ok\n0,1,1,"open\n0,2,1,ok\n', "line 3: a quotation mark"),
        ("t;x;m0\n0;0,5;1.234\n", r"mixes decimal marks: '1.234' \(line 2"),
        ("t\tx\tm0\n0\t1\t1,234\n", "may be a decimal mark or separate thousands"),
        ("id,t,x,m0\n#1,0,0,1\nb,0,1,1\n", "line 2 may be a comment"),
        ("t,x,m0\n0,0,1\n0,1,1\nt,m0,pos\n1,1,1\n", "line 4, column t"),
        ("t,x,m0\n0,0,\n0,0.5,1\n0,1.5,1\n", r"line 4: x = 1.5 is outside the domain \[0, 1\]"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_is_wrong_is_named_with_its_file_and_place(save, content, message):
    with pytest.raises(InputError, match=rf"sensors\.csv.*{message}"):
        read_observations(save(content), NAMES, 1, domain=[(0, 1)])


@pytest.mark.parametrize(
    ("columns", "message"), [({"density": "m0"}, "our name"), ({"m1": "flux"}, "no column 'flux'")]
)
def test_a_wrong_mapping_is_refused(save, columns, message):
    with pytest.raises(InputError, match=message):
        read_observations(save(CLEAN), NAMES, 1, columns)


def test_an_end_saved_with_few_digits_lands_on_the_end(save):
    read = read_observations(save("t,x,m0\n0,6.28319,1\n"), NAMES, 1, domain=[(0, 2 * np.pi)])
    assert read.positions[0, 0] == 2 * np.pi


def test_line_numbers_hold_beyond_the_first_block(save):
    rows = "".join(f"{i},0,1\n\n" for i in range(30_000))
    with pytest.raises(InputError, match="line 60002, column m0"):
        read_observations(save("t,x,m0\n" + rows + "0,1,?\n"), NAMES, 1)


def test_sensors_that_share_no_times_or_places_are_refused(save):
    rows = "".join(f"{i},{i},1\n" for i in range(13_000))
    with pytest.raises(InputError, match="13,000 times × 13,000 positions"):
        read_observations(save("t,x,m0\n" + rows), NAMES, 1)


def test_oversized_text_is_refused_before_it_is_parsed(save, monkeypatch):
    path = save("t,x,m0\n0,0,oops\n" + "0,0,1\n" * 50_000)
    monkeypatch.setattr(table, "MAX_NUMBERS", 1000)
    with pytest.raises(InputError, match="above the limit of 1,000"):
        read_observations(path, NAMES, 1)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="GiB for text"):
        read_observations(path, NAMES, 1)


def test_a_table_needs_no_time(save):
    read = read_table(save("X;Y;P11\n1;2;0,5\n0;2;1,5\n"), ("x", "y"), ("p11", "p12"))
    points, index = read.distinct(("x", "y"))
    assert points.tolist() == [[0, 2], [1, 2]]
    assert read.collect("p11", index, 2).tolist() == [1.5, 0.5]
