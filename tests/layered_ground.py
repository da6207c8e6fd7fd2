"""Traces between two wells in flat layers, from Snell's law. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layers:
    """The `slownesses` from the top down, and the depths of the `faces` between them."""

    faces: np.ndarray
    slownesses: np.ndarray

    def at(self, depths):
        return self.slownesses[np.searchsorted(self.faces, depths)]

    def _crossed(self, first, second):
        """How much of each layer (rays, layers) lies between two depths."""
        edges = np.r_[-np.inf, self.faces, np.inf]
        return np.abs(np.diff(np.clip(edges, *np.sort([first, second], 0)[..., None]), axis=1))

    def times(self, apart, sources, receivers):
        """Of the wave that goes straight through the layers, and of the earliest head wave."""
        s, crossed = self.slownesses, self._crossed(sources, receivers + 1e-9)
        # t = max over the ray parameter p of p·x + Σ h·√(s² − p²).
        p = (
            np.where(crossed > 0, s, np.inf).min(1)
            * np.sin(np.linspace(0, np.pi / 2, 400))[:, None]
        )
        through = (
            p * apart + np.sum(crossed * np.sqrt((s**2 - p[..., None] ** 2).clip(0)), 2)
        ).max(0)
        head = np.full(len(sources), np.inf)
        for number, face in enumerate(self.faces):
            p = s[number : number + 2].min()
            legs = sum(self._crossed(own, np.full(len(own), face)) for own in (sources, receivers))
            down = np.sqrt((s**2 - p**2).clip(1e-12 * p**2))
            head = np.where(
                legs @ (p / down) < apart, np.minimum(head, p * apart + legs @ down), head
            )
        return through, head


def survey(seed, contrast=0.3, count=20, apart=3.0, speed=1e8, late_shots=(), noise=2e-3):
    """Head waves are a tenth as strong as the wave behind them, and a guided wave comes late and
    strong in a patch. Some traces are dead, and some are noise.

    Returns the arguments of `from_traces`, the layers, and the first arrivals (sources, receivers).
    """
    random, hertz = np.random.default_rng(seed), 6 * speed / apart
    faces = apart * (np.array([0.6, 1.2, 1.8]) + random.uniform(-0.15, 0.15, 3))
    layers = Layers(faces, np.exp(contrast * random.permutation([-1, -0.3, 0.3, 1])) / speed)
    depths = [apart * (np.linspace(0, 2.4, count) + random.uniform(0, 0.05)) for _ in range(2)]
    first, last = (own.ravel() for own in np.meshgrid(*depths, indexing="ij"))
    through, head = layers.times(apart, first, last)
    clock = np.arange(640) / (16 * hertz) - 2 / hertz
    delays = np.zeros(count)
    delays[list(late_shots)] = 0.7 / hertz

    def wave(times):
        phase = 2 * np.pi * hertz * (clock - (times + np.repeat(delays, count))[:, None]).clip(0)
        return phase * np.sin(phase) * np.exp(-phase / 2.5)

    guided = np.exp(-((np.hypot(first - faces[1], last - faces[0]) / (0.4 * apart)) ** 2))
    values = wave(through) + 0.1 * wave(head) + 8 * guided[:, None] * wave(through + 2.2 / hertz)
    values *= np.exp(-2.5 * (np.hypot(1, (last - first) / apart) - 1))[:, None]
    spoiled = random.permutation(len(values))[: len(values) // 10]
    values[spoiled[::2]] = 0
    values += noise * random.normal(size=values.shape)
    values[spoiled[1::2]] += random.normal(size=values[spoiled[1::2]].shape)
    values[spoiled[::4]] = 0
    wells = [np.c_[np.full(count, x), -own] for x, own in zip((0, apart), depths, strict=True)]
    arrivals = np.minimum(through, head).reshape(count, count) + delays[:, None] + 2 / hertz
    return (values.reshape(count, count, -1), *wells, 16 * hertz), layers, arrivals
