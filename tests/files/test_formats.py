"""One scan in other programs' files, and the corners of their specifications."""

import itertools
import re
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import segyio
from instruments import METRES, Ring, pressure
from scans import hiss
from scipy import sparse
from scipy.io import savemat
from skrf import network

from dctmc_cli import api
from dctmc_cli.importing.formats import segy
from dctmc_cli.importing.formats.seg2 import read_seg2
from dctmc_cli.importing.formats.touchstone import s_parameters
from dctmc_cli.importing.raw import ImportOptions, in_order

RING = Ring(count=12)
#: Positions on a lattice of millimetres, as every format can hold them.
XY, SHOTS = np.round(METRES * RING.points + 0.05, 3), pressure(RING)[0].astype("f4")
WORD = segyio.TraceField


def field(cli, line):
    cli(f"import {line} --wave-speed 1500 --at 8e4 -o data.h5 --force")
    data = api.read_data("data.h5").measurements
    order = [
        np.argmin(np.linalg.norm(side - XY[:, None], axis=2), axis=1)
        for side in (data.survey.detectors, data.survey.sources)
    ]
    return data.scattered[0][np.ix_(*order)]


@pytest.fixture
def same(cli):
    np.savez("scan.npz", p=SHOTS, sources=XY, detectors=XY, t=np.arange(SHOTS.shape[2]) * 1e-6)
    np.savetxt("xy.csv", XY, header="x y")
    expected = field(cli, "scan.npz --traces p --axes sdt --sample-rate 1e6")
    return lambda line: np.testing.assert_allclose(
        field(cli, line), expected, atol=1e-4 * np.nanmax(np.abs(expected))
    )


def write_segy(path, shots=range(12), words=None, placed=True, values=SHOTS, endian="big"):
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.endian = 5, 12 * len(shots), endian
    spec.samples = np.arange(SHOTS.shape[2]) / 1e3
    with segyio.create(path, spec) as file:
        for number, (s, d) in enumerate((s, d) for s in shots for d in range(12)):
            places = np.rint(1e3 * placed * np.append(XY[s], XY[d])).astype(int).tolist()
            names = (
                WORD.SourceX,
                WORD.SourceSurfaceElevation,
                WORD.GroupX,
                WORD.ReceiverGroupElevation,
            )
            header = dict(zip(names, places, strict=True)) | {
                WORD.FieldRecord: s + 1,
                WORD.TraceNumber: d + 1,
            }
            header |= {WORD.SourceGroupScalar: -1000, WORD.ElevationScalar: -1000}
            header |= {WORD.TRACE_SAMPLE_INTERVAL: 1, WORD.TRACE_SAMPLE_COUNT: SHOTS.shape[2]}
            file.header[number] = header | (words(s, d) if words else {})
            file.trace[number] = np.ascontiguousarray(values[s, d])


def patch(path, byte, content):
    with open(path, "r+b") as file:
        file.seek(byte - 1)
        file.write(content)


def write_seg2(path, s, order):
    def strings(*lines):
        return b"".join(
            struct.pack(order + "H", len(t) + 3) + t.encode() + b"\0" for t in lines
        ) + bytes(2)

    content, starts = (
        strings("UNITS CENTIMETERS", f"SOURCE_LOCATION {100 * XY[s, 0]} 0 {100 * XY[s, 1]}"),
        [],
    )
    for d, (x, z) in enumerate(100 * XY):
        text = strings(
            f"RECEIVER_LOCATION {x} 0 {z}",
            "SAMPLE_INTERVAL 1e-6",
            f"DESCALING_FACTOR {(d + 1) / 1e8}",
        )
        samples = np.rint(1e8 / (d + 1) * SHOTS[s, d]).astype(order + "i4")
        starts.append(80 + len(content))
        content += struct.pack(
            order + "HHIIB19x", 0x4422, 32 + len(text), samples.nbytes, len(samples), 2
        )
        content += text + samples.tobytes()
    Path(path).write_bytes(struct.pack(order + "4H24x12I", 0x3A55, 1, 48, 12, *starts) + content)


