"""One scan, saved in the many ways that instruments and people save scans."""

import io
import shlex
import struct
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from conftest import ROOT
from scans import BALL, RING, instrument
from scipy.io import savemat
from skrf.io.touchstone import Touchstone
from test_import import save_mat73
from test_traces import total

from dctmc_cli import api
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file

CLEAN, G = RING.arrays(), "--wave-speed 1500 --green standard"
FIELD, WHERE, HERTZ = CLEAN["scattered"], CLEAN["sources"], CLEAN["frequencies"]
ENTRIES = [(f, d, s, complex(v)) for (f, d, s), v in np.ndenumerate(FIELD)]
TOUCHSTONE = ROOT.parent / "shared/data/touchstone"


def write_table(name, header, rows, separator=","):
    lines = [separator.join(x if isinstance(x, str) else repr(float(x)) for x in r) for r in rows]
    Path(name).write_text("\n".join([header, *lines]) + "\n")


def write_positions():
    rows = [(number + 1, *(1e3 * point)) for number, point in enumerate(WHERE)]
    write_table("positions.csv", "channel,x (mm),y (mm)", rows[::-1])


def assert_clean(cli, line):
    said = cli(f"import {line} -o d.h5 --force {G}").stderr
    scan = api.read_data("d.h5").measurements
    np.testing.assert_allclose(scan.scattered, RING.scattered(), rtol=1e-6)
    np.testing.assert_allclose(scan.survey.sources, WHERE, atol=1e-12)
    assert scan.survey.monostatic
    return said


def pair(d, s, unit=1):
    return (*unit * WHERE[s], *unit * WHERE[d])


def spelled(value):
    return f"{value:,.6f}"


