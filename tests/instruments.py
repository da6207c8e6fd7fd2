"""Traces of a disc in a ring, from the series, with the habits of real instruments.

Lengths are in wavelengths at 100 kHz, and times in its periods, until `Ring.save` writes them.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from holograms import ball
from scipy import special
from scipy.signal import hilbert
from scipy.spatial.distance import cdist
from series import cylinder_field, ring

METRES, SPEED, HERTZ, RATE, LEAD = 0.015, 1500, 1e5, 10, 4.0
FLAGS = "--traces p --sample-rate fs --axes sdt --wave-speed 1500"


@dataclass(frozen=True)
class Ring:
    count: int = 20
    radius: float = 2.8
    body: float = 1.0
    speed: float = 1.05
    center: tuple = (0.25, -0.15)

    @classmethod
    def drawn(cls, seed):
        draw = np.random.default_rng([seed, 23]).uniform
        speed = 1 + draw(0.025, 0.06) * np.sign(draw(-1, 1))
        sizes = draw(2.8, 3.8), draw(0.8, 1.3), speed, tuple(draw(-0.3, 0.3, 2))
        return cls(int(draw(20, 31)), *sizes)

    @property
    def points(self):
        return ring(self.count, self.radius)

    @property
    def times(self):
        return np.arange(2 * int(RATE * (self.radius + 10))) / RATE

    @property
    def grid(self):
        return {"grid": {"shape": [26, 26], "spacing": 0.135 * METRES}}

    def error(self, result):
        """Of the wave speed."""
        truth = ball((26, 26), 0.135, self.body, self.speed, self.center)
        water = result.calibrated.wave_speed / SPEED
        speed = water / np.sqrt(np.maximum(1 + 4 * np.pi * result.chi.real, 1e-2)) - 1
        return np.linalg.norm(speed - truth) / np.linalg.norm(truth)

    def _fields(self, k, sources, detectors, index=None):
        """Direct and scattered (2, detectors, sources), for sources of the strength iπH₀."""
        chi, apart = ((index or 1 / self.speed) ** 2 - 1) / (4 * np.pi), cdist(detectors, sources)
        direct = 1j * np.pi * special.hankel1(0, k * np.where(apart > 1e-9, apart, 1))
        scattered = cylinder_field(k, self.body, chi, np.array(self.center), sources, detectors)
        return np.array([direct * (apart > 1e-9), scattered / k**2])

    def _wave(self, k, kind):
        points = self.points
        if kind == "faces":
            along = np.linspace(-0.3, 0.3, 9)[1::2, None, None] * points[:, ::-1] * [1, -1]
            spots = (points + along / self.radius).reshape(-1, 2)
            fields = self._fields(k, spots, spots).reshape(2, *[4, self.count] * 2)
            return fields.mean(axis=(1, 3)) * (1 - np.eye(self.count))
        fields = self._fields(k, points, points)
        if kind == "points":
            # A point is a sum of lines whose strength varies along them. The steep ones fade out.
            apart, sines = (
                cdist(points, points) + np.diag([np.inf] * self.count),
                (np.arange(40) + 0.5) / 44,
            )
            fields[0], fields[1] = np.exp(1j * k * np.nan_to_num(apart, posinf=0)) / apart, 0
            for sine, cosine in zip(sines, np.sqrt(1 - sines**2), strict=True):
                index = np.sqrt(self.speed**-2 - sine**2 + 0j) / cosine
                weight = k / 44 / np.pi * np.sin(np.pi / 2 * min(1, (0.91 - sine) / 0.3)) ** 2
                fields[1] += weight * self._fields(k * cosine, points, points, index)[1]
        for side in (-1, 1) if kind == "walls" else ():
            images = points * [-1, 1] + [2 * side * (self.radius + 6), 0]
            direct, scattered = self._fields(k, images, points)
            fields += 0.5 * np.array([direct, scattered + scattered.T])
        return fields


@cache
def pressure(scene, kind="lines", water=1.0):
    """(scan or reference, sources, detectors, time), peaking at 1, in `water` that much faster."""
    cycles = np.fft.rfftfreq(2 * len(scene.times), 1 / RATE)
    pulse = np.exp(-(((cycles - 0.8) / 0.27) ** 2) + 2j * np.pi * cycles * LEAD)
    spectrum = np.zeros((len(cycles), 2, scene.count, scene.count), complex)
    for n in np.flatnonzero(np.abs(pulse) > 1e-3):
        direct, scattered = pulse[n] * scene._wave(2 * np.pi * cycles[n] / water, kind)
        spectrum[n] = direct + scattered, direct
    signal = np.fft.irfft(spectrum.conj(), axis=0)[: len(scene.times)].transpose(1, 3, 2, 0)
    return signal / np.abs(signal).max()


def _later(signal, periods):
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(signal.shape[-1], 1 / RATE) * periods)
    return np.fft.irfft(np.fft.rfft(signal) * turn, signal.shape[-1])


#: The habits that must give a clean image, each with a word of its warning if there is one.
HABITS = {
    "clean": "",
    "no-reference": "",
    "iq": "",
    "iq-pairs": "",
    "clipped": "clipped",
    "time-gain": "",
    "crosstalk": "crosstalk",
    "walls": "echoes",
    "reversed": "detector 5 (counting from 0) is reversed",
    "jitter": "from shot to shot",
    "late": "a delay of 1e-06 s",
    "louder": "+1.0 dB",
    "cool": "another temperature",
    "points": "",
    "faces": "",
}
#: The mistakes, each with a word of its true cause.
MISTAKES = {
    "normalised": "scaled to its own peak",
    "recessed": "larger than its positions",
    "millimetres": "--length-unit",
    "shuffled": "order of the channels",
    "wrong-speed": "--wave-speed",
    "unstated-points": "--spreading 3d",
    "unstated-faces": "--element-width",
    "unstated-time-gain": "--time-gain",
}


def save(scene, habits, folder=".", seed=0):
    """Write scan.npz and water.npz, and return the arguments of their import."""
    random, has = (
        np.random.default_rng(seed),
        {h.removeprefix("unstated-") for h in habits}.__contains__,
    )
    kind, times = next(filter(has, ("points", "faces", "walls")), "lines"), scene.times
    real = replace(scene, radius=1.07 * scene.radius) if has("recessed") else scene
    both, shots = pressure(real, kind)[..., : len(times)].copy(), (scene.count, 1, 1)
    more, flags = {"fs": RATE * HERTZ}, FLAGS
    if has("cool"):
        both[1] = pressure(real, kind, 0.996)[1]
    both[0] = _later(both[0], 0.1 * has("late") + has("jitter") * random.normal(0, 0.03, shots))
    both[0] *= 1.12 if has("louder") else 1
    both[0, :, 5] *= -1 if has("reversed") else 1
    kick = np.exp(-times / 0.3) * np.sin(2 * np.pi * times) * random.uniform(0.3, 1, shots)
    both += has("crosstalk") * kick + 1e-3 * both.std() * random.standard_normal(both.shape)
    if has("time-gain"):
        more["db"] = 12 * times / times[-1] * 1.5
        both *= 10 ** (more["db"] / 20)
    if has("normalised"):
        both /= np.abs(both).max(axis=-1, keepdims=True)
    if has("clipped"):
        both = np.rint(2e4 * both.clip(-0.5 * both.max(), 0.5 * both.max()) / both.max())
    if has("iq") or has("iq-pairs"):
        both = (hilbert(both) * np.exp(-2j * np.pi * 0.8 * times))[..., ::4]
        more, flags = (
            {"fs": RATE * HERTZ / 4} | {k: v[::4] for k, v in more.items() if k == "db"},
            flags + " --carrier 8e4",
        )
    if has("iq-pairs"):
        both = np.rint(2e4 * np.stack([both.real, both.imag], -1)).astype(np.int16)
        flags = flags.replace("--axes sdt", "--axes sdtc")
    both = both[:, :, random.permutation(scene.count)] if has("shuffled") else both
    points = scene.points * METRES * (1e3 if has("millimetres") else 1)
    for name, own in zip(("scan", "water"), both, strict=True):
        np.savez(f"{folder}/{name}.npz", p=own, sources=points, detectors=points, **more)
    stated = {"points": "--spreading 3d", "faces": f"--element-width {0.6 * METRES}"}
    stated |= {"time-gain": "--time-gain db", "wrong-speed": "--wave-speed 1620"}
    flags += f" --reference {folder}/water.npz" * (not has("no-reference"))
    return f"{folder}/scan.npz {flags} {' '.join(stated.get(habit, '') for habit in habits)}"