def write_shot(kind, path, s):
    if kind == "npz":
        np.savez(path, p=SHOTS[s].T, sources=XY, detectors=XY)
    elif kind == "sgy":
        write_segy(path, [s])
    elif kind == "dat":
        write_seg2(path, s, "<>"[s % 2])
    elif kind == "h5":
        index = np.rint(1e3 * XY) @ [1, 120] + 1
        with h5py.File(path, "w") as file:
            file.attrs["file_type"] = "output"
            file.update(p=SHOTS[s, np.argsort(index)].T[None], sensor_mask_index=np.sort(index))
            file.update(Nx=120, Ny=110, Nz=1, dx=np.float32(1e-3), dy=np.float32(1e-3), dt=1e-6)
    else:
        with h5py.File(path, "w") as file:
            file.attrs.update(gprMax="3.1.7", dt=1e-6)
            file.create_group("srcs/src1").attrs["Position"] = [*XY[s], 0]
            for d, trace in enumerate(SHOTS[s]):
                file[f"rxs/rx{d + 1}/Ez"] = trace
                file[f"rxs/rx{d + 1}"].attrs["Position"] = [*XY[d], 0]


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("npz", "--traces p --axes td --time-step 1e-6"),
        ("sgy", ""),
        ("dat", ""),
        ("h5", "--sources xy.csv"),
        ("out", ""),
    ],
)
def test_a_file_for_each_shot(cli, same, kind, flags):
    Path("shots").mkdir()
    Path("shots/notes.txt").write_text("tank of 3 May")
    for s in range(12):
        write_shot(kind, f"shots/shot{s + 1}.{kind}", s)
    same(f"shots {flags}")
    same(f"{' '.join(sorted(map(str, Path('shots').glob('shot*'))))} {flags}")
    Path(f"shots/shot5.{kind}").write_bytes(Path(f"shots/shot5.{kind}").read_bytes()[:-300])
    assert "shot5" in cli(f"import shots {flags} --wave-speed 1500 -o x.h5", code=2).stderr


def test_a_time_axis_and_a_step_mistaken_for_a_rate(cli, same):
    same("scan.npz --traces p --axes sdt --times t")
    line = "import scan.npz --traces p --axes sdt --sample-rate 1e-6 -o x.h5"
    assert "--time-step" in cli(line, code=2).stderr


@pytest.mark.parametrize("endian", ["big", "little"])
def test_seismic_unix_and_a_table_of_positions(same, endian):
    write_segy("a.sgy", endian=endian)
    Path("a.su").write_bytes(Path("a.sgy").read_bytes()[3600:])
    same("a.su")
    write_segy("b.sgy", placed=False)
    same("b.sgy --positions xy.csv")


def test_segys_time_scalar_weighting_and_extended_interval(cli, same):
    write_segy(
        "a.sgy", words=lambda s, d: {WORD.DelayRecordingTime: 3, WORD.ScalarTraceHeader: -1000}
    )
    np.testing.assert_allclose(field(cli, "a.sgy"), field(cli, "a.sgy --start-time 3e-6"))
    write_segy(
        "a.sgy",
        words=lambda s, d: {WORD.TraceWeightingFactor: d},
        values=SHOTS * 2.0 ** np.arange(12, dtype="f4")[:, None],
    )
    same("a.sgy")
    patch("a.sgy", 3217, struct.pack(">H", 2))
    assert "disagree on the sample interval: 1 and 2" in cli("import a.sgy -o x.h5", code=2).stderr
    patch("a.sgy", 3273, struct.pack(">d", 1.0))
    patch("a.sgy", 3501, b"\2\0")
    same("a.sgy")


def test_segys_auxiliary_traces_and_stacked_sections(cli):
    write_segy("a.sgy", words=lambda s, d: {WORD.TraceIdentificationCode: 18 + d if d < 4 else 1})
    assert cli.json("import a.sgy --wave-speed 1500 -o a.h5")["detectors"] == 8
    for words in (
        lambda s, d: {WORD.SourceX: d, WORD.GroupX: d},
        lambda s, d: {WORD.SourceX: d, WORD.GroupX: 0, WORD.ReceiverGroupElevation: 0},
    ):
        write_segy("b.sgy", [0], words)
        assert "stacked section" in cli("import b.sgy --wave-speed 1500 -o b.h5", code=2).stderr


S = 0.3 * hiss((1, 2, 2))
V2 = "[Version] 2.0\n# Hz {} RI R 25\n[Number of Ports] 2\n[Number of Frequencies] 1\n"
V2 += "{}\n[Network Data]\n5 {}\n[End]"


def pairs(values):
    return " ".join(f"{v.real:.12g} {v.imag:.12g}" for v in np.ravel(values))


@pytest.mark.parametrize(
    "text",
    [
        f"# Hz Y RI R 25\n5 {pairs(25 * network.s2y(S, 25).mT)}",
        f"# r 25 ri z hz ! any order\n5 {pairs(network.s2z(S, 25).mT / 25)}\n1 2.5 0.5 45 10",
        "#\n5e-9 " + " ".join(f"{abs(v):.12g} {np.angle(v, True):.12g}" for v in S.mT.ravel()),
        V2.format("Y", "[Two-Port Data Order] 12_21", pairs(network.s2y(S, 25))),
        V2.format("Z", "[Reference] 10\n90", pairs(network.s2z(S, [10, 90]).mT)),
        V2.format("S", "[Begin Information]\n[Maker] 1 2\n# x\n[End Information]", pairs(S.mT)),
    ],
)
def test_valid_touchstone_is_read_rightly(tmp_path, text):
    (tmp_path / "a.s2p").write_text(text)
    hertz, matrices = s_parameters(tmp_path / "a.s2p")
    assert hertz == pytest.approx([5])
    np.testing.assert_allclose(matrices, S, atol=1e-8)


