"""One record, as loggers and solvers lay it out."""

import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from closure.errors import InputError
from closure.observations.readers import list_shots, read_observations

NAMES = ("m0", "m1")
WIDE = "0,2,3\n1,2.5,2.75\n"
LONG = "0 0 2\n0 0.5 3\n1 0 2.5\n1 0.5 2.75\n"
PROBES = "# Probe 0 (0 0 0.1)\n# Probe 1 (0.5 0 0.1)\n#   Probe  0  1\n#   Time\n"
SEGMENT = "Channels\t2\nTime\t12:00:00,5\t12:00:00,5\nX0\t0\t0\n***End_of_Header***\n"
LABVIEW = SEGMENT + "X_Value\tx\tm0\tComment\n"


def stamped(first, second, delimiter=","):
    rows = [
        ("time", "x", "m0"),
        (first, 0, 2),
        (first, 0.5, 3),
        (second, 0, 2.5),
        (second, 0.5, 2.75),
    ]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


FILES = {
    **{
        f"wide, {header}": f"t,{header}\n{WIDE}"
        for header in (
            "m0 x=0,m0 x=0.5",
            "M0 (x = 0 m),M0 (x = 0.5 m)",
            "m0 [W] at x=0,m0 [W] at x=5e-1",
            "m0@0,m0@0.5",
            "m0_x0,m0_x0p5",
            "m0_0.0,m0_0.5",
            "m0(0),m0(0.5)",
            "x=0 m0,x=0.5 m0",
        )
    },
    "wide with decimal commas": "t;m0 x=0;m0 x=0,5\ns;W;W\n0;2;3\n1;2,5;2,75\n",
    "wide, joined": "t,m0@0,m0@0.5\n0,2,3\nt,m0@0.5,m0@0\n1,2.75,2.5\n",
    "joined": "# t x m0 n\n0 0 2 7\n0 0.5 3 7\n# x t n m0\n# again\n0 1 7 2.5\n0.5 1 7 2.75\n",
    "joined, wider": "t,x,m0\n0,0,2\n0,0.5,3\nm0,n,x,t\n2.5,7,0,1\n2.75,7,0.5,1\n",
    "a comment that is no header": "t x m0\n" + LONG.replace("\n1 0 ", "\n# m0 at x and t\n1 0 "),
    "a block per probe": "# x = 0\nt,m0\n0,2\n1,2.5\n# x = 0.5\nt,m0\n0,3\n1,2.75\n",
    "labview": f"LabVIEW Measurement\t\n{LABVIEW}0\t0\t2\n0\t0,5\t3\tok\n\t\n"
    f"{LABVIEW}1\t0\t2,5\n1\t0,5\t2,75\n",
    "r": '"t" "x" "m0"\n' + "".join(f'"r{i}" {row}\n' for i, row in enumerate(LONG.splitlines())),
    "r, unquoted": "t x m0\n"
    + "".join(f"{i} {row}\n" for i, row in enumerate(LONG.splitlines(), 1)),
    "tecplot": 'TITLE = "m0"\nVARIABLES = "t", "x", "m0"\nZONE I=2, J=2, F=POINT\n' + LONG,
    "tecplot zones": 'VARIABLES = "x"\n"m0"\nZONE T="a"\n SOLUTIONTIME=0\n'
    ' DT=(SINGLE SINGLE)\n0 2\n0.5 3\nZONE T="b"\n STRANDID=1, SOLUTIONTIME=1\n0 2.5\n0.5 2.75\n',
    "stamps": stamped("2024-01-01T00:00:00Z", "2024-01-01T01:00:01+01:00"),
    "stamps with spaces": stamped("2024-12-31 23:59:59.25", "2025-01-01 00:00:00.25", " "),
    "stamps, day first": stamped("01.02.2024 23:59:59,5", "02.02.2024 00:00:00,5", ";"),
    "stamps, month first": stamped("1/13/2024 12:59:59 PM", "1/13/2024 1:00:00 PM"),
    "stamps of one day": stamped("01/02/2024 10:00:00", "01/02/2024 10:00:01"),
    "stamps from matlab": stamped("31-Jan-2024 23:59:59", "01-Feb-2024 00:00:00"),
    "times of day": stamped("9:59:59", "10:00:00"),
}
FOLDERS = {
    "openfoam": {"0/m0": PROBES + WIDE.replace(",", " "), "0/p": PROBES + "0 7 7\n"},
    "openfoam, restarted": {"0/m0": PROBES + "0 2 3\n", "1/m0": PROBES + "1 2.5 2.75\n"},
    "the quantity in the name": {"m0.csv": "t,0,0.5\n" + WIDE},
    "positions in names": {"x0.csv": "t,m0\n0,2\n1,2.5\n", "x0.5.csv": "t,m0\n0,3\n1,2.75\n"},
    "positions in titles": {
        "a": "# x = 0\nt,m0\n0,2\n1,2.5\n",
        "b": "Position: 0.5 m\nt,m0\n0,3\n1,2.75",
    },
    "times in names": {"t=0.csv": "x,m0\n0,2\n0.5,3\n", "t=1.csv": "x,m0\n0,2.5\n0.5,2.75\n"},
}


