"""Each example's body, its instrument, and the files that this writes. Lengths are in metres."""

import io
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from dctmc_cli.config.loading import load_config
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.extras import library
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.numerics import Array
from dctmc_cli.runner.experiment.simulation import simulate

Files = dict[str, bytes]
#: The permittivity of the liquid around the breast.
LIQUID = "{infinite: 6, step: 14, time: 40e-12, conductivity: 0.2}"
#: The slab's bulk, per mm.
TISSUE = "{absorption: 0.006, scattering: 1, index: 1.4}"


def _ball(center: list[float], radius: Any, **material: float) -> dict[str, Any]:
    return {"kind": "sphere", "center": center, "radius": radius} | material


def _traces(
    config: dict[str, Any], speed: float, centre: float, rate: float, samples: int
) -> tuple[Array, Dataset]:
    """(scan or reference, sources, detectors, time) for a short pulse at that `centre`
    frequency."""
    hertz = np.fft.rfftfreq(samples, 1 / rate)
    pulse = np.exp(-(((hertz / centre - 1) / 0.3) ** 2) + 2j * np.pi * hertz * 3 / centre)
    live = np.abs(pulse) > 1e-3
    medium = {"frequency": hertz[live].tolist(), "wave_speed": speed}
    data = simulate(load_config(config | {"medium": medium, "solver": {"path": "sparse"}}))
    k = data.measurements.wavenumbers
    spectra = np.zeros((len(hertz), 2, *data.scattered.shape[1:]), complex)
    direct = direct_fields(data.measurements.survey, k)
    fields = np.nan_to_num(np.stack([direct + data.scattered, direct], axis=1))
    spectra[live] = (pulse[live] / k**2)[:, None, None, None] * fields
    signal = np.fft.irfft(spectra.conj(), samples, axis=0).transpose(1, 3, 2, 0)
    signal += 2e-3 * signal.std() * np.random.default_rng(0).standard_normal(signal.shape)
    return signal / np.abs(signal).max(), data


def ring() -> tuple[Files, Dataset]:
    """A breast phantom with a tumour and a cyst, in a ring of 40 ultrasound transducers."""
    around = {"kind": "ring", "count": 40, "radius": 0.06}
    shapes = [
        _ball([0, 0], [0.032, 0.026], wave_speed=1470),
        _ball([0.012, 0.005], 0.008, wave_speed=1560),
        _ball([-0.013, -0.007], 0.006, wave_speed=1520),
    ]
    config = {
        "grid": {"shape": [92, 76], "spacing": 7.5e-4, "unit": "m"},
        "target": {"shapes": shapes},
    }
    both, data = _traces(config | {"sources": around, "detectors": around}, 1500, 1e5, 1e6, 200)
    files, positions = {}, data.measurements.survey.sources
    for name, own in zip(("scan.npz", "water.npz"), both, strict=True):
        buffer, counts = io.BytesIO(), np.rint(3e4 * own).astype(np.int16)
        np.savez(buffer, p=counts, fs=1e6, sources=positions, detectors=positions)
        files[name] = buffer.getvalue()
    return files, data


def _cell_images() -> tuple[Array, Dataset]:
    """total/incident (45, 56, 56) of a cell with a nucleus and a droplet, turned in steps of 8°."""
    shapes = [
        _ball([0, 0, 0], [2.8e-6, 2.2e-6, 2.4e-6], permittivity=(1.36 / 1.335) ** 2),
        _ball([0.8e-6, 0.2e-6, 0], 1.1e-6, permittivity=(1.375 / 1.335) ** 2),
        _ball([-1.4e-6, -0.5e-6, 0], 0.6e-6, permittivity=(1.39 / 1.335) ** 2),
    ]
    config = {
        "medium": {"wavelength": 633e-9, "index": 1.335},
        "grid": {"shape": [60, 48, 52], "spacing": 1e-7, "unit": "m"},
        "target": {"shapes": shapes},
        "detectors": {"kind": "camera", "shape": [56, 56], "pixel_size": 1.6e-7, "views": 45},
        "noise": {"level": 0.02},
        "solver": {"path": "marching"},
    }
    data = simulate(load_config(config))
    return 1 + data.scattered[0].T.reshape(45, 56, 56), data


