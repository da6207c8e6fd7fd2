"""Preconditioners for JᴴJ + L when JᴴJ is too large to form. L is the sparse prior and damping."""

from functools import cached_property, partial

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import splu

from dctmc_cli.numerics import Array, Map

#: A sparse LU of the prior fills in too much on a 3D support larger than this.
FACTORED_UNKNOWNS = 8000


class Preconditioner:
    """For the product `normal` with JᴴJ, whose `diagonal` is known, on lattice `indices` (n, ndim).

    Where the illumination is even, JᴴJ is nearly a low-pass filter: huge up to the
    wavenumber 2k and nothing beyond. L is far from any filter, since total variation cuts it at
    every edge. So the inverse is taken as C·L⁻¹·C, where the filter C turns a uniform L into the
    whole operator. That needs a sixth of the steps that L + diag(JᴴJ) does, which is used where
    it is not.
    """

    def __init__(self, normal: Map, diagonal: Array, indices: Array) -> None:
        self.normal = normal
        self.diagonal = diagonal
        indices = indices - indices.min(axis=0)
        box = tuple(indices.max(axis=0) + 1)
        places = np.ravel_multi_index(tuple(indices.T), box)
        parts = len(diagonal) // len(indices)
        self.shape = (parts, *box)
        self.places = (np.prod(box) * np.arange(parts)[:, None] + places).ravel()
        self.axes = tuple(range(1, len(self.shape)))
        dim, bright = np.percentile(diagonal, [5, 95])
        self.even = bright < 30 * dim and len(indices) > 0.5 * np.prod(box)

    def _transform(self, vector: Array, places: Array) -> Array:
        image = np.zeros(self.shape)
        image.flat[places] = vector
        return fft.dctn(image, axes=self.axes, norm="ortho")

    def _back(self, spectrum: Array, places: Array) -> Array:
        return fft.idctn(spectrum, axes=self.axes, norm="ortho").ravel()[places]

    @cached_property
    def _gain(self) -> Array:
        """JᴴJ's gain at each wavenumber, from its response to one seeded signal."""
        signal = self._back(np.random.default_rng(0).choice([-1.0, 1.0], self.shape), self.places)
        power = self._transform(self.normal(signal), self.places) ** 2
        return np.sqrt(ndimage.gaussian_filter(power, 1.5, axes=self.axes))

    def inverse(self, extra: sparse.csr_array, free: Array) -> Map:
        """An approximate inverse on the `free` unknowns, to which `extra`, L, is restricted."""
        factored = len(self.axes) == 2 or free.sum() < FACTORED_UNKNOWNS
        flat, stiff = _uniform_part(extra, len(self.axes))
        flat = max(flat, 1e-12 * self.diagonal.mean())
        # The filter boosts the short waves that the data do not see. Unless L holds them down, an
        # unfinished solve leaves them in the image.
        if not self.even or stiff < flat:
            return _sparse_inverse(extra + sparse.diags_array(self.diagonal[free]), factored)
        waves = np.ix_(*(np.pi * np.arange(n) / n for n in self.shape[1:]))
        uniform = flat + stiff * sum(2 - 2 * np.cos(wave) for wave in waves)
        # Without a shift, a region that its edges have cut loose would swamp the rest.
        shift = 0.3 * stiff
        solve = _sparse_inverse(extra + shift * sparse.eye_array(extra.shape[0]), factored)
        inverted = shift + (uniform if factored else flat + 2 * len(self.axes) * stiff)
        window, places = np.sqrt(inverted / (uniform + self._gain)), self.places[free]

        def filtered(vector: Array) -> Array:
            return self._back(window * self._transform(vector, places), places)

        return lambda vector: filtered(solve(filtered(vector)))


def _uniform_part(extra: sparse.csr_array, ndim: int) -> tuple[float, float]:
    """The flat and the stiff for which flat + stiff·(−Δ) is typical of the sparse matrix L."""
    flat = float(np.median(extra.sum(axis=1)))
    return flat, max(float(np.median(extra.diagonal())) - flat, 0) / (2 * ndim)


def _sparse_inverse(matrix: sparse.csr_array, factored: bool) -> Map:
    if not factored:
        return partial(np.multiply, 1 / matrix.diagonal())
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
