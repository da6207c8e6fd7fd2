"""The files that the section `features` works on: small ones, and some ten times the usual size.

No inversion makes them. A result is the truth with a little noise, as `appraise` judges it.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import tifffile
import yaml
from scipy import fft, special

from dctmc_cli import api
from dctmc_cli.instrument.corrections import Calibration

SPEED, RADIUS, RATE = 1500, 60.0, 2000
OPTICS = {"wavelength": 633e-9, "medium_index": 1.335}
BULK = "{absorption: 0.01, scattering: 1}"


@dataclass(frozen=True)
class Size:
    #: The cell's voxels along each side, and its images' pixels.
    cell: int
    #: The ring's elements, and its grid's voxels along each side.
    ring: int
    #: (elements, frequencies) of fields in arrays, and of a network analyser's sweep.
    arrays: tuple[int, int]
    sweep: tuple[int, int]
    #: (elements, samples).
    traces: tuple[int, int]
    #: (views, pixels along each side).
    phases: tuple[int, int]
    holograms: tuple[int, int]
    #: (fibres along each side of each face, samples).
    snirf: tuple[int, int]
    #: The results of a study, and the labels of a segmentation.
    runs: int
    labels: int


SIZES = {
    "small": Size(52, 40, (40, 4), (24, 21), (40, 256), (45, 56), (45, 224), (3, 100), 12, 8),
    "large": Size(
        112, 128, (256, 20), (24, 2001), (128, 1024), (180, 512), (45, 704), (5, 3000), 300, 512
    ),
}


def ring_of(count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return RADIUS * np.transpose([np.cos(angles), np.sin(angles)])


def ring_fields(count: int, hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(frequencies, count, count) with two weak points inside the ring, and without them."""
    k, places = 2 * np.pi * hertz[:, None] / SPEED, ring_of(count)
    chords = np.linalg.norm(places - places[0], axis=1)
    empty = special.hankel1(0, k * np.maximum(chords, 1))
    empty = empty[:, np.subtract.outer(np.arange(count), np.arange(count))]
    total = empty.copy()
    for point in ([12, 5], [-15, -8]):
        way = special.hankel1(0, k * np.linalg.norm(places - point, axis=1))
        total += 0.2j * way[:, :, None] * way[:, None]
    return total, empty


def noisy(values: np.ndarray, level: float = 0.002) -> np.ndarray:
    noise = np.random.default_rng(values.size).standard_normal(values.shape, np.float32)
    return values + level * float(values.std()) * noise


def arrays(folder: Path, size: Size) -> None:
    hertz, places = np.linspace(50, 200, size.arrays[1]), ring_of(size.arrays[0])
    geometry = {"sources": places, "detectors": places, "frequencies": hertz}
    for name, field in zip(("fields", "water"), ring_fields(len(places), hertz), strict=True):
        np.savez(folder / f"{name}.npz", total=noisy(field), **geometry)


def _write_segy(path: Path, traces: np.ndarray) -> None:
    """Two-byte integers (sources, detectors, samples), with the ring's places in centimetres."""
    count, _, samples = traces.shape
    words = {"record": (">i4", 8), "trace": (">i4", 12), "scalar": (">i2", 70)}
    words |= {"source": ((">i4", 2), 72), "group": ((">i4", 2), 80)}
    rows = np.zeros((count, count), words | {"values": ((">i2", samples), 240)})
    rows["record"], rows["trace"] = 1 + np.indices(rows.shape)
    places = np.rint(100 * ring_of(count))
    rows["scalar"], rows["source"], rows["group"] = -100, places[:, None], places
    rows["values"], head = traces, np.zeros(1800, ">u2")
    # The sample interval in µs, the count of samples, and their format.
    head[[1608, 1610, 1612]] = 10**6 // RATE, samples, 3
    path.write_bytes(head.tobytes() + rows.tobytes())


