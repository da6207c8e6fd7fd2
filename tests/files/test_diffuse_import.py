"""Diffuse light as instruments save it: arrays, histograms and SNIRF."""

import h5py
import numpy as np
import pytest
from light import BULK, FLAGS, error, ratios, recorded, slab

from dctmc_cli import api
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file

PER_CM = {"diffuse": "{absorption: 0.1, scattering: 10}", "boundaries": "{z: [-1, 1]}"}


def test_amplitudes_and_degrees_in_centimetres_give_the_simulated_data(tmp_path):
    data, (sources, detectors), *fields = recorded(slab(1e8))
    for name, field in zip(("scan", "blank"), fields, strict=True):
        polar = {"a": np.abs(field[0]), "p": -np.degrees(np.angle(field[0]))}
        np.savez(tmp_path / name, **polar, sources=sources / 10, detectors=detectors / 10)
    names = {"amplitude": "a", "phase": "p", "frequencies": "100"}
    flags = {
        "length_unit": "cm",
        "frequency_unit": "mhz",
        "angle_unit": "deg",
        "axes": "ds",
    } | PER_CM
    flags["reference"] = str(tmp_path / "blank.npz")
    found = import_file(
        tmp_path / "scan.npz", ImportOptions(names, time_convention="plus", **flags)
    )
    assert ratios(found) == pytest.approx(ratios(data)) and not found.faults
    assert found.hertz == pytest.approx([1e8]) and found.tissue.absorption == pytest.approx(10)
    (fault,) = import_file(tmp_path / "scan.npz", ImportOptions(names, **flags)).faults
    assert "--time-convention" in fault.sentence


