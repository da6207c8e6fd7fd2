"""Time traces, from arrays and from SEG-Y."""

import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import segyio
from conftest import ROOT
from scans import RING, Scan, traces
from scipy.io import savemat

from dctmc_cli import api
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.files import arrays
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file

VIKING = ROOT.parent / "shared/data/seismic/viking_small.segy"
FLAGS = "--traces p --sample-rate fs --axes sdt --wave-speed 1500"
SLOW = replace(RING, wavenumbers=(0.7,))
GEOMETRY = {"sources": SLOW.survey.sources, "detectors": SLOW.survey.detectors, "fs": 2e6}
_DEPTHS = np.column_stack([np.zeros(28), np.linspace(-27, 27, 28)])
WELLS = Scan(
    (18, 26),
    np.add(_DEPTHS, (-13, 0)),
    np.add(_DEPTHS, (13, 0)),
    (0.7,),
    5.0,
    -0.012,
    (1, 2),
    spacing=2,
)


@cache
def pressure(empty=False):
    return traces(SLOW, empty=empty)


def total(data):
    """The total field, as it was before the import scaled it."""
    scan, scales = data.measurements, np.array(data.config["import"]["scales"])
    return scales[:, None, None] * (scan.scattered + direct_fields(scan.survey, scan.wavenumbers))


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["--reference water.npz", ""])
def test_four_commands_from_traces_to_a_picture(cli, reference):
    np.savez("scan.npz", p=pressure(), **GEOMETRY)
    np.savez("water.npz", p=pressure(True), **GEOMETRY)
    assert "chose the frequencies" in cli(f"import scan.npz -o d.h5 {FLAGS} {reference}").stderr
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o r.h5")
    cli("plot slices r.h5 -o image.png --quantity wave-speed")
    assert SLOW.error(api.read_result("r.h5")) <= 0.08


def test_the_transform_has_our_convention_and_heeds_the_start(cli):
    np.savez("scan.npz", p=pressure(), **GEOMETRY)
    np.savez("late.npz", p=np.roll(pressure(), -10, axis=2) + 0.5 * pressure().max(), **GEOMETRY)
    cli(f"import scan.npz -o d.h5 {FLAGS} --at 60e3")
    cli(f"import late.npz -o e.h5 {FLAGS} --at 60 --frequency-unit khz --start-time 5e-6")
    whole, late = (total(api.read_data(name)) for name in ("d.h5", "e.h5"))
    one = replace(SLOW, wavenumbers=(2 * np.pi * 60e3 / 1500 * SLOW.spacing,), noise=0)
    with np.errstate(invalid="ignore"):
        ratio = whole / (one.direct() + one.scattered())
    assert np.nanstd(ratio) < 2e-3 * abs(np.nanmean(ratio))
    assert np.nanmax(np.abs(late - whole)) < 5e-3 * np.nanmax(np.abs(whole))


def save_h5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


@pytest.mark.parametrize("axes", ["sdt", "tds", "dts"])
@pytest.mark.parametrize("kind", ["npz", "fortran.npz", "h5", "mat"])
def test_any_layout_streams_to_the_same_field(tmp_path, monkeypatch, axes, kind):
    monkeypatch.setattr(arrays, "BLOCK_ENTRIES", 5000)
    values = np.array(
        pressure().transpose(["sdt".index(a) for a in axes]),
        order="F" if "fortran" in kind else "C",
    )
    save = {"h5": save_h5, "mat": lambda path, **v: savemat(path, v)}.get(kind, np.savez)
    save(tmp_path / f"scan.{kind}", p=values, **GEOMETRY)
    options = ImportOptions({"traces": "p"}, axes, wave_speed=1500, sample_rate="2e6", at=(6e4,))
    field = total(import_file(tmp_path / f"scan.{kind}", options))[0]
    expected = np.fft.rfft(pressure().astype(float))[:, :, 12].conj().T / 2e6
    assert np.nanmax(np.abs(field - expected)) < 2e-3 * np.abs(expected).max()