def traces(folder: Path, size: Size) -> None:
    (count, samples), places = size.traces, ring_of(size.traces[0])
    hertz = np.fft.rfftfreq(samples, 1 / RATE)[1 : samples // 6]
    pulse = np.exp(-(((hertz / 150 - 1) / 0.3) ** 2) + 2j * np.pi * hertz * 0.02)
    for name, field in zip(("traces", "empty"), ring_fields(count, hertz), strict=True):
        spectra = np.pad((pulse * field.T).conj().astype(np.complex64), ((0, 0), (0, 0), (1, 0)))
        signal = noisy(fft.irfft(spectra, samples))
        counts = np.rint(3e4 / np.abs(signal).max() * signal).astype(np.int16)
        np.savez(folder / f"{name}.npz", p=counts, sources=places, detectors=places)
        _write_segy(folder / f"{name}.sgy", counts)


def touchstone(folder: Path, size: Size) -> None:
    ports, hertz = size.sweep[0], np.linspace(50, 200, size.sweep[1])
    layout = "%g" + (" %.6e" * 8 + "\n") * (ports**2 // 4)
    for name, field in zip(("scan", "air"), ring_fields(ports, hertz), strict=True):
        rows = noisy(0.1 * field.conj()).reshape(len(hertz), -1).view(float)
        lines = (layout % (own, *row.tolist()) for own, row in zip(hertz, rows, strict=True))
        (folder / f"{name}.s{ports}p").write_text("# Hz S RI R 50\n" + "".join(lines))
    np.savetxt(folder / "antennas.csv", ring_of(ports), "%.6f", ",", header="x,y", comments="")


def _cell_phases(views: int, pixels: int) -> np.ndarray:
    """Of a smooth cell, whose nucleus turns with it."""
    x = np.linspace(-1, 1, pixels, dtype=np.float32)
    offsets = 0.2 * np.cos(2 * np.pi * np.arange(views, dtype=np.float32) / views)
    nucleus = np.exp(-40 * x[:, None] ** 2) * np.exp(-40 * (x - offsets[:, None, None]) ** 2)
    return 1.5 * np.exp(-8 * (x[:, None] ** 2 + x**2)) + 0.5 * nucleus


def _write_angles(path: Path, views: int) -> None:
    np.savetxt(path, 2 * np.pi * np.arange(views) / views)


def phases(folder: Path, size: Size) -> None:
    tifffile.imwrite(folder / "phase.tif", noisy(_cell_phases(*size.phases), 0.02))
    _write_angles(folder / "phase.txt", size.phases[0])


def holograms(folder: Path, size: Size) -> None:
    y, x = np.indices([size.holograms[1]] * 2, np.float32)
    fringes = np.cos(_cell_phases(*size.holograms) - 2 * np.pi * (0.29 * x - 0.23 * y))
    tifffile.imwrite(folder / "holograms.tif", noisy(2000 + 1700 * fringes, 0.02).astype(np.uint16))
    _write_angles(folder / "holograms.txt", size.holograms[0])


def snirf(folder: Path, size: Size) -> None:
    """Steady light of two colours through a slab, with a group for each channel."""
    side, samples = size.snirf
    across = 8 * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    faces = [np.pad(across, ((0, 0), (0, 1)), constant_values=z) for z in (-10, 10)]
    paths = np.linalg.norm(faces[0][:, None] - faces[1], axis=2)
    light = np.repeat(np.exp(-0.174 * paths) / paths**2, 2)
    changes = np.random.default_rng(0).normal(1, 0.01, (samples, light.size))
    entries = {"data1/dataTimeSeries": light * changes, "data1/time": np.linspace(0, 2, samples)}
    entries |= {"probe/sourcePos3D": faces[0], "probe/detectorPos3D": faces[1]}
    entries |= {"probe/wavelengths": [690.0, 830.0]}
    entries |= {"metaDataTags/LengthUnit": "mm", "metaDataTags/TimeUnit": "s"}
    keys = "sourceIndex", "detectorIndex", "wavelengthIndex", "dataType", "dataTypeIndex"
    with h5py.File(folder / "light.snirf", "w") as file:
        file["formatVersion"] = "1.1"
        for name, value in entries.items():
            file[f"nirs/{name}"] = value
        for number, channel in enumerate(np.ndindex(*paths.shape, 2, 1, 1), 1):
            group = file.create_group(f"nirs/data1/measurementList{number}")
            group.update({key: np.int32(n + 1) for key, n in zip(keys, channel, strict=True)})


def _scene(folder: Path, name: str, config: dict) -> api.Result:
    """Write NAME.yaml, its data, and an image near its truth. Returns that image's result."""
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(config))
    api.write_data(folder / f"{name}-data.h5", data := api.simulate(config))
    np.save(folder / f"{name}-image.npy", image := noisy(data.truth.chi.real))
    return api.appraise(config, data, image)


def cell(folder: Path, size: Size) -> None:
    count, width = size.cell, 1.6e-7 * size.cell
    body = {"kind": "sphere", "radius": [0.4 * width, 0.3 * width, 0.35 * width], "value": 1}
    nucleus = {"kind": "sphere", "center": [0.1 * width, 0, 0], "radius": 0.15 * width}
    config = {
        "medium": {"wavelength": OPTICS["wavelength"], "index": OPTICS["medium_index"]},
        "grid": {"shape": [count] * 3, "spacing": 1.6e-7, "unit": "m"},
        "target": {"contrast": 0.1 / count, "shapes": [body, nucleus | {"value": 1.6}]},
        "detectors": {"kind": "camera", "shape": [count] * 2, "pixel_size": 1.6e-7, "views": 24},
        "noise": {"level": 0.02},
        "solver": {"path": "marching"},
    }
    api.write_result(folder / "cell.h5", result := _scene(folder, "cell", config))
    along = round(size.labels ** (1 / 3))
    boxes = np.ravel_multi_index(np.indices(result.chi.shape) * along // count, [along] * 3)
    np.save(folder / "labels.npy", (1 + boxes).astype(np.uint16))


def _ring_config(count: int) -> dict:
    around = {"kind": "ring", "count": count, "radius": 0.9 * count}
    shapes = [{"kind": "sphere", "radius": [0.4 * count, 0.3 * count], "value": 1}]
    return {
        "medium": {"wavenumber": [0.4, 0.7]},
        "grid": {"shape": [count, count], "spacing": 1},
        "target": {"contrast": 0.2 / count, "shapes": shapes},
        "sources": around,
        "detectors": around | {"radius": count},
        "noise": {"level": 0.01},
    }


def ring(folder: Path, size: Size) -> None:
    result = _scene(folder, "ring", _ring_config(size.ring))
    api.write_result(folder / "later.h5", replace(result, chi=1.01 * result.chi))
    data, gains = result.data.measurements, np.exp(noisy(np.eye(2, size.ring), 0.2) * (0.1 + 0.1j))
    fit = Calibration(gains, gains, data.survey, data.wavenumbers, ("gains",))
    api.write_result(folder / "ring.h5", replace(result, calibration=fit))


def study(folder: Path, size: Size) -> None:
    """Two methods at three contrasts, over many seeds."""
    config = _ring_config(32)
    result = api.appraise(config, data := api.simulate(config), data.truth.chi.real)
    for number, (seed, level, method) in enumerate(np.ndindex(size.runs // 6, 3, 2)):
        made = data.config | {"target": {"contrast": 0.01 * (1 + level)}, "noise": {"seed": seed}}
        own = replace(
            result,
            chi=noisy(result.chi, 0.02 * (1 + level) * (1 + method) + 1e-4 * seed),
            method=("dctmc fast", "born")[method],
            data=replace(result.data, config=made),
        )
        api.write_result(folder / "study" / f"{number}.h5", own)