def _cell_files(stacks: dict[str, Array]) -> Files:
    files = {}
    for name, stack in stacks.items():
        buffer = io.BytesIO()
        library(Path(name), "tifffile").imwrite(buffer, stack)
        files[name] = buffer.getvalue()
    return files | {"angles.txt": "".join(f"{8 * n}\n" for n in range(45)).encode()}


def cell() -> tuple[Files, Dataset]:
    """That cell under a phase microscope."""
    images, data = _cell_images()
    parts = {"phase.tif": np.angle(images), "amplitude.tif": np.abs(images)}
    return _cell_files({name: part.astype(np.float32) for name, part in parts.items()}), data


def holograms() -> tuple[Files, Dataset]:
    """That cell in off-axis holograms: counts on pixels of 40 nm, under uneven light."""
    (images, data), random = _cell_images(), np.random.default_rng(0)
    fields = 4 * fft.idctn(
        fft.dctn(images, axes=(1, 2), norm="ortho"), s=(224, 224), axes=(1, 2), norm="ortho"
    )
    y, x = np.indices(fields.shape[1:]) - 111.5
    light = np.exp((0.4j - 0.1) * (x**2 + y**2) / 112**2)
    beam = np.exp(2j * np.pi * (0.29 * x - 0.23 * y))
    drift = np.exp(2j * np.pi * random.random((len(fields), 1, 1)))

    def counts(field: Array | float) -> Array:
        return (100 + random.poisson(900 * np.abs(light * field + beam) ** 2)).astype(np.uint16)

    return _cell_files({"holograms.tif": counts(drift * fields), "empty.tif": counts(1.0)}), data


def _analyser_files(data: Dataset, empty: str) -> Files:
    """Touchstone files of the scan and of the `empty` tank, through unequal cables, and the table
    of the ports."""
    survey, hertz, files = data.measurements.survey, np.asarray(data.hertz), {}
    direct, ports = direct_fields(survey, data.measurements.wavenumbers), survey.shape[0]
    cables = np.exp(np.random.default_rng(0).normal(0, [0.1, 2], (len(hertz), ports, 2)) @ [1, 1j])
    gains = 0.02 * cables[:, :, None] * cables[:, None] / np.nanmean(np.abs(direct))
    for name, field in (("scan", direct + data.scattered), (empty, direct)):
        lines, matrices = ["# Hz S RI R 50"], np.nan_to_num(gains * field, nan=0.3).conj()
        for frequency, matrix in zip(hertz, matrices, strict=True):
            rows = [
                " ".join(f"{v.real:.6e} {v.imag:.6e}" for v in four)
                for four in matrix.reshape(-1, 4)
            ]
            lines += [f"{frequency:g} {rows[0]}", *rows[1:]]
        files[f"{name}.s{ports}p"] = "\n".join([*lines, ""]).encode()
    table = [["port", *(f"{axis} (mm)" for axis in "xyz"[: survey.ndim])]]
    table += [[str(n), *(f"{x:.3f}" for x in at)] for n, at in enumerate(1e3 * survey.sources, 1)]
    return files | {"antennas.csv": "".join(",".join(row) + "\n" for row in table).encode()}