def test_touchstones_triangles_mixed_modes_and_counts(tmp_path):
    path = tmp_path / "a.s2p"
    path.write_text(V2.format("S", "[Matrix Format] Upper", "1 0 2 0 3 0"))
    assert s_parameters(path)[1].tolist() == [[[1, 2], [2, 3]]]
    for text, message in (
        (V2.format("S", "[Mixed-Mode Order] D1,2 C1,2", pairs(S)), "mixed-mode"),
        (V2.format("S", "", pairs(S)).replace("cies] 1", "cies] 2"), "declares 2 frequencies"),
    ):
        path.write_text(text)
        with pytest.raises(api.InputError, match=message):
            s_parameters(path)


def test_a_file_for_each_pair_of_antennas(cli):
    matrix = hiss((12, 12))
    Path("pairs").mkdir()
    np.savetxt("xy.csv", XY, header="x y")
    for i, j in zip(*np.triu_indices(12, 1), strict=True):
        text = f"# Hz S RI\n8e4 {pairs(matrix[np.ix_([j, i], [j, i])].T)}\n"
        Path(f"pairs/run2_ant{j + 1}_ant{i + 1}.s2p").write_text(text)
    Path("all.s12p").write_text(f"# Hz S RI\n8e4 {pairs(matrix)}\n")
    apart, whole = (
        field(cli, f"{name} --positions xy.csv --no-screening") for name in ("pairs", "all.s12p")
    )
    np.testing.assert_allclose(apart, whole)
    np.savetxt("xyz.csv", np.column_stack([XY, 1e-3 * np.arange(12)]), header="x y z")
    said = cli("import pairs --positions xyz.csv --wave-speed 1500 --no-screening -o 3d.h5").stderr
    assert "no --orientations" in said


