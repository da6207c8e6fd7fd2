"""The march of a few views, and its two derivatives.

U is the plane spectrum of total/incident − 1, k_z(K) the axial wavenumber of a mode, and k_z(0) the
incident wave's. For each layer, of thickness h:

    t = exp(ih(√(k_z(0)² + 4πk²χ) − k_z(0))) − 1
    U ← P·(U + W·FFT(t·(1 + IFFT(U)))),    P = exp(ih(k_z(K) − k_z(0))),    W = k_z(0)/k_z(K)

t is the exact phase of a tilted ray, and W the obliquity that beam propagation leaves out.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import Pupil
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.marching.rotation import Turn


class March:
    """The `views` of χ, which is in the grid's shape. Its precision is that of the march.

    The first of the `pupils` has the march's own plane, and the second the lens's wider one.
    """

    def __init__(
        self, at: Setting, pupils: list[Pupil], rotations: Array, views: slice, chi: Array
    ) -> None:
        (pupil, self._lens), self._views, h = pupils, views, float(at.grid.steps[-1])
        self._dtype = np.result_type(chi, np.complex64)
        self._axes = tuple(range(1, chi.ndim))
        self._turns = [Turn(chi.shape, own, chi.real.dtype.type) for own in rotations[views]]
        box = np.max([turn.shape for turn in self._turns], axis=0)
        self._box = (box[-1], len(self._turns), *box[:-1])
        self._window = (slice(None), *map(slice, box[:-1]))
        kz, own, taper = pupil.axial(views)
        self._advance = (taper**0.25 * np.exp(1j * h * (kz - own))).astype(self._dtype)
        self._obliquity = (taper * own / kz).astype(self._dtype)
        # Each view's box starts at the plane's corner and at the first layer.
        middles = at.grid.steps * (np.array([turn.shape for turn in self._turns]) - 1) / 2
        shift = sum(w * m.reshape(own.shape) for w, m in zip(pupil.waves, middles.T, strict=False))
        shift = shift - (kz - own) * (h * box[-1] - middles[:, -1]).reshape(own.shape)
        self._refocus = ((taper > 0) * np.exp(1j * shift)).astype(self._dtype)
        transfer = self._lens.transfer(views, self._lens.axial(views))
        self._transfer = (transfer / np.prod(self._lens.shape)).astype(self._dtype)
        self._central = (
            slice(None),
            *np.ix_(*(fft.fftfreq(n, 1 / n).round().astype(int) for n in pupil.shape)),
        )
        lossless = not (at.k.imag or np.iscomplexobj(chi))
        self._own = (h * own).real.astype(chi.dtype) if lossless else (h * own).astype(self._dtype)
        self._strength = 4 * np.pi * (h * (at.k.real if lossless else at.k)) ** 2
        self._chi = self._layered(chi)
        self._kept: list[tuple[Array, Array]] = []

    def _layered(self, image: Array) -> Array:
        """(layers, views, x, y), in the cameras' frames."""
        parts = [np.moveaxis(turn(image), -1, 0) for turn in self._turns]
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0][:, None])
        layers = np.zeros(self._box, image.dtype)
        for view, part in enumerate(parts):
            layers[:, view][tuple(map(slice, part.shape))] = part
        return layers

    def _screen(self, chi: Array) -> tuple[Array, Array]:
        """t, and the local k_z·h, for one layer."""
        square, own = self._own**2 + self._strength * chi, self._own
        # Where a ray would turn back the march means nothing, but it must stay finite.
        real, screen = (
            np.maximum(square.real, 1e-4 * own.real**2),
            np.empty(square.shape, self._dtype),
        )
        if np.isrealobj(square):
            kz = np.sqrt(real)
            phase = kz - own
            screen.real, screen.imag = np.cos(phase) - 1, np.sin(phase)
            return screen, kz
        # NumPy's complex root and exponential are ten times as slow as these real ones.
        kz, root = np.empty_like(screen), np.sqrt((np.sqrt(real**2 + square.imag**2) + real) / 2)
        kz.real, kz.imag = root, square.imag / (2 * root)
        phase, size = root - own.real, np.exp(own.imag - kz.imag)
        screen.real, screen.imag = size * np.cos(phase) - 1, size * np.sin(phase)
        return screen, kz

    def _sweep(self, source: Callable[[int, Array], Array]) -> Array:
        """Φ (pixels, views), where each layer radiates `source(layer, IFFT(U))`."""
        spectrum, plane = np.zeros((2, *self._advance.shape), self._dtype)
        for layer in range(len(self._chi)):
            plane[self._window] = source(layer, fft.ifftn(spectrum, axes=self._axes)[self._window])
            radiated = fft.fftn(plane, axes=self._axes)
            radiated *= self._obliquity
            spectrum += radiated
            spectrum *= self._advance
        # On the plane through the sample's centre the field is compact, and can be padded.
        wide = np.zeros_like(self._transfer)
        wide[self._central] = fft.ifftn(self._refocus * spectrum, axes=self._axes)
        return self._lens.pixels(self._transfer * fft.fftn(wide, axes=self._axes), self._views)

    def field(self, keep: bool = False) -> Array:
        """Φ. The derivatives need it to `keep` each layer's t, and u·dt/dχ over a constant."""

        def source(layer: int, scattered: Array) -> Array:
            (screen, kz), total = self._screen(self._chi[layer]), scattered + 1
            induced = screen * total
            if keep:
                total += induced
                total *= 1 / kz if np.isrealobj(kz) else kz.conj() * (1 / (kz.real**2 + kz.imag**2))
                self._kept.append((screen, total))
            return induced

        return self._sweep(source)

    def jvp(self, step: Array) -> Array:
        change = 0.5j * self._strength * self._layered(step.astype(self._dtype))
        return self._sweep(lambda n, own: self._kept[n][0] * own + self._kept[n][1] * change[n])

    def vjp(self, residual: Array, real: bool) -> Array:
        """Jᴴ·residual in the grid's shape, or just its `real` part. It marches back."""
        wide = self._transfer * self._lens.spectra(residual.conj().astype(self._dtype), self._views)
        spectrum = fft.ifftn(fft.fftn(wide, axes=self._axes)[self._central], axes=self._axes)
        spectrum *= 0.5j * self._strength * self._refocus
        plane, layers = (
            np.zeros_like(spectrum),
            np.empty(self._box, spectrum.real.dtype if real else self._dtype),
        )
        for layer, (screen, slope) in reversed(list(enumerate(self._kept))):
            spectrum *= self._advance
            adjoint = fft.fftn(self._obliquity * spectrum, axes=self._axes, overwrite_x=True)[
                self._window
            ]
            product = adjoint * slope
            layers[layer] = product.real if real else product.conj()
            np.multiply(screen, adjoint, out=plane[self._window])
            spectrum += fft.ifftn(plane, axes=self._axes)
        parts = (
            turn.transposed(np.moveaxis(layers[:, view], 0, -1)[tuple(map(slice, turn.shape))])
            for view, turn in enumerate(self._turns)
        )
        return sum(parts, next(parts))
