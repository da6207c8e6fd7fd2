"""Small scans with a known answer, from the series solutions, as an instrument would give them."""

from dataclasses import dataclass, replace

import numpy as np
from series import cylinder_field, plane, ring, sphere_field

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Truth


def hiss(shape, seed=0):
    """Complex white noise of RMS 1."""
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1]) / np.sqrt(2)


@dataclass(frozen=True)
class Scan:
    """A uniform ball. Lengths are in voxels here, and a voxel is `spacing` metres in the data."""

    shape: tuple
    sources: np.ndarray
    detectors: np.ndarray
    wavenumbers: tuple
    radius: float
    chi: complex
    center: tuple
    noise: float = 0.005
    spacing: float = 2e-3
    speed: float = 1500.0

    @property
    def survey(self):
        return Survey(self.spacing * self.sources, self.spacing * self.detectors)

    @property
    def k(self):
        return np.array(self.wavenumbers) / self.spacing

    @property
    def hertz(self):
        return self.k.real * self.speed / (2 * np.pi)

    def scattered(self):
        series, h = sphere_field if len(self.shape) == 3 else cylinder_field, self.spacing
        body = self.radius * h, self.chi, h * np.array(self.center)
        field = np.array([series(k, *body, h * self.sources, h * self.detectors) for k in self.k])
        size = np.sqrt(np.mean(np.abs(field) ** 2, axis=(1, 2), keepdims=True))
        return field + self.noise * size * hiss(field.shape)

    def direct(self):
        return np.array([self.survey.direct(complex(k)) for k in self.k])

    def config(self, *overrides):
        return api.load_config({"grid": {"shape": self.shape, "spacing": self.spacing}}, overrides)

    def truth(self, grid=None, refinement=4):
        fine = (grid or self.config().grid.build()).refined(refinement)
        inside = np.linalg.norm(fine.points() / self.spacing - self.center, axis=1) < self.radius
        return Truth(self.chi * inside.reshape(fine.shape), fine, abs(self.chi))

    def data(self, **changes):
        measurements = replace(Measurements(self.survey, self.k, self.scattered()), **changes)
        return api.Dataset(measurements, self.truth())

    def error(self, result):
        truth = self.truth(result.grid).on(result.grid).chi
        return np.linalg.norm(result.chi - truth) / np.linalg.norm(truth)

    def arrays(self):
        """What a clean file holds: sources of the standard strength, metres and hertz."""
        strength = 4 * np.pi * self.k[:, None, None] ** 2
        geometry = {"sources": self.survey.sources, "detectors": self.survey.detectors}
        return geometry | {"scattered": self.scattered() / strength, "frequencies": self.hertz}


RING = Scan((24, 24), ring(24, 23), ring(24, 23), (0.45, 0.78), 8.0, -0.009, (1.7, -1.2), 0.003)
_TURNED = ring(32, 22) @ np.array([[0.8, 0.6], [-0.6, 0.8]])
DISC = Scan((26, 26), ring(32, 26), _TURNED, (0.7,), 7.5, 0.018, (2.7, -1.9))
_AROUND = np.vstack([plane(5, -7) * [3.4, 3.4, 1], plane(5, 7) * [3.4, 3.4, 1]])
BALL = Scan((10, 10, 9), _AROUND, 1.1 * _AROUND[:, [2, 0, 1]], (0.7,), 3.0, 0.04, (1.1, -0.8, 0.4))


def instrument(scan):
    """A factor for each frequency, detector and source: ±20% and 0.3 rad, in arbitrary units."""
    random, count = np.random.default_rng(2), len(scan.wavenumbers)

    def factors(n):
        sizes = random.uniform(0.8, 1.2, (count, n))
        return sizes * np.exp(0.3j * random.standard_normal((count, n)))

    common = 7e-4 * np.exp(2j * np.pi * random.random((count, 1, 1)))
    return common * factors(len(scan.detectors))[:, :, None] * factors(len(scan.sources))[:, None]


def traces(scan, rate=2e6, samples=400, empty=False):
    """Pressure (sources, detectors, time) for a short pulse around 0.8 of the top frequency."""
    hertz, top = np.fft.rfftfreq(samples, 1 / rate), scan.hertz.max()
    pulse = np.exp(-(((hertz - 0.75 * top) / (0.25 * top)) ** 2) + 2j * np.pi * hertz * 4 / top)
    live = (np.abs(pulse) > 1e-4) & (hertz > 0)
    kh = 2 * np.pi * hertz[live] / scan.speed * scan.spacing
    wide = replace(scan, wavenumbers=tuple(kh), noise=0)
    field = np.nan_to_num(wide.direct() + (0 if empty else wide.scattered()))
    spectrum = np.zeros((len(hertz), *field.shape[1:]), complex)
    spectrum[live] = (pulse[live] / wide.k**2)[:, None, None] * field
    signal = np.fft.irfft(spectrum.conj(), samples, axis=0).T
    noise = 3e-4 * signal.std() * hiss(signal.shape, 3 + empty).real
    return np.ascontiguousarray(signal + noise, np.float32)
