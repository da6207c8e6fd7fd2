"""The march of a batch of views, and its two derivatives.

U is the plane spectrum of total/incident − 1, k_z(K) the axial wavenumber of a mode, and k_z(0) the
incident wave's. For each layer, of thickness h:

    t = exp(ih(√(k_z(0)² + 4πk²χ) − k_z(0))) − 1
    U ← P·(U + W·FFT(t·(1 + IFFT(U)))),    P = exp(ih(k_z(K) − k_z(0))),    W = k_z(0)/k_z(K)

t is the exact phase of a tilted ray, and W the obliquity that beam propagation leaves out.
"""

import itertools
import math
import operator
from functools import cache, reduce
from typing import Any

import numpy as np

from dctmc_cli.acquisition.lens import Pupil
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import is_complex, is_single, like, transforms
from dctmc_cli.numerics.waves import phasor
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.marching import sweeps
from dctmc_cli.propagators.marching.rotation import Turn


@cache
def _corners(inner: tuple[int, ...], outer: tuple[int, ...]) -> list[tuple[tuple, tuple]]:
    """Where the parts of planes (views, *inner) lie in wider ones, both in an FFT's order."""
    halves = [
        [(slice(n - n // 2),) * 2, (slice(n - n // 2, n), slice(m - n // 2, m))][: 1 + (n > 1)]
        for n, m in zip(inner, outer, strict=True)
    ]
    whole = [(slice(None),) * 2]
    return [tuple(zip(*parts, strict=True)) for parts in itertools.product(whole, *halves)]  # type: ignore[misc]


class March:
    """Some `views` of χ, which is in the grid's shape, on the device and in the march's precision.

    The first of the `pupils` has the march's own plane, and the second the lens's wider one. On the
    host, where Numba compiles the sweeps, a batch is one view.
    """

    def __init__(
        self, at: Setting, pupils: list[Pupil], rotations: Array, views: slice, chi: Array
    ) -> None:
        (pupil, self._lens), h, self._device = pupils, float(at.grid.steps[-1]), at.device
        self._views, self._dtype = views, np.complex64 if is_single(chi) else np.complex128
        self._turns = [Turn(tuple(chi.shape), rotation) for rotation in rotations[views]]
        self._modes, xp = (1, *pupil.shape)[-2:], at.device.xp
        self._sweep, self._change, self._back = sweeps.sweep, sweeps.sweep_change, sweeps.sweep_back
        self._empty, plane, series = at.device.zeros, None, tuple[Any, ...]()
        if at.device.host:
            from dctmc_cli.numerics.compiled import fourier, marching

            self._sweep, self._change, self._back = sweeps.compiled_sweeps()
            self._empty, plane = fourier.aligned, fourier.plane(self._modes, self._dtype)
            series = marching.SERIES[chi.real.itemsize]
        self._chi = self._layered(at.device.put(chi, self._dtype) if at.k.imag else chi)
        kz, own, taper, _ = pupil.modes(views)
        advance = phasor(h * (kz - own), xp.sqrt(xp.sqrt(taper)))
        self._step = sweeps.Step(
            self._transposed(advance),
            self._transposed(advance * (taper * (own / math.prod(pupil.shape)) / kz)),
            self._empty(self._chi.shape[1:], self._dtype),
            self._transposed(),
            plane,
        )
        # A view's box starts at the plane's corner, and ends at the last layer.
        boxes = np.array([turn.shape for turn in self._turns])
        *middle, depth = pupil.by_view(at.grid.steps * (boxes - 1) / 2)
        shift = sum(map(operator.mul, pupil.waves, middle)) - (kz - own) * (depth + h)
        self._refocus = like(xp.where(taper > 0, phasor(shift), 0.0), chi)
        self._transfer = like(self._lens.modes(views).transfer, chi)
        self._corners = _corners(pupil.shape, self._lens.shape)
        self._axes = tuple(range(1, 1 + len(pupil.shape)))
        self._strength = complex(4 * np.pi * (h * at.k) ** 2)
        strength = np.array([self._strength if is_complex(self._chi) else self._strength.real])
        own = xp.astype(xp.reshape(h * own, (-1, 1, 1)), self._chi.dtype)
        self._ray = sweeps.Ray(own, like(strength, chi), series)

    def _box(self, view: int, layers: Array) -> tuple[int | slice, ...]:
        """That view's part of the `layers`. Those before it are empty, and leave U at 0."""
        *window, depth = self._turns[view].shape
        return slice(layers.shape[0] - depth, None), view, *map(slice, (1, *window)[-2:])

    def _layered(self, image: Array) -> Array:
        """(z, views, x, y) in the camera's frame, or (z, views, 1, x) in 2D."""
        xp, turns = self._device.xp, self._turns
        *window, depth = np.max([turn.shape for turn in turns], axis=0).tolist()
        shape = depth, len(turns), *(1, *window)[-2:]
        if self._device.host:
            return np.ascontiguousarray(np.moveaxis(turns[0](image), -1, 0)).reshape(shape)
        layers = xp.zeros(shape, dtype=image.dtype, device=image.device)
        for view, turn in enumerate(turns):
            own = xp.moveaxis(turn(image), -1, 0)
            layers[self._box(view, layers)] = own if own.ndim == 3 else own[:, None, :]
        return layers

    def _transposed(self, spectra: Array | None = None) -> Array:
        """As the sweeps take them, and by default zeros. A device's FFT keeps the plain order in
        memory, so there only the indices are exchanged."""
        device, count = self._device, len(self._turns)
        if device.host:
            copy = self._empty((count, *self._modes[::-1]), self._dtype)
        else:
            copy = self._empty((count, *self._modes), self._dtype).mT
        shaped = None if spectra is None else device.xp.reshape(spectra, (-1, *self._modes))
        copy[...] = 0 if shaped is None else device.put(shaped, self._dtype).mT
        return copy

    def _image(self, spectra: Array) -> Array:
        """Φ (pixels, views), from U/n behind the last layer."""
        fft, axes = transforms(spectra), self._axes
        focused = self._refocus * self._device.xp.reshape(spectra.mT, self._refocus.shape)
        # On the plane through the sample's centre the field is compact, and can be padded.
        compact = fft.ifftn(focused, axes=axes, norm="forward")
        wide = self._device.zeros((len(self._turns), *self._lens.shape), self._dtype)
        for inner, outer in self._corners:
            wide[outer] = compact[inner]
        return self._lens.pixels(
            self._transfer * fft.fftn(wide, axes=axes, norm="forward"), self._views
        )

    def field(self, keep: bool = False) -> Array:
        """Φ. The derivatives need it to `keep` each layer's t and u."""
        layers, *window = self._chi.shape
        held = layers if keep else 1 if self._device.host else sweeps.BLOCK
        self._kept, spectra = self._empty((held, 2, *window), self._dtype), self._transposed()
        self._sweep(self._chi, self._ray, self._step, spectra, self._kept)
        return self._image(spectra)

    def jvp(self, step: Array) -> Array:
        """For a complex `step` that is like χ."""
        spectra = self._transposed()
        self._change(self._layered(0.5j * self._strength * step), self._step, spectra, self._kept)
        return self._image(spectra)

    def vjp(self, residual: Array, real: bool) -> Array:
        """Jᴴ·residual in the grid's shape, or just its `real` part. It marches back."""
        xp, fft, axes = self._device.xp, transforms(self._refocus), self._axes
        seen = self._lens.spectra(residual.conj().astype(self._dtype), self._views)
        wide = fft.fftn(self._transfer * seen, axes=axes, norm="forward")
        compact = xp.empty_like(self._refocus)
        for inner, outer in self._corners:
            compact[inner] = wide[outer]
        focused = self._refocus * fft.ifftn(compact, axes=axes, norm="forward")
        layers = self._empty(self._chi.shape, np.finfo(self._dtype).dtype if real else self._dtype)
        self._back(
            layers, self._step, self._transposed(0.5j * self._strength * focused), self._kept
        )

        def turned_back(view: int) -> Array:
            turn, own = self._turns[view], xp.moveaxis(layers[self._box(view, layers)], 0, -1)
            return turn.transposed(own if len(turn.shape) == 3 else own[0, ...])

        total = reduce(operator.iadd, map(turned_back, range(len(self._turns))))
        # A part of the `layers` would keep all of them in memory.
        return total if len(self._turns) == 1 else xp.asarray(total, copy=True)