def test_a_reference_that_contradicts_the_bulk_is_told():
    _, fibres, total, empty = recorded(slab())
    flags = FLAGS | {"diffuse": BULK | {"absorption": 0.04}}
    (fault,) = api.from_arrays(
        *fibres, total=total, reference=empty, frequencies=[0], **flags
    ).faults
    assert "{absorption: 0.01" in fault.sentence


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"length_unit": None}, "would travel 990 mm"),
        ({"diffuse": {"absorption": 0.01}}, "--diffuse: scattering"),
        ({"diffuse": "{absorbtion: 1, scattering: 1}"}, "absorbtion: unknown key"),
        ({"boundaries": {"z": [0, 20]}}, "source number 0 lies outside the tissue, by 10 mm"),
        ({"boundaries": {"z": [10, -10]}}, "must lie below"),
        ({"frequencies": [1e8]}, "is real; give its phase"),
        ({"wave_speed": 3e8}, "--wave-speed does not work with --diffuse"),
        ({"diffuse": None}, "add them as in --diffuse"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    _, fibres, total, empty = recorded(slab())
    with pytest.raises(api.InputError, match=words):
        api.from_arrays(
            *fibres, total=total, reference=empty, **FLAGS | {"frequencies": [0]} | change
        )


@pytest.fixture(scope="module")
def histograms():
    """The simulation, its fibres, and the mean counts (scan or reference, sources, detectors, time)
    in bins of 50 ps, behind a response that is 150 ps wide."""
    hertz = np.arange(41) / 6.4e-9
    data, fibres, *fields = recorded(slab(hertz.tolist()))
    response = np.exp(2j * np.pi * hertz * 1.5e-9 - 2 * (np.pi * hertz * 1.5e-10) ** 2)
    # The couplings' phases were drawn for a modulation, and a histogram has none.
    turned = np.sign(fields[1] / -(data.scattered / (ratios(data) - 1))).conj()
    counts = np.fft.irfft(
        (fields * turned * response[:, None, None]).conj(), 128, axis=1
    ).transpose(0, 3, 2, 1)
    return data, fibres, np.maximum(3e7 * counts / counts[1].sum(axis=2).max(), 0)


@pytest.mark.parametrize("attenuators", [False, True])
def test_histograms_give_the_ratios_within_their_poisson_errors(histograms, attenuators):
    (data, fibres, means), random = histograms, np.random.default_rng(0)
    if attenuators:
        means = means * np.exp(random.normal(0, 1, (2, 16, 16, 1)))
    scan, empty = random.poisson(means + 20)
    at = data.hertz[[2, 4]]
    found = api.from_traces(scan, *fibres, 2e10, reference=empty, at=at, **FLAGS)
    assert found.measurements.survey.attenuators == attenuators
    true = ratios(data)[[2, 4]] / ratios(data)[0] if attenuators else ratios(data)[[0, 2, 4]]
    errors = found.measurements.errors * np.abs((ratios(found) - 1) / found.scattered)
    assert np.sqrt(np.nanmean(np.abs((ratios(found) - true) / errors) ** 2)) == pytest.approx(
        1, abs=0.15
    )


def test_histograms_in_nanoseconds_are_refused(histograms):
    _, fibres, (scan, empty) = histograms
    with pytest.raises(api.InputError, match="give their times in seconds"):
        api.from_traces(scan, *fibres, 20, reference=empty, **FLAGS)


def write_snirf(path, fibres, fields, lists=False, **tags):
    """Two seconds of each of two `fields` (1, detectors, sources) at 830 nm, in cm and ms."""
    modulated = bool(np.imag(fields).any())
    noise = 1 + 1e-3 * np.random.default_rng(0).normal(size=(40, 16, 16))
    series = (np.repeat(np.array(fields)[:, 0], 20, axis=0) * noise).reshape(40, -1)
    parts = (
        {101: np.abs(series), 102: np.degrees(np.angle(series))} if modulated else {1: series.real}
    )
    rows = [(s + 1, d + 1, 2, kind, 1) for kind in parts for d, s in np.ndindex(16, 16)]
    columns = dict(
        zip(
            ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex"),
            np.transpose(rows),
            strict=True,
        )
    )
    columns["dataUnit"] = np.where(columns["dataType"] == 102, b"deg", b"V")
    entries = {"data1/dataTimeSeries": np.hstack([*parts.values()]), "data1/time": [0.0, 100.0]}
    entries |= {"probe/wavelengths": [690.0, 830.0], "probe/frequencies": [100.0]}
    entries |= {
        f"probe/{side}Pos3D": own / 10
        for side, own in zip(("source", "detector"), fibres, strict=True)
    }
    tags = {"LengthUnit": "cm", "TimeUnit": "ms", "FrequencyUnit": "MHz"} | tags
    entries |= {f"metaDataTags/{key}": value for key, value in tags.items()}
    for key, column in columns.items():
        each = {f"data1/measurementList{n}/{key}": value for n, value in enumerate(column, 1)}
        entries |= {f"data1/measurementLists/{key}": column} if lists else each
    with h5py.File(path, "w") as file:
        file["formatVersion"] = "1.1"
        for name, value in entries.items():
            file[f"nirs/{name}"] = value
    return path


SPANS = {"wavelength": 830, "reference_span": (0, 1.95), "span": (2, 4)} | PER_CM


@pytest.mark.parametrize(
    ("hertz", "lists"), [pytest.param(0, False, marks=pytest.mark.slow), (1e8, True)]
)
def test_a_snirf_file_gives_the_change_between_two_spans(tmp_path, hertz, lists):
    data, fibres, total, empty = recorded(slab(hertz))
    found = import_file(
        write_snirf(tmp_path / "a.snirf", fibres, [empty, total], lists), ImportOptions(**SPANS)
    )
    assert error(ratios(found) - 1, ratios(data) - 1) < 0.005
    assert found.hertz == pytest.approx([hertz]) and found.length_unit == "m"
    assert found.measurements.survey.sources == pytest.approx(1e-3 * fibres[0])
    relative = found.measurements.errors * np.abs((1 - 1 / ratios(found)) / found.scattered)
    assert np.median(relative) == pytest.approx(1e-3 * (2 / 20) ** 0.5, rel=0.2)


@pytest.mark.parametrize(
    ("tags", "flags", "words"),
    [
        ({}, {"wavelength": None}, "has light of 690, 830 nm; choose one"),
        ({}, {"wavelength": 690}, "has no intensities"),
        ({}, {"span": (10, 20)}, "--span: holds no sample; the file runs from 0 to 3.9 s"),
        ({}, {"length_unit": "mm"}, "the file says cm"),
        ({}, {"calibrate": "fit"}, "calibrates by itself; drop --calibrate"),
        ({}, {"attenuators": False}, "only histograms have attenuators"),
        ({}, {"diffuse": None}, "add them as in --diffuse"),
        ({"LengthUnit": "in"}, {}, "LengthUnit: is 'in'"),
    ],
)
def test_a_snirf_file_that_does_not_suit_is_refused_by_name(tmp_path, tags, flags, words):
    _, fibres, *fields = recorded(slab())
    path = write_snirf(tmp_path / "a.snirf", fibres, fields, True, **tags)
    with pytest.raises(api.InputError, match=words):
        import_file(path, ImportOptions(**SPANS | flags))


def test_a_change_of_optical_density_is_its_own_reference(tmp_path):
    data, fibres, total, empty = recorded(slab())
    path = write_snirf(tmp_path / "a.snirf", fibres, [total / empty] * 2, True)
    with h5py.File(path, "a") as file:
        block = file["nirs/data1"]
        block["dataTimeSeries"][...] = -np.log(block["dataTimeSeries"])
        block["measurementLists/dataType"][...] = 99999
        block["measurementLists/dataTypeLabel"] = [b"dOD"] * 256
    found = import_file(path, ImportOptions(wavelength=830, **PER_CM))
    assert error(ratios(found) - 1, ratios(data) - 1) < 0.005
    assert not (found.uncalibrated or found.faults)