def saved(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder


def assert_record(read, name="m0"):
    assert (read.times.tolist(), read.positions.tolist()) == ([0, 1], [[0], [0.5]])
    assert read.values[:, read.names.index(name)].tolist() == [[2, 3], [2.5, 2.75]]


@pytest.mark.parametrize("layout", FILES)
def test_every_layout_of_a_file(tmp_path, layout):
    assert_record(read_observations(saved(tmp_path, {"a": FILES[layout]}) / "a", NAMES))


@pytest.mark.parametrize("layout", FOLDERS)
def test_every_layout_of_a_folder(tmp_path, layout):
    assert_record(read_observations(saved(tmp_path, FOLDERS[layout]), NAMES))


@pytest.mark.parametrize(
    ("files", "remedy", "columns"),
    [
        ({"a": "t,x=0,x=0.5\n" + WIDE}, r"columns=\{m0:\*\}", {"m0": "*"}),
        ({"a": "t,h x=0,h x=0.5\n" + WIDE}, r"columns=\{m0:\*\}", {"m0": "h"}),
        ({"a": "t,P1,P2\n" + WIDE}, r"columns=\{m0@0.5:", {"m0@0": "P1", "m0@0.5": "P2"}),
        ({"a": "t,1,2\n" + WIDE}, r"columns=\{m0@0.5:", {"m0@0": 1, "m0@0.5": 2}),
        ({"U": PROBES + "0 (2 7 7) (3 7 7)\n1 (2.5 7 7) (2.75 7 7)\n"}, "m0:U_x", {"m0": "U_x"}),
    ],
)
def test_the_remedy_for_unnamed_columns_works(tmp_path, files, remedy, columns):
    with pytest.raises(InputError, match=remedy):
        read_observations(saved(tmp_path, files), NAMES)
    assert_record(read_observations(tmp_path, NAMES, columns=columns))


def test_a_restarted_solver_gives_one_record(tmp_path):
    saved(tmp_path, {"0/m0": PROBES + "1 1 1\n2 2 2\n", "2/m0": PROBES + "3 3 3\n4 4 4\n"})
    assert read_observations(tmp_path, NAMES).values[:, 0, 1].tolist() == [1, 2, 3, 4]


def test_numbered_probes_are_not_taken_for_positions(tmp_path):
    saved(tmp_path, {"x1.csv": "t,m0\n0,2\n1,2.5\n", "x2.csv": "t,m0\n0,3\n1,2.75\n"})
    with pytest.raises(InputError, match=r"start it with the line '# x=0\.5'"):
        list_shots(tmp_path, NAMES)[0].read()


def test_fields_of_a_solver_are_renamed_file_by_file(tmp_path):
    saved(tmp_path, {"G": PROBES + "0 7 7\n1 7 7\n", "q": PROBES + WIDE.replace(",", " ")})
    assert_record(read_observations(tmp_path, NAMES, columns={"m0": "G", "m1": "q"}), "m1")


def test_probes_that_start_at_different_times_share_one_clock(tmp_path):
    saved(
        tmp_path, {"x=0": "t,m0\n10:00:00,1\n10:00:01,2\n", "x=1": "t,m0\n10:00:01,3\n10:00:02,4\n"}
    )
    read = read_observations(tmp_path, NAMES)
    np.testing.assert_array_equal(read.values[:, 0], [[1, np.nan], [2, 3], [np.nan, 4]])


def test_wide_runs_in_two_dimensions_each_start_their_own_clock():
    times = pd.to_datetime([0, 1, 500, 501], unit="s", utc=True)
    columns = {"m0 x=0 y=1": [1, 2, 3, 4], "m0 x=0 y=2": [5, 6, 7, 8], "sigma_s": [1, 1, 2, 2]}
    frame = pd.DataFrame({"shot": [1, 1, 2, 2], "t": times, **columns})
    read = list_shots(frame, ("m0", "sigma_s"), 2)[1].read()
    assert (read.times.tolist(), read.positions.tolist()) == ([0, 1], [[0, 1], [0, 2]])
    assert read.values.tolist() == [[[3, 7], [2, 2]], [[4, 8], [2, 2]]]


def test_a_spreadsheets_day_numbers_are_pointed_out(tmp_path, caplog):
    read_observations(saved(tmp_path, {"a": stamped(45352.41, 45352.42)}), NAMES)
    assert "counted in days" in caplog.text


def test_a_zip_archive_of_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.txt", "t x m0\n" + LONG)
    assert_record(read_observations(tmp_path / "a.zip", NAMES))


def test_a_workbook_with_dates_and_its_extra(tmp_path, monkeypatch):
    pytest.importorskip("python_calamine")
    times = pd.to_datetime([0, 1], unit="s") + pd.Timedelta(days=20_000)
    frame = pd.DataFrame({"Time": times, "m0 x=0": [2, 2.5], "m0 x=0.5": [3, 2.75]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    assert_record(read_observations(tmp_path / "a.xlsx", NAMES))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"moment-closure\[tables\]"):
        read_observations(tmp_path / "a.xlsx", NAMES)