#: A header, and the row for (frequency, detector, source, value).
TABLES = {
    "decibels": (
        "sx,sy,rx,ry,Frequency (Hz),Magnitude (dB),Phase (deg)",
        lambda f, d, s, v: (*pair(d, s), HERTZ[f], 20 * np.log10(abs(v)), np.angle(v, deg=True)),
    ),
    "polar": (
        "sx,sy,rx,ry,freq,amplitude,phase_rad",
        lambda f, d, s, v: (*pair(d, s), HERTZ[f], abs(v), np.angle(v)),
    ),
    "x-z": (
        "source_x,source_z,detector_x,detector_z,frequency,real,imag",
        lambda f, d, s, v: (*pair(d, s), HERTZ[f], v.real, v.imag),
    ),
    "flat-z": (
        "sx,sy,rx,ry,sz,rz,frequency,real,imag",
        lambda f, d, s, v: (*pair(d, s), 0.3, 0.3, HERTZ[f], v.real, v.imag),
    ),
    "units-row": (
        "sx,sy,rx,ry,frequency,real,imag\nmm,mm,mm,mm,[kHz],V,V",
        lambda f, d, s, v: (*pair(d, s, 1e3), HERTZ[f] / 1e3, v.real, v.imag),
    ),
    "thousands": (
        "sx,sy,rx,ry,frequency,real,imag",
        lambda f, d, s, v: (*pair(d, s), f'"{spelled(HERTZ[f])}"', v.real, v.imag),
    ),
    "indices": (
        "i,j,k,sx,sy,rx,ry,frequency,real,imag",
        lambda f, d, s, v: (s, d, f + 1, *pair(d, s), HERTZ[f], v.real, v.imag),
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(cli, name):
    header, row = TABLES[name]
    write_table("scan.csv", header, [row(*entry) for entry in ENTRIES])
    assert_clean(cli, "scan.csv")


def test_numbered_channels_with_a_table_of_positions(cli):
    rows = [(f"{s + 1}", f"{d + 1}", HERTZ[f], v.real, v.imag) for f, d, s, v in ENTRIES]
    write_table(
        "scan.csv",
        "tx,rx,frequency,real,imag",
        rows[::-1][len(rows) // 2 :] + rows[len(rows) // 2 :],
    )
    write_positions()
    assert_clean(cli, "scan.csv --positions positions.csv")
    assert "--positions" in cli(f"import scan.csv -o e.h5 {G}", code=2).stderr
    write_table("few.csv", "channel,x,y", [(1, 0, 0), (2, 0, 1)])
    assert (
        "lacks channel 3" in cli(f"import scan.csv -o e.h5 {G} --positions few.csv", code=2).stderr
    )


def test_a_planar_array_stays_three_dimensional(cli):
    points = BALL.sources[:25]
    rows = [(*points[s], *points[d], 1, 1 + d, s - 0.5) for d, s in np.ndindex(25, 25)]
    write_table("scan.csv", "sx,sy,sz,rx,ry,rz,wavenumber,real,imag", rows)
    assert cli.json("import scan.csv -o d.h5")["dimensions"] == 3
    assert cli.json("import scan.csv -o e.h5 --dimensions 2")["dimensions"] == 2


def test_a_workbook(cli):
    book, (header, row) = openpyxl.Workbook(), TABLES["x-z"]
    for cells in (["Scan of 3 May"], [], header.split(","), *(row(*e) for e in ENTRIES)):
        book.active.append(cells)
    book.create_sheet("blank")
    book.create_sheet("Read me", 0).append(["Measured in week", 18])
    book.save("scan.xlsx")
    assert_clean(cli, "scan.xlsx")
    book.copy_worksheet(book["Sheet"])
    book.save("two.xlsx")
    assert "several sheets" in cli("import two.xlsx -o two.h5", code=2).stderr


def test_without_the_extra_the_message_gives_the_pip_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "segyio", None)
    Path("scan.segy").write_bytes(bytes(4000))
    assert "pip install 'dctmc-cli[formats]'" in cli("import scan.segy -o d.h5", code=2).stderr


@pytest.mark.slow
def test_map_coordinates_lose_no_accuracy(cli):
    far, (header, row) = np.array([4e5, 6e6]), TABLES["x-z"]
    write_table("scan.csv", header, [np.add(row(*e), [*far, *far, 0, 0, 0]) for e in ENTRIES])
    cli(f"import scan.csv -o d.h5 {G}")
    there = api.invert(RING.config(f"grid.center={far.tolist()}"), api.read_data("d.h5"))
    here = api.invert(RING.config(), RING.data())
    assert np.linalg.norm(there.chi - here.chi) < 0.01 * np.linalg.norm(here.chi)


@pytest.mark.slow
def test_a_table_takes_at_most_four_times_its_size(tmp_path):
    random = np.random.default_rng(0)
    rows = [(s, 0, d, 9, 2, *random.normal(size=2)) for s, d in np.ndindex(200, 200)]
    write_table(tmp_path / "scan.csv", "sx,sy,rx,ry,wavenumber,real,imag", rows)
    tracemalloc.start()
    import_file(tmp_path / "scan.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (tmp_path / "scan.csv").stat().st_size


NESTED = "--scattered scan.Es --frequencies scan.f"
NESTED += " --sources scan.array.x,scan.array.y --detectors scan.array.x,scan.array.y"


def opaque_variable():
    """A MATLAB string, table or date as a v5 file holds it: an object with no dimensions."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    inner = io.BytesIO()
    savemat(inner, {"x": np.zeros((6, 1), np.uint32)})
    texts = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + inner.getvalue()[128:])


def test_matlab_structs_and_cells_beside_other_things(cli):
    array = {"x": WHERE[:, 0], "y": WHERE[:, 1]}
    savemat("struct.mat", {"scan": {"Es": FIELD, "f": HERTZ, "array": array, "by": "lab 2"}})
    Path("struct.mat").write_bytes(Path("struct.mat").read_bytes() + opaque_variable())
    assert_clean(cli, f"struct.mat {NESTED}")
    whole = NESTED.replace("scan.Es", "scan")
    assert "Es, f" in cli(f"import struct.mat -o e.h5 {G} {whole}", code=2).stderr
    cells = np.empty(2, object)
    cells[:] = list(FIELD)
    savemat("cell.mat", CLEAN | {"scattered": cells})
    assert_clean(cli, "cell.mat")


def test_matlab_73_structs_cells_text_and_empties(cli):
    plain = {"scan/f": HERTZ, "scan/array/x": WHERE[:, 0], "scan/array/y": WHERE[:, 1]}
    plain |= {"#refs#/a": FIELD[0], "#refs#/b": FIELD[1], "name": [104.0, 105], "none": [0.0, 0]}
    save_mat73("scan.mat", plain)
    with h5py.File("scan.mat", "r+") as file:
        file["scan/Es"] = np.array([[file[f"#refs#/{n}"].ref] for n in "ab"], h5py.ref_dtype)
        file["scan/Es"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["name"].attrs["MATLAB_class"] = np.bytes_("char")
        file["none"].attrs["MATLAB_empty"] = 1
    assert_clean(cli, f"scan.mat {NESTED}")
    for name, words in (("name", "MATLAB char"), ("none", "is empty")):
        flags = NESTED.replace("scan.f", name)
        assert words in cli(f"import scan.mat -o e.h5 {G} {flags}", code=2).stderr


def test_octaves_text_files_get_the_cure(cli):
    Path("scan.mat").write_text("# Created by Octave 8.4.0\n# name: f\n# type: scalar\n1\n")
    assert "save -v7" in cli("import scan.mat -o d.h5", code=2).stderr


def test_someone_elses_hdf5_file(cli):
    with h5py.File("scan.dat", "w", userblock_size=1024) as file:
        file.update(CLEAN)
        file.attrs["format_version"] = "7.2b"
    assert_clean(cli, "scan.dat")


def test_our_own_file_keeps_its_kind_of_source_and_its_unit(cli):
    waves = "--set sources={kind:\tplane-wave,count:\t8} --set grid.unit=mm"
    cli("simulate disc.yaml -o d.h5", *waves.split(" "))
    summary = cli.json("import d.h5 -o e.h5")
    assert (summary["source_kind"], summary["length_unit"]) == ("plane-wave", "mm")
    assert summary["data_digest"] == cli.json("info d.h5")["data_digest"]


def test_a_real_field_gets_a_warning(cli):
    np.savez("scan.npz", **CLEAN | {"scattered": np.abs(FIELD)})
    assert "magnitudes" in cli(f"import scan.npz -o d.h5 {G}").stderr


def test_frequencies_are_picked_from_any_format(cli):
    np.savez("scan.npz", **CLEAN)
    for flags in (f"--at {HERTZ[1]:.3g}", "--band 70e3:200e3"):
        picked = cli.json(f"import scan.npz -o d.h5 --force {G} {flags}")
        assert picked["wavenumbers"] == pytest.approx(RING.k[1:])
    assert "no frequency is near" in cli(f"import scan.npz -o e.h5 {G} --at 1e3", code=2).stderr


def write_touchstone(name, field):
    lines = ["! ring array", "# kHz S MA R 50"]
    for hertz, matrix in zip(HERTZ, np.where(np.isnan(field), 0.4, field.conj()), strict=True):
        pairs = [f"{abs(s):.9e} {np.angle(s, deg=True):.8f}" for s in matrix.flat]
        rows = [" ".join(pairs[i : i + 4]) for i in range(0, len(pairs), 4)]
        lines += [f"{hertz / 1e3:.12g} {rows[0]}", *rows[1:]]
    Path(name).write_text("\n".join(lines) + "\n")


def test_a_network_analysers_scan(cli):
    write_positions()
    write_touchstone("scan.s24p", instrument(RING) * (RING.direct() + RING.scattered()))
    write_touchstone("empty.s24p", instrument(RING) * RING.direct())
    flags = "--wave-speed 1500 --positions positions.csv"
    cli(f"import scan.s24p -o d.h5 {flags} --reference empty.s24p")
    field = api.read_data("d.h5").measurements.scattered
    np.testing.assert_allclose(field, RING.scattered() + 0 * RING.direct(), rtol=1e-5)
    Path("cut.s24p").write_text(Path("scan.s24p").read_text()[:-300])
    assert "not a whole Touchstone" in cli(f"import cut.s24p -o e.h5 {flags}", code=2).stderr


@pytest.mark.parametrize("name", ["Agilent_E5071B.s4p", "test_multiport.s12p"])
def test_touchstone_files_have_the_values_that_scikit_rf_reads(cli, name):
    if not (path := TOUCHSTONE / name).exists():
        pytest.skip(f"{name} is not ours to copy; put it in ../shared/data/touchstone")
    _, matrices = Touchstone(str(path)).get_sparameter_arrays()
    ports = matrices.shape[1]
    write_table("xy.csv", "x,y", WHERE[:ports])
    data = import_file(path, ImportOptions(wave_speed=3e8, positions="xy.csv", screening=False))
    apart = ~np.eye(ports, dtype=bool)
    np.testing.assert_allclose(total(data)[:, apart], matrices.conj()[:, apart], atol=1e-12)


@pytest.mark.parametrize("name", ["scan.mat", "scan.h5", "scan.csv"])
def test_info_lists_the_variables_and_a_command_that_works(cli, name):
    savemat("scan.mat", {"run": {"Es": FIELD, "freq": HERTZ, "tx": WHERE, "rx": WHERE}})
    with h5py.File("scan.h5", "w") as file:
        file.update({"a/field": FIELD, "a/f": HERTZ, "x": WHERE[:, 0], "y": WHERE[:, 1]})
    write_table("scan.csv", TABLES["x-z"][0], [TABLES["x-z"][1](*entry) for entry in ENTRIES])
    facts = cli.json(f"info {name}")
    assert "(2, 24, 24)" in str(facts["variables"]) or "detector_z" in facts["variables"]
    words = shlex.split(facts["import"].replace("SPEED", "1500"))[1:]
    assert cli.json(words[0], *words[1:])["measurements"] == FIELD.size
