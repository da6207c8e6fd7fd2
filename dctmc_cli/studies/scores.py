"""How near an image is to the truth, by the measures that papers quote."""

from functools import partial

import numpy as np
from scipy import ndimage

from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array

SCORES = ("error", "psnr", "ssim", "permittivity_error")
#: SSIM's Gaussian window has the deviation SIGMA, and ends RADIUS voxels from its middle. K1 and K2
#: steady its two ratios (Wang, Bovik, Sheikh and Simoncelli, IEEE Trans. Image Process. 13, 2004).
SIGMA, RADIUS, K1, K2 = 1.5, 5, 0.01, 0.03


def data_range(truth: Array) -> float:
    """max − min of the real part; for a uniform truth, its step from the background."""
    return float(np.ptp(truth.real) or np.abs(truth).max())


def psnr(image: Array, truth: Array) -> float:
    """10·log₁₀(range²/mean|image − truth|²), in dB."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(data_range(truth) ** 2 / np.mean(np.abs(image - truth) ** 2)))


def ssim(image: Array, truth: Array) -> float:
    """The mean of (2μ₁μ₂ + C₁)(2σ₁₂ + C₂)/(μ₁² + μ₂² + C₁)(σ₁² + σ₂² + C₂), with C = (K·range)².

    It is of the real parts, and over the windows that lie wholly inside the grid. Along an axis
    that is too short for one, the window is cut to fit.
    """
    x, y = (np.real(values) / data_range(truth) for values in (image, truth))
    radii = [min(RADIUS, (count - 1) // 2) for count in x.shape]
    mean = partial(ndimage.gaussian_filter, sigma=SIGMA, radius=radii)
    mx, my = mean(x), mean(y)
    variances, covariance = mean(x * x + y * y) - mx**2 - my**2, mean(x * y) - mx * my
    index = (2 * mx * my + K1**2) / (mx**2 + my**2 + K1**2)
    index *= (2 * covariance + K2**2) / (variances + K2**2)
    return float(index[tuple(slice(r, n - r) for r, n in zip(radii, x.shape, strict=True))].mean())


def scores(chi: Array, truth: Array) -> dict[str, float]:
    """The `SCORES` over the whole grid. An empty truth has none.

    error = ‖χ − χ_true‖/‖χ_true‖, and permittivity_error = ‖ε − ε_true‖/‖ε_true‖ for ε = 1 + 4πχ.
    """
    if not truth.any():
        return {}
    distance = np.linalg.norm(chi - truth)
    return {
        "error": float(distance / np.linalg.norm(truth)),
        "psnr": psnr(chi, truth),
        "ssim": ssim(chi, truth),
        "permittivity_error": float(distance / np.linalg.norm(1 / (4 * np.pi) + truth)),
    }


def scores_of(result: StoredResult) -> dict[str, float]:
    """An image has them if there is a truth, and its own scale is not relative."""
    truth = None if result.data.relative else result.data.truth
    return scores(result.chi, truth.chi) if truth else {}
