"""The march of a batch of shots through their layers; `layers.py` has the equations.

A layer is (shots, x, y), a volume a stack of layers, and a spectrum (shots, K_y, K_x). A 2D scan
has one x. Each sweep runs as it stands on any device. For the processor Numba compiles the same
sweep, with the twins in `numerics/compiled/marching.py` in place of the five kernels.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import is_complex

FORWARD, BACKWARD = -1, 1  # the signs of an FFT's exponent
#: The screens of BLOCK layers are worked out together, which spares a GPU most of its launches.
BLOCK = 16


class Step(NamedTuple):
    """P as `advance`, P·W/n as `radiate`, room for a layer and a spectrum, and the twins' FFT."""

    advance: Array
    radiate: Array
    induced: Array
    radiated: Array
    plane: Any = None


class Ray(NamedTuple):
    """h·k_z(0) as `own` (shots, 1, 1) and 4π(hk)² as `strength` (1,), in the type of χ."""

    own: Array
    strength: Array
    #: The twin's Taylor coefficients for e^z − 1.
    series: tuple[Any, ...] = ()
    #: Re k_z² is at least least·k_z(0)², so that the march stays finite where a ray turns back.
    least: float = 1e-4
    #: A layer takes at most `opaque` nepers.
    opaque: float = 40.0


def transform(source: Array, target: Array, plane: Any, sign: int, back: bool) -> None:
    """From a layer in the plane's first corner to its spectrum, or `back`; with no factor 1/n."""
    xp, given = namespace(source), source.mT if back else source
    fft, norm = (xp.fft.fftn, "backward") if sign == FORWARD else (xp.fft.ifftn, "forward")
    found = fft(given, s=(given if back else target.mT).shape[1:], axes=(1, 2), norm=norm)
    target[...] = found[:, : target.shape[1], : target.shape[2]] if back else found.mT


def prepare(chi: Array, ray: Ray, kept: Array, first: int) -> None:
    """For the block of layers from the `first` on: t, and (1 + t)/(h·k_z), as `kept` holds them."""
    xp, count, place = namespace(chi), min(BLOCK, chi.shape[0] - first), first % kept.shape[0]
    square = ray.own**2 + ray.strength * chi[first : first + count, ...]
    bounded = xp.maximum(xp.real(square), ray.least * xp.real(ray.own) ** 2)
    kz = xp.sqrt(bounded + 1j * xp.imag(square) if is_complex(square) else bounded)
    exponent = 1j * xp.real(kz - ray.own)
    if is_complex(kz):
        exponent -= xp.clip(xp.imag(kz - ray.own), None, ray.opaque)
    kept[place : place + count, 0, ...] = screen = xp.expm1(exponent)
    kept[place : place + count, 1, ...] = (1 + screen) / kz


def scatter(chi: Array, ray: Ray, screen: Array, slope: Array, induced: Array) -> None:
    """t·u in `induced`, which held u − 1, and u·(1 + t)/(h·k_z) in `slope`, after `prepare`."""
    induced += 1
    slope *= induced
    induced *= screen


def combine(gain: Array, target: Array, other_gain: Array, other: Array) -> None:
    target *= gain
    target += other_gain * other


def correlate(screen: Array, adjoint: Array, slope: Array, gradient: Array) -> None:
    """A layer's `gradient`, or its real part if that array is real; then t·adjoint in `adjoint`."""
    xp, product = namespace(adjoint), adjoint * slope
    gradient[...] = xp.conj(product) if gradient.dtype == product.dtype else xp.real(product)
    adjoint *= screen


def sweep(chi: Array, ray: Ray, step: Step, spectrum: Array, kept: Array) -> None:
    """Take the `spectrum` U/n through all layers.

    `kept` (z, 2, shots, x, y) gets each one's t, and its u·dt/dχ over a constant. If those are not
    wanted, it need only hold a block, or for the twins one layer.
    """
    for z in range(chi.shape[0]):
        if z % BLOCK == 0:
            prepare(chi, ray, kept, z)
        screen, slope = kept[z % kept.shape[0], 0, ...], kept[z % kept.shape[0], 1, ...]
        transform(spectrum, step.induced, step.plane, BACKWARD, True)
        scatter(chi[z, ...], ray, screen, slope, step.induced)
        transform(step.induced, step.radiated, step.plane, FORWARD, False)
        combine(step.advance, spectrum, step.radiate, step.radiated)


def sweep_change(change: Array, step: Step, spectrum: Array, kept: Array) -> None:
    """The same for the derivative of the spectrum by a complex `change` of χ."""
    for z in range(change.shape[0]):
        transform(spectrum, step.induced, step.plane, BACKWARD, True)
        combine(kept[z, 0, ...], step.induced, kept[z, 1, ...], change[z, ...])
        transform(step.induced, step.radiated, step.plane, FORWARD, False)
        combine(step.advance, spectrum, step.radiate, step.radiated)


def sweep_back(gradient: Array, step: Step, spectrum: Array, kept: Array) -> None:
    """The adjoint of `sweep_change`, from the conjugate of a `spectrum` behind the last layer."""
    spectrum *= step.radiate
    for z in range(kept.shape[0] - 1, -1, -1):
        transform(spectrum, step.induced, step.plane, FORWARD, True)
        correlate(kept[z, 0, ...], step.induced, kept[z, 1, ...], gradient[z, ...])
        transform(step.induced, step.radiated, step.plane, BACKWARD, False)
        combine(step.advance, spectrum, step.radiate, step.radiated)


@cache
def compiled_sweeps() -> list[Callable[..., None]]:
    """`sweep`, `sweep_change` and `sweep_back` for contiguous NumPy arrays."""
    from dctmc_cli.numerics.compiled import compiled, marching

    for kernel in (transform, prepare, scatter, combine, correlate):
        marching.stand_in(getattr(marching, kernel.__name__), kernel)
    return [compiled(plain) for plain in (sweep, sweep_change, sweep_back)]