def antennas() -> tuple[Files, Dataset]:
    """A plastic rod in a block of foam, among 24 antennas on a network analyser."""
    around, hertz = {"kind": "ring", "count": 24, "radius": 0.15}, [1.5e9, 2.5e9, 3.5e9, 4.5e9]
    foam = {"kind": "box", "size": [0.09, 0.07], "permittivity": 1.4}
    config = {
        "medium": {"frequency": hertz, "wave_speed": 2.998e8},
        "grid": {"shape": [64, 52], "spacing": 1.5e-3, "unit": "m"},
        "target": {"shapes": [foam, _ball([0.015, 0.005], 0.016, permittivity=2.5)]},
        "sources": around,
        "detectors": around,
        "noise": {"level": 0.01},
    }
    data = simulate(load_config(config))
    return _analyser_files(data, "air"), data


def breast() -> tuple[Files, Dataset]:
    """Fat, gland and a tumour in a coupling liquid, among 32 dipoles on a network analyser."""

    def tissue(center: list[float], radius: Any, *debye: float) -> dict[str, Any]:
        poles = dict(zip(("infinite", "step", "conductivity"), debye, strict=True))
        return _ball(center, radius) | {"permittivity": poles | {"time": 13e-12}}

    heights, turns = (np.arange(32) - 15.5) / 17, np.pi * (3 - np.sqrt(5)) * np.arange(32)
    across, widths = np.array([np.cos(turns), np.sin(turns)]), np.sqrt(1 - heights**2)
    around = {
        "kind": "points",
        "positions": (0.058 * np.vstack([widths * across, heights]).T).tolist(),
    }
    shapes = [
        tissue([0, 0, 0], [0.031, 0.028, 0.026], 4, 5, 0.08),
        tissue([-0.011, 0.005, 0], [0.012, 0.010, 0.011], 10, 20, 0.35),
        tissue([0.014, -0.007, 0], 0.008, 17, 33, 0.8),
    ]
    config = {
        "medium": {"frequency": [0.9e9, 1.4e9, 2e9], "permittivity": parse_yaml(LIQUID, "")[0]},
        "grid": {"shape": [24, 22, 20], "spacing": 2.7e-3, "unit": "m"},
        "target": {"shapes": shapes},
        "sources": around,
        "detectors": around,
        "orientations": {"sources": np.vstack([heights * across, -widths]).T.tolist()},
    }
    data = simulate(load_config(config | {"noise": {"level": 0.002}}))
    along = config["orientations"]["sources"]
    table = "".join(["x,y,z\n", *(f"{x:.4f},{y:.4f},{z:.4f}\n" for x, y, z in along)])
    return _analyser_files(data, "liquid") | {"orientations.csv": table.encode()}, data


def wells() -> tuple[Files, Dataset]:
    """A cross-well survey after gas has been injected, and the baseline from before."""
    segyio = library(Path("wells"), "segyio")
    shapes = [
        _ball([30, -500], [16, 8], wave_speed=2050),
        _ball([36, -482], [9, 6], wave_speed=2120),
    ]
    config = {
        "grid": {"shape": [50, 52], "spacing": 0.8, "center": [31, -492], "unit": "m"},
        "target": {"shapes": shapes},
        "sources": {"kind": "line", "count": 21, "start": [0, -435], "end": [0, -555]},
        "detectors": {"kind": "line", "count": 31, "start": [60, -435], "end": [60, -555]},
    }
    (both, data), files = _traces(config, 2200, 130, 2000, 240), {}
    survey, spec, words = data.measurements.survey, segyio.spec(), segyio.TraceField
    spec.format, spec.samples, spec.tracecount = 5, np.arange(240) / 2, data.scattered[0].size
    with tempfile.TemporaryDirectory() as scratch:
        for name, own in zip(("monitor.sgy", "baseline.sgy"), both, strict=True):
            with segyio.create(path := Path(scratch) / name, spec) as file:
                for n, (s, d) in enumerate(np.ndindex(own.shape[:2])):
                    header = {
                        words.SourceX: survey.sources[s, 0],
                        words.SourceDepth: -survey.sources[s, 1],
                    }
                    header[words.GroupX], header[words.ReceiverGroupElevation] = survey.detectors[d]
                    header |= {words.FieldRecord: s + 1, words.TraceNumber: d + 1}
                    file.header[n] = {key: round(value) for key, value in header.items()}
                    file.trace[n] = own[s, d].astype(np.float32)
            files[name] = path.read_bytes()
    return files, data


