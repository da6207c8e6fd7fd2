"""Small tables: one treatment of a key column, a unit and an extra column, for every kind."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

from dctmc_cli import api
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.channels import POSITIONS, named_table
from dctmc_cli.importing.formats.clock import _GAINS, for_each_sample, time_axis
from dctmc_cli.importing.formats.lists import read_rows
from dctmc_cli.importing.formats.orientations import ORIENTATIONS
from dctmc_cli.importing.formats.pairs import PAIRS
from dctmc_cli.importing.formats.picks import PICKS, read_picks
from dctmc_cli.importing.formats.variables import _SPECTRA
from dctmc_cli.importing.formats.views import ANGLES, DIRECTIONS
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Traces

NUMBERS = np.arange(1, 13)
AS_TEXT = sorted(range(12), key=lambda row: str(row + 1))
#: Each kind's layout, its key's title, its values' titles, and a unit that it takes.
KINDS = {
    "positions": (POSITIONS, "port", ["x", "y"], "mm"),
    "orientations": (ORIENTATIONS, "port", ["dx", "dy", "dz"], None),
    "angles": (ANGLES, "view", ["angle"], "deg"),
    "directions": (DIRECTIONS, "view", ["k_x", "k_y", "k_z"], None),
    "pairs": (PAIRS, "pair", ["tx", "rx"], None),
    "picks": (PICKS, "Trace No.", ["time", "error"], "ns"),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, layout, count=None, **flags):
    Path("t.csv").write_text(text, "utf-8")
    return read_rows(Path("t.csv"), layout, ImportOptions(**flags), count)


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_heeds_its_key_and_unit_and_ignores_an_extra_column(kind, separator, caplog):
    layout, key, titles, unit = KINDS[kind]
    values = 7 * NUMBERS[:, None] + np.arange(len(titles))
    header = ["weight", *(f"{t} ({unit})" if unit else t for t in titles[::-1]), key, "note"]
    rows = [[0.5, *values[n, ::-1], n + 1, "ok"] for n in AS_TEXT]
    table = read(lines([header, *rows], separator), layout)
    assert np.array_equal(table.values, values) and np.array_equal(table.keys, NUMBERS)
    assert table.unit == unit and "ignoring the columns weight, note" in caplog.text
    with pytest.raises(InputError, match=r"line 14: \w+ 1 is listed twice"):
        read(lines([header, *rows, rows[0]], separator), layout)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "picks"])
def test_an_unknown_column_that_may_be_a_key_is_refused_only_out_of_order(kind):
    layout, _, titles, _ = KINDS[kind]
    rows = [[f"A{n + 1}", *[n] * len(titles)] for n in range(12)]
    assert np.array_equal(read(lines([["tag", *titles], *rows]), layout).values[:, 0], NUMBERS - 1)
    with pytest.raises(InputError, match="the column tag may number the rows"):
        read(lines([["tag", *titles], *(rows[n] for n in AS_TEXT)]), layout)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("angle (deg)\n0\n22.5\n45\n", "deg"),
        ("# angle_deg\n0\n22.5\n45\n", "deg"),
        ("Rotation angles of the sample, in degrees\n\n0\n22.5\n45\n", "deg"),
        ("θ [°]\n0\n22,5\n45\n", "deg"),
        ("angle/rad\n0\n22.5\n45", "rad"),
        ("degrees\n0\n22.5\n45\n", "deg"),
        ("view;angle\n-;°\n3;45\n1;0\n2;22,5\n", "deg"),
        ("0°\n22.5°\n45°\n", "deg"),
        ("0 deg\n22.5 deg\n45 deg\n", "deg"),
        ("angles (deg)\n[0, 22.5, 45]\n", "deg"),
        ("frame,stage_deg\n1,0\n2,22.5\n3,45\n", "deg"),
        ("file,angle\nv03.tif,45\nv2.tif,22.5\nv1.tif,0\n", None),
        (",angle\n0,0\n1,22.5\n2,45\n", None),
        ("2 45\n0 0\n1 22.5\n", None),
        ("# steps of 22.5 deg at 633 nm\n0 # first\n22.5\n45\nend\n", None),
        ("Scan 3 (copy)\n\n0\n22.5\n45\n", None),
        ("0 22.5 45", None),
        ("view,angle\n-,-\n1,0\n2,22.5\n3,45\n", None),
        ("step,angle\n300,0\n200,22.5\n100,45\n", None),
        ("step,angle\n2,0\n1,22.5\n0,45\n", None),
        ("frame,angle\n10,0\n20,22.5\n40,45\n", None),
        ("# angles\n1 0\n2 22.5\n3 45\n", None),
        ("Scan 3\n0\n22.5\n45\n", None),
        ("0.0000000\n22.5000000\n45", None),
        ("0\n22,5\n45\n", None),
        ("view,angle\n1,0\n2,22.5\n3,45\nTotal,67.5\n", None),
    ],
)
def test_angles_as_people_write_them(text, unit):
    table = read(text, ANGLES, 3)
    assert table.values.tolist() == [[0], [22.5], [45]] and table.unit == unit


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("1.5 -2\n3 4\n", None),
        ("1.5\t\t-2\n3\t4\n", None),
        ("1,5 -2\n3 4\n", None),
        ("[[1.5, -2],\n [3, 4]]\n", None),
        ("# antenna positions\n1.5 -2;\n3 4;\n", None),
        ("Operator,Jane\n\n1.5,-2\n3,4\n", None),
        ("# columns: y x\n-2 1.5\n4 3\n", None),
        ("# y x\n-2,1.5\n4,3\n", None),
        ("# x (mm),y (mm)\n1.5 -2\n3 4\n", "mm"),
        ("ch x [mm] y [mm]\n2 3 4\n1 1.5 -2\n", "mm"),
        ("Positions (µm)\nname,X pos,Y pos,note\nleft,1.5,-2\nright,3,4,bent\n", "um"),
        ("index,Port #,x_cm,z_cm\n0,P7,3,4\n1,P5,1.5,-2\n", "cm"),
        ("| x | y |\n|---|---|\n| 1.5 mm | -2 mm |\n| 3 mm | 4 mm |\n", "mm"),
        ("x,y\n\n1.5,-2\n\n# 9,9\nx,y\n3,4\n\n", None),
    ],
)
def test_positions_as_people_write_them(text, unit):
    table = read(text, POSITIONS)
    assert table.values.tolist() == [[1.5, -2], [3, 4]] and table.unit == unit


@pytest.mark.parametrize(
    ("layout", "text", "words"),
    [
        (ANGLES, "angle (mrad)\n1\n2\n", "line 1: the unit is mrad; use one of rad, deg"),
        (ANGLES, "frame,angle\n30,1.5\n10,2.5\n", "the column frame may number the rows"),
        (ANGLES, "file,angle\nv10.tif,1\nv2.tif,2\n", "the column file may number the rows"),
        (ANGLES, "# step,angle\n30,5\n20,6\n", "add --decimal"),
        (ANGLES, "1.2345e-01\n" * 4 + "1.2345e-0", "truncated"),
        (POSITIONS, "# positions in inches\n1.5 2\n", "the unit is inches"),
        (POSITIONS, "x (æm),y (æm)\n1.5,2\n", "the unit is æm"),
        (ANGLES, "view\n1\n2\n", "lacks the angle"),
        (ANGLES, "angle\nabout 0\n1\n2\n", "line 2"),
        (ORIENTATIONS, "sensor,theta,phi\n1,0,90\n2,90,0\n", "give x, y, z"),
        (ANGLES, "angle_gon\n1\n2\n", "the unit is gon"),
        (ANGLES, "angle (rad)\n1°\n2°\n", "the units are deg, rad"),
        (ANGLES, "1,047\n2,094\n3,142\n", "add --decimal"),
        (ANGLES, "0.1\n#REF!\n0.3\n", "line 2"),
        (ANGLES, "0.1\n0.2\nn/a\n", "line 3"),
        (ANGLES, "0.1\nskipped\n0.3\n", "line 2"),
        (POSITIONS, "x (mm),y (m)\n1,2\n", "the units are m, mm"),
        (POSITIONS, "x_ft,y_ft\n1,2\n", "the unit is ft"),
        (POSITIONS, "port,r,theta\n1,2,3\n2,2,4\n", "lacks x, y"),
        (POSITIONS, "1,0.5,2\n2,0.7,3\n", "needs a header"),
        (POSITIONS, "x,y\n1,5,2,5\n3,5,4,5\n", "decimal commas"),
        (POSITIONS, "x,y,gain\n1,2,1\n3,1\n5,6,1\n", "line 3: has 2 of 3 columns"),
        (POSITIONS, "0.5\n0.1,0.2\n0.3,0.4\n", "line 1"),
        (ORIENTATIONS, "port,theta,phi\n1,0,90\n2,90,0\n", "give x, y, z"),
        (ORIENTATIONS, "# port theta phi\n1 0 90\n2 90 0\n", "give x, y, z"),
        (ORIENTATIONS, "dx,dy,gain\n1,0,9\n0,1,9\n", "lacks z"),
        (PICKS, "shot,receiver,time\n1,1,0.5\n1,2,0.6\n", "lacks trace"),
        (PICKS, "trace,error\n1,0.5\n", "lacks the time"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(layout, text, words):
    with pytest.raises(InputError, match=words):
        read(text, layout)


@pytest.mark.parametrize(
    ("layout", "title", "unit"),
    [
        (ANGLES, "AngleDeg", "deg"),
        (ANGLES, "angle_degrees_measured", "deg"),
        (ANGLES, "# Angles (deg) of scan 3", "deg"),
        (ANGLES, "Winkel [Grad]", "deg"),
        (ANGLES, "# rotation angles (see notes)", None),
        (ANGLES, "Angles (measured)", None),
        (ANGLES, "angle (stage)", None),
        (ANGLES, "# angles of two turns", None),
        (ANGLES, "# exposure (ms)", None),
        (POSITIONS, "# positions in mm, measured 2024", "mm"),
        (POSITIONS, "x (measured) [mm],y (measured) [mm]", "mm"),
        (POSITIONS, "# radius (mm): 50", None),
        (POSITIONS, "# good to a few mm", None),
        (_SPECTRA["frequencies"], "Frequencies (S21 sweep)", None),
        (_SPECTRA["frequencies"], "FreqMHz", "mhz"),
        (_GAINS, "gain (dB re 1)", "db"),
    ],
)
def test_a_unit_is_told_from_a_remark(layout, title, unit):
    rows = [[n + 0.5] * layout.widths[0] for n in range(3)]
    table = read(f"{title}\n{lines(rows)}", layout)
    assert table.values.tolist() == rows and table.unit == unit


@pytest.mark.parametrize("ids", [(57, 12, 88), (2, 3, 1), (1, 2, 1)])
@pytest.mark.parametrize("header", ["led,x,y,z", "LED_ID,u,v,w"])
def test_an_id_is_no_frame_number(header, ids):
    rows = [[0.1 * n, 0.0, 1.0] for n in range(3)]
    text = lines([[header], *([n, *row] for n, row in zip(ids, rows, strict=True))])
    assert read(text, DIRECTIONS).values.tolist() == rows


@pytest.mark.parametrize("labels", [("N1", "S1"), ("PZT", "PZT"), (102, 101)])
def test_stations_whose_labels_do_not_count_stay_in_their_order(labels):
    table = read("station,x,y\n{},1.5,2\n{},3,4\n".format(*labels), POSITIONS)
    assert table.values.tolist() == [[1.5, 2], [3, 4]] and table.keys is None


@pytest.mark.parametrize(
    "titles",
    [
        "TxNum,RxNum",
        "txchan,rxchan",
        "tx_elem,rx_elem",
        "sourceID,receiverID",
        "shot,channel",
        "source,channel",
        "shot,trace",
        "shot,geophone",
        "sender,listener",
    ],
)
def test_pairs_keep_their_sides_in_either_order(titles):
    rows = [titles.split(","), [1, 2], [1, 3], [2, 1]]
    for order in 1, -1:
        assert read(lines(row[::order] for row in rows), PAIRS).values.tolist() == rows[1:]


@pytest.mark.parametrize("remark", ["# receiver list", "Pair list", "Receiver,Model B\n"])
def test_a_remark_swaps_no_pairs(remark):
    assert read(f"{remark}\n1 2\n2 3\n", PAIRS).values.tolist() == [[1, 2], [2, 3]]


@pytest.mark.parametrize(
    "titles",
    [
        "trace,tpick,terr",
        "Trace#,T,E",
        "TraceNo,Time,Error",
        "TraceNumber,PickTime,PickError",
        "tracenum,tt,et",
        "trace,t0,dt",
        "trace,time_picked,error",
        "record,time,error",
        "trace,time_picked,weight",
    ],
)
def test_picks_keep_their_errors(titles):
    table = read(f"{titles}\n7,30.5,1\n2,31.5,2\n", PICKS)
    width = 1 if "weight" in titles else 2
    assert table.values.tolist() == [[31.5, 2][:width], [30.5, 1][:width]]
    assert table.keys.tolist() == [2, 7]


def test_a_typed_list_may_end_in_a_short_number():
    assert read("0.392699082\n0.785398163\n1.570796327\n3.5", ANGLES).values[-1] == 3.5


def test_a_comma_between_two_whole_numbers():
    assert read("1,5\n2,5\n", PAIRS).values.tolist() == [[1, 5], [2, 5]]
    assert read("1,5\n2,5\n", PAIRS, decimal="comma").values.tolist() == [[1, 5], [2, 5]]
    assert read("# Source: lab\n1,5\n2,5\n", PAIRS).values.tolist() == [[1, 5], [2, 5]]
    assert read("view,angle\n1,5\n2,6\n", ANGLES).values.tolist() == [[5], [6]]
    assert read("1,5\n2,6\n", ANGLES, decimal="point").values.tolist() == [[5], [6]]
    assert read("1,5\n2,6\n", ANGLES, decimal="comma").values.tolist() == [[1.5], [2.6]]
    assert read('trace,t\n"1,000",5\n1,6\n', PICKS).keys.tolist() == [1, 1000]


def test_one_workbook_gives_both_positions_and_orientations():
    book = openpyxl.Workbook()
    book.active.append([None, "label", "port", "x (mm)", "y (mm)", "z (mm)", "ux", "uy", "uz"])
    book.active.append([None, "#2", 2, 4, 5, 6, 0, 1, 0])
    book.active.append([None, "#1", 1, 1, 2, 3, 0, 0, 1])
    book.save("t.xlsx")
    for layout, rows in (POSITIONS, [[1, 2, 3], [4, 5, 6]]), (ORIENTATIONS, [[0, 0, 1], [0, 1, 0]]):
        assert read_rows(Path("t.xlsx"), layout, ImportOptions()).values.tolist() == rows


def test_times_and_gains_heed_their_units():
    Path("t.csv").write_text("sample,time (µs),gain (dB)\n2,12,6\n1,10,0\n3,14,12\n", "utf-8")
    scan, options = Path("t.csv"), ImportOptions(times="t.csv")
    assert time_axis(scan, options, 3) == pytest.approx((5e5, 1e-5))
    assert for_each_sample(scan, "--time-gain", "t.csv", 3, options).tolist() == [0, 6, 12]
    Path("t.csv").write_text("gain (linear)\n1\n2\n4\n")
    with pytest.raises(InputError, match="the unit is lin; use one of db"):
        for_each_sample(scan, "--time-gain", "t.csv", 3, options)


def test_picks_are_in_the_unit_that_their_table_states():
    ends = np.zeros((1, 2)), np.ones((2, 2)), np.array([[0, 1], [0, 0]])
    files = [Traces(Path("scan"), "segy", *ends, 1000, 1e3, 0.0, lambda: iter([]), "m")]
    options = ImportOptions(picks="p.csv")
    # These would fit the record of one second as milliseconds too.
    Path("p.csv").write_text("trace,time (us),error (us)\n2,,\n1,400,5\n")
    expected = np.array([[1, 4e-4, 5e-6], [2, np.nan, np.nan]])
    assert read_picks(options, files) == pytest.approx(expected, nan_ok=True)
    for text, words in (
        ("trace,time (s)\n1,400\n", "in its unit, s, the times lie beyond the record"),
        ("trace,time,error\n1,400,\n2,400,5\n", "the error of trace 1 is missing"),
    ):
        Path("p.csv").write_text(text)
        with pytest.raises(InputError, match=words):
            read_picks(options, files)


def test_a_unit_of_length_that_conflicts_with_the_flag_is_refused():
    Path("s.csv").write_text("x (mm),y (mm)\n10,20\n")

    def points(unit):
        options = ImportOptions({"sources": "s.csv"}, length_unit=unit)
        return named_table(Path("scan"), options, "sources").tolist()

    assert points(None) == [[0.01, 0.02]] and points("mm") == [[10, 20]]
    with pytest.raises(InputError, match=r"s\.csv: the file says mm, but --length-unit says cm"):
        points("cm")


@pytest.mark.parametrize("scan", ["all.npz", "some.csv", "pairs"])
def test_each_dipole_gets_the_orientation_of_its_port(cli, scan):
    rng = np.random.default_rng(0)
    points, along = rng.normal(size=(2, 12, 3)).round(4)
    Path("xyz.csv").write_text(lines([["port", *"xyz"], *([n + 1, *points[n]] for n in range(12))]))
    rows = [["port", "dx", "dy", "dz"], *([n + 1, *along[n]] for n in AS_TEXT)]
    Path("along.csv").write_text(lines(rows))
    np.savez("all.npz", scattered=rng.normal(size=(12, 12)) + 1j, frequencies=[1e8])
    some = [[s, d, 1e8, s, d] for s in (2, 11) for d in (3, 10, 12)]
    Path("some.csv").write_text(lines([["tx", "rx", "frequency", "real", "imag"], *some]))
    Path("pairs").mkdir()
    for n in range(1, 7):
        Path(f"pairs/ant{n}_ant{n + 6}.s2p").write_text("# MHz S RI R 50\n100 0 0 1 2 1 2 0 0\n")
    line = f"import {scan} --positions xyz.csv --orientations along.csv --wave-speed 3e8"
    cli(f"{line} --dimensions 3 --no-screening -o d.h5")
    survey = api.read_data("d.h5").measurements.survey
    for places, found in zip((survey.sources, survey.detectors), survey.orientations, strict=True):
        ports = np.linalg.norm(places[:, None] - points, axis=2).argmin(axis=1)
        assert np.allclose(found, along[ports] / np.linalg.norm(along[ports], axis=1)[:, None])
    Path("along.csv").write_text(lines(row for row in rows if row[0] != 10))
    assert "lacks port 10" in cli(f"{line} --dimensions 3 -o e.h5", code=2).stderr


def test_frequencies_and_wavenumbers_are_in_the_unit_of_their_header(cli):
    ends = {"sources": [[0.0, 1.0]], "detectors": [[2.0, 0.0], [3.0, 1.0]]}
    np.savez("scan.npz", scattered=np.ones((2, 2, 1), complex), **ends)
    Path("f.csv").write_text("no,f (kHz)\n2,3\n1,1.5\n")
    Path("k.csv").write_text("k (1/mm)\n1\n2\n")
    line = "import scan.npz --no-screening --force -o d.h5"
    for flags, expected in (
        ("--frequencies f.csv --wave-speed 1500", [2 * np.pi, 4 * np.pi]),
        ("--wavenumbers k.csv --length-unit mm", [1000, 2000]),
    ):
        cli(f"{line} {flags}")
        assert api.read_data("d.h5").measurements.wavenumbers == pytest.approx(expected)
    flags = "--frequencies f.csv --wave-speed 1500 --frequency-unit mhz"
    assert "says khz, but --frequency-unit" in cli(f"{line} {flags}", code=2).stderr
    assert "k.csv: is in 1/mm" in cli(f"{line} --wavenumbers k.csv", code=2).stderr
