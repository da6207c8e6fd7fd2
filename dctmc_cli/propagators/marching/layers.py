"""The march of one view, and its two derivatives.

U is the plane spectrum of total/incident − 1, k_z(K) the axial wavenumber of a mode, and k_z(0) the
incident wave's. For each layer, of thickness h:

    t = exp(ih(√(k_z(0)² + 4πk²χ) − k_z(0))) − 1
    U ← P·(U + W·FFT(t·(1 + IFFT(U)))),    P = exp(ih(k_z(K) − k_z(0))),    W = k_z(0)/k_z(K)

t is the exact phase of a tilted ray, and W the obliquity that beam propagation leaves out.
"""

import math

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import Pupil
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled.fourier import aligned, plane
from dctmc_cli.numerics.compiled.marching import SERIES
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.marching.rotation import Turn
from dctmc_cli.propagators.marching.sweeps import Ray, Step, compiled_sweeps

sweep, sweep_change, sweep_back = compiled_sweeps()


class March:
    """One `view` of χ, which is in the grid's shape. Its precision is that of the march.

    The first of the `pupils` has the march's own plane, and the second the lens's wider one.
    """

    def __init__(
        self, at: Setting, pupils: list[Pupil], rotation: Array, view: int, chi: Array
    ) -> None:
        (pupil, self._lens), h = pupils, float(at.grid.steps[-1])
        self._view, self._dtype = view, np.result_type(chi, np.complex64)
        self._turn = Turn(chi.shape, rotation)
        self._chi = self._layered(chi.astype(self._dtype, copy=False) if at.k.imag else chi)
        kz, own, taper, _ = pupil.modes(view)
        advance = taper**0.25 * np.exp(1j * h * (kz - own))
        self._modes = (1, *pupil.shape)[-2:]
        self._step = Step(
            self._transposed(advance),
            self._transposed(advance * taper * own / kz / kz.size),
            aligned(self._chi.shape[1:], self._dtype),
            aligned((1, *self._modes[::-1]), self._dtype),
            plane(self._modes, self._dtype),
        )
        # The view's box starts at the plane's corner and at the first layer.
        *middle, depth = at.grid.steps * (np.array(self._turn.shape) - 1) / 2
        shift = sum(map(np.multiply, pupil.waves, middle)) - (kz - own) * (depth + h)
        self._refocus = ((taper > 0) * np.exp(1j * shift)).astype(self._dtype)
        transfer = self._lens.modes(view).transfer
        self._transfer = (transfer / math.prod(self._lens.shape)).astype(self._dtype)
        self._central = np.ix_(*(fft.fftfreq(n, 1 / n).round().astype(int) for n in pupil.shape))
        self._strength = complex(4 * np.pi * (h * at.k) ** 2)
        ray = np.array([h * own, self._strength])
        ray = (ray if np.iscomplexobj(self._chi) else ray.real).astype(self._chi.dtype)
        self._ray = Ray(ray[:1, None, None].copy(), ray[1:], SERIES[ray.real.itemsize])

    def _layered(self, image: Array) -> Array:
        """(z, 1, x, y) in the camera's frame, or (z, 1, 1, x) in 2D: a batch of one shot."""
        layers = np.ascontiguousarray(np.moveaxis(self._turn(image), -1, 0))
        return layers.reshape(len(layers), 1, -1, layers.shape[-1])

    def _transposed(self, spectrum: Array) -> Array:
        """As the sweeps take it."""
        copy = aligned((1, *self._modes[::-1]), self._dtype)
        copy[...] = spectrum.reshape(self._modes).T
        return copy

    def _image(self, spectrum: Array) -> Array:
        """Φ (pixels, 1), from U/n behind the last layer."""
        focused = self._refocus * spectrum.mT.reshape(self._refocus.shape)
        # On the plane through the sample's centre the field is compact, and can be padded.
        wide = np.zeros_like(self._transfer)
        wide[self._central] = fft.ifftn(focused, norm="forward")
        return self._lens.pixels(self._transfer * fft.fftn(wide), self._view)

    def field(self, keep: bool = False) -> Array:
        """Φ. The derivatives need it to `keep` each layer's t and u."""
        layers, *window = self._chi.shape
        self._kept = aligned((layers if keep else 1, 2, *window), self._dtype)
        spectrum = self._transposed(np.zeros(self._modes))
        sweep(self._chi, self._ray, self._step, spectrum, self._kept)
        return self._image(spectrum)

    def jvp(self, step: Array) -> Array:
        change = self._layered((0.5j * self._strength * step).astype(self._dtype))
        spectrum = self._transposed(np.zeros(self._modes))
        sweep_change(change, self._step, spectrum, self._kept)
        return self._image(spectrum)

    def vjp(self, residual: Array, real: bool) -> Array:
        """Jᴴ·residual in the grid's shape, or just its `real` part. It marches back."""
        seen = self._lens.spectrum(residual.conj().astype(self._dtype), self._view)
        focused = fft.ifftn(fft.fftn(self._transfer * seen)[self._central], norm="forward")
        spectrum = self._transposed(0.5j * self._strength * self._refocus * focused)
        *window, depth = self._turn.shape
        layers = np.empty((depth, *window), spectrum.real.dtype if real else self._dtype)
        sweep_back(layers.reshape(self._chi.shape), self._step, spectrum, self._kept)
        return self._turn.transposed(np.moveaxis(layers, 0, -1))