def slab() -> tuple[Files, Dataset]:
    """Two absorbers in a slab of tissue, 36 mm thick, under light modulated at 140 MHz; in mm."""
    fibres = {"kind": "plane", "shape": [8, 8], "spacing": 8}
    shapes = [
        _ball([-11, 6, -3], 6, absorption=0.02),
        _ball([12, -7, 4], 6, absorption=0.015, scattering=1.5),
    ]
    medium = {
        "diffuse": parse_yaml(TISSUE, "")[0],
        "boundaries": {"z": [-18, 18]},
        "frequency": 1.4e8,
    }
    config = {
        "medium": medium,
        "grid": {"shape": [28, 22, 16], "spacing": 1.4, "unit": "mm"},
        "target": {"shapes": shapes},
        "sources": fibres | {"z": -18},
        "detectors": fibres | {"z": 18},
    }
    data, random, files = simulate(load_config(config)), np.random.default_rng(0), {}
    survey = data.measurements.survey
    direct = direct_fields(survey, data.measurements.wavenumbers)
    couplings = np.outer(*np.exp(random.normal(0, [0.3, 0.5], (2, 64, 2)) @ [1, 1j]))
    for name, field in (("scan.npz", direct + data.scattered), ("blank.npz", direct)):
        noisy = couplings * field * (1 + random.normal(0, 0.002, (*field.shape, 2)) @ [1, 1j])
        buffer, size, phase = io.BytesIO(), np.abs(noisy[0]), np.angle(noisy[0])
        np.savez(
            buffer, amplitude=size, phase=phase, sources=survey.sources, detectors=survey.detectors
        )
        files[name] = buffer.getvalue()
    return files, data


@dataclass(frozen=True)
class Example:
    """`flags` import its files, and `quantity` is what its users look at."""

    make: Callable[[], tuple[Files, Dataset]]
    flags: str
    quantity: str
    #: Each of these gets a picture too, under its own name.
    others: tuple[str, ...] = ()


EXAMPLES = {
    "ring": Example(
        ring,
        "scan.npz --reference water.npz --traces p --axes sdt --sample-rate fs "
        "--length-unit m --wave-speed 1500",
        "wave-speed",
    ),
    "cell": Example(
        cell,
        "--phase phase.tif --amplitude amplitude.tif --angles angles.txt "
        "--angle-unit deg --wavelength 633e-9 --medium-index 1.335 --pixel-size 160e-9",
        "refractive-index",
    ),
    "holograms": Example(
        holograms,
        "--holograms holograms.tif --reference empty.tif --angles angles.txt --angle-unit deg "
        "--wavelength 633e-9 --medium-index 1.335 --pixel-size 40e-9 --aperture 1.3",
        "refractive-index",
    ),
    "antennas": Example(
        antennas,
        "scan.s24p --reference air.s24p --positions antennas.csv --wave-speed 2.998e8",
        "permittivity",
    ),
    "breast": Example(
        breast,
        "scan.s32p --reference liquid.s32p --positions antennas.csv "
        f"--orientations orientations.csv --permittivity '{LIQUID}'",
        "dielectric-constant",
        ("conductivity",),
    ),
    "slab": Example(
        slab,
        "scan.npz --reference blank.npz --amplitude amplitude --phase phase --axes ds "
        f"--frequencies 140e6 --length-unit mm --diffuse '{TISSUE}' "
        "--boundaries '{z: [-18, 18]}'",
        "absorption-per-mm",
    ),
    "wells": Example(wells, "monitor.sgy --reference baseline.sgy --wave-speed 2200", "wave-speed"),
}