@pytest.mark.slow
def test_memory_follows_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_ENTRIES", 2**15)
    long = np.pad(pressure(), ((0, 0), (0, 0), (0, 20_000)))
    np.savez(tmp_path / "scan.npz", p=long, **GEOMETRY)
    options = ImportOptions({"traces": "p"}, "sdt", wave_speed=1500, sample_rate="fs", at=(6e4,))
    tracemalloc.start()
    import_file(tmp_path / "scan.npz", options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Most of it is the four traces that are sampled for the pulse, with their spectra.
    assert peak < long.nbytes / 10


def test_receivers_may_move_with_the_source(cli):
    facing = (np.arange(24)[:, None] + np.arange(2, 20)) % 24
    moving = GEOMETRY | {"detectors": SLOW.survey.detectors[facing]}
    np.savez("scan.npz", p=np.take_along_axis(pressure(), facing[..., None], 1), **moving)
    summary = cli.json(f"import scan.npz -o d.h5 {FLAGS} --at 6e4")
    assert (summary["detectors"], summary["measurements"]) == (24, 24 * 18)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--axes std", "check --axes"),
        ("--axes sd", "three axes"),
        ("--at 1.5e6", "half of the sample rate"),
        ("--sample-rate sources", "--sample-rate"),
        ("--time-convention plus", "no time convention"),
    ],
)
def test_doubtful_traces_get_their_cause(cli, flags, words):
    np.savez("scan.npz", p=pressure(), **GEOMETRY)
    assert words in cli(f"import scan.npz -o d.h5 {FLAGS} {flags}", code=2).stderr


def write_segy(path, values, scan, rate):
    """On an oblique line far from the map's origin, in centimetres, with depths."""
    spec, names = segyio.spec(), segyio.TraceField
    spec.format, spec.tracecount = 5, values.shape[0] * values.shape[1]
    spec.samples = np.arange(values.shape[2]) * 1e3 / rate
    with segyio.create(path, spec) as file:
        for number, (s, d) in enumerate(np.ndindex(values.shape[:2])):
            (xs, zs), (xd, zd) = 100 * scan.survey.sources[s], 100 * scan.survey.detectors[d]
            words = {
                names.SourceX: 4e7 + 0.8 * xs,
                names.SourceY: 6e8 + 0.6 * xs,
                names.GroupX: 4e7 + 0.8 * xd,
                names.GroupY: 6e8 + 0.6 * xd,
                names.SourceDepth: 5e4 - zs,
                names.ReceiverGroupElevation: zd - 5e4,
                names.SourceGroupScalar: -100,
                names.ElevationScalar: -100,
            }
            file.header[number] = {key: round(value) for key, value in words.items()}
            file.trace[number] = values[s, d]


@pytest.mark.slow
def test_a_cross_well_survey_inverts_as_well_from_segy_as_from_arrays(cli):
    errors = []
    for name, empty in (("scan", False), ("empty", True)):
        values = traces(WELLS, 2000, 400, empty)
        write_segy(f"{name}.sgy", values, WELLS, 2000)
        survey = WELLS.survey
        np.savez(
            f"{name}.npz", p=values, fs=2000, sources=survey.sources, detectors=survey.detectors
        )
    for kind, flags, center in (
        ("npz", FLAGS, (0, 0)),
        ("sgy", "--wave-speed 1500", (3.92e6, -500)),
    ):
        cli(f"import scan.{kind} -o {kind}.h5 {flags} --reference empty.{kind}")
        result = api.invert(
            WELLS.config(f"grid.center={list(center)}"), api.read_data(f"{kind}.h5")
        )
        assert result.status == "converged"
        errors.append(WELLS.error(replace(result, grid=WELLS.config().grid.build())))
    assert errors[1] == pytest.approx(errors[0], rel=0.05) and errors[0] < 0.3
    Path("cut.sgy").write_bytes(Path("scan.sgy").read_bytes()[:-100])
    assert "truncated" in cli("import cut.sgy -o c.h5 --wave-speed 1500", code=2).stderr


def test_a_marine_survey_has_the_values_that_segyio_reads():
    if not VIKING.exists():
        pytest.skip(f"{VIKING.name} is not ours to copy; put it in ../shared/data/seismic")
    data = import_file(VIKING, ImportOptions(wave_speed=1500, at=(20.0,), screening=False))
    survey = data.measurements.survey
    with segyio.open(VIKING, ignore_geometry=True) as file:
        trace, header = file.trace[125].astype(float), file.header[125]
        source = survey.sources[:, 0].tolist().index(header[segyio.su.sx])
        detector = survey.detectors[:, 0].tolist().index(header[segyio.su.gx])
    taper = np.sin(np.pi / 2 * np.minimum(np.arange(600, 0, -1) / 60, 1)) ** 2
    expected = 4e-3 * np.fft.rfft((trace - np.average(trace, weights=taper)) * taper)[48].conj()
    assert total(data)[0, detector, source] == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(data.measurements.scattered).sum() == 480