def workbook(last=1.0):
    book = openpyxl.Workbook()
    book.active.append(
        ["label", "source_x", "source_y", "detector_x", "detector_y", "k", "re", "im"]
    )
    for n in range(6):
        book.active.append([f"#{n}", 0, n // 3, 5, n % 3, 2, 0.5, last if n == 5 else n + 1.0])
    book.save("a.xlsx")


def test_a_workbooks_stale_size_labels_and_formulas(cli):
    workbook()
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:H4"', old.read(name))
            )
    assert cli.json("import b.xlsx -o b.h5")["measurements"] == 6
    workbook("=1+1")
    assert "formula in H7 has no stored value" in cli("import a.xlsx -o a.h5", code=2).stderr


def test_a_sparse_matlab_matrix(cli):
    matrix, others = (
        sparse.csc_array(np.triu(hiss((12, 12)), 1)),
        {"sources": XY, "detectors": XY, "frequencies": 8e4},
    )
    savemat("a.mat", others | {"scattered": matrix})
    with h5py.File("b.mat", "w", userblock_size=512) as file:
        file.update({name: np.transpose(value) for name, value in others.items()})
        file.create_group("scattered").update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        file["scattered"].attrs["MATLAB_sparse"] = 12
    for name in "ab":
        np.testing.assert_allclose(np.nan_to_num(field(cli, f"{name}.mat")), matrix.toarray())


def test_both_suffixes_of_segy_are_read_and_other_files_are_named(cli, same):
    Path("shots").mkdir()
    for s in range(12):
        write_segy(f"shots/shot{s}.{'segy' if s % 3 else 'sgy'}", [s])
    Path("shots/geometry.txt").write_text("1 2")
    same("shots")
    assert "and not geometry.txt" in cli("import shots --wave-speed 1500 -o x.h5").stderr


@pytest.mark.parametrize(
    "names",
    [
        "view_-10 view_-5 view_0 view_5 view_10",
        "v-10 v-2 v0 v+2 v10",
        "a_-0.5 a_0.125 a_0.25 a_0.5 a_1 a_1.5",
        "shot-1 shot-2 shot-10",
        "run1.1 run1.2 run1.10",
        "2020-01-02_9 2020-01-02_10 2020-01-10_1",
        "1/out 2/out 10/out 11/out",
    ],
)
def test_files_are_in_the_order_of_their_numbers(names):
    paths = [Path(f"{name}.tif") for name in names.split()]
    assert in_order(paths[::-1]) == in_order(sorted(paths)) == paths


def test_blows_at_one_place_are_stacked(cli, same):
    Path("shots").mkdir()
    noise = 0.3 * SHOTS.std() * hiss(SHOTS.shape).real.astype("f4")
    write_segy("shots/1.sgy", values=SHOTS + noise)
    write_segy("shots/2.sgy", values=SHOTS - noise)
    same("shots --gate none")
    assert "are stacked" in cli("import shots --wave-speed 1500 -o x.h5").stderr
    records = itertools.count()
    write_segy("one.sgy", [*range(12), 3], lambda s, d: {WORD.FieldRecord: next(records) // 12})
    same("one.sgy")
    write_segy("components.sgy", [*range(12), 3])
    assert "one component" in cli("import components.sgy --wave-speed 1500 -o y.h5", code=2).stderr


def test_a_nanovnas_two_directions_two_bands_and_a_repeated_frequency(cli):
    matrices = hiss((2, 12, 12))
    Path("pairs").mkdir()
    np.savetxt("xy.csv", XY, header="x y")
    for (i, j), band in itertools.product(itertools.permutations(range(12), 2), range(2)):
        rows = [
            f"{8 + band}e4 {pairs(np.array([0.5, f * matrices[band, j, i], 0, 0]))}"
            for f in (0.5, 1.5)
        ]
        name = f"pairs/ant{i + 1}_ant{j + 1}_{80 + 10 * band}kHz.s2p"
        Path(name).write_text("\n".join(["# Hz S RI", *rows]))
    rows = [f"{8 + band}e4 {pairs(matrices[band])}" for band in range(2)]
    Path("all.s12p").write_text("\n".join(["# Hz S RI", *rows]))
    for name in ("pairs", "all.s12p"):
        cli(f"import {name} --positions xy.csv --no-screening --wave-speed 1500 -o {name}.h5")
    apart, whole = (api.read_data(f"{name}.h5").scattered for name in ("pairs", "all.s12p"))
    np.testing.assert_allclose(apart, whole)


def test_seg2s_twenty_bits_and_its_skew(tmp_path):
    # The exponents are 0, 1, 4 and 15, and −6 is −5 in ones' complement.
    samples = struct.pack("<H4h", 0xF410, 7, -6, 300, -2) * 3
    content, starts = b"\0\0", []
    for channel in (1, 2):
        lines = f"RECEIVER_LOCATION {channel}", "SAMPLE_INTERVAL 1e-3", "DELAY -0.01", "SKEW -2e-4"
        text = b"".join(struct.pack("<H", len(t) + 3) + t.encode() + b"\0" for t in lines) + bytes(
            2
        )
        starts.append(40 + len(content))
        content += struct.pack("<HHIIB19x", 0x4422, 32 + len(text), 30, 11, 3) + text + samples
    (tmp_path / "a.dat").write_bytes(struct.pack("<4H24x2I", 0x3A55, 1, 8, 2, *starts) + content)
    traces = read_seg2(tmp_path / "a.dat", ImportOptions(), 0)
    assert next(traces.blocks())[1][1].tolist() == ([7, -10, 4800, -32768] * 3)[:11]
    assert traces.starts == pytest.approx([-0.0102] * 2)


def test_tables_at_two_heights_stay_in_three_dimensions(cli):
    np.savez("scan.npz", scattered=hiss((1, 12, 12)), wavenumbers=[300.0])
    for name, height in (("low", 0), ("high", 0.01)):
        np.savetxt(f"{name}.csv", np.column_stack([XY, [height] * 12]), header="x y z")
    line = "import scan.npz --axes fds --force -o d.h5 --sources low.csv --detectors"
    assert [cli.json(line, name)["dimensions"] for name in ("high.csv", "low.csv")] == [3, 2]


@pytest.mark.parametrize("endian", ["big", "little"])
def test_each_word_of_a_trace_header_is_read_as_segyio_reads_it(tmp_path, endian):
    spec, path = segyio.spec(), tmp_path / "a.sgy"
    spec.format, spec.samples, spec.tracecount = 3, np.arange(5), 3
    spec.endian, spec.ext_headers = endian, 2
    names = "FieldRecord SourceDepth ElevationScalar GroupY DelayRecordingTime ScalarTraceHeader"
    values = np.random.default_rng(0).integers(-30_000, 30_000, (3, 6))
    with segyio.create(path, spec) as file:
        for number, row in enumerate(values.tolist()):
            words = (getattr(WORD, name) for name in names.split())
            file.header[number] = dict(zip(words, row, strict=True))
            file.trace[number] = np.ones(5, np.int16)
    with segy.open_segy(path) as file:
        headers = segy._Headers(path, file)
    assert np.transpose([headers.word(name) for name in names.split()]).tolist() == values.tolist()
