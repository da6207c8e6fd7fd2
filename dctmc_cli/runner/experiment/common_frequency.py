"""Two results as χ at one frequency and in one background, so that they can be subtracted."""

import math
from dataclasses import replace

import numpy as np

from dctmc_cli.config.loading import load_config, without_plugins
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.speeds import stated_in
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.model.parametrisation import CHI, Absorption
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.runner.setup.media import inverted_medium
from dctmc_cli.units import metres_in

#: Two frequencies that differ by less than this, relatively, are the same one.
SAME_FREQUENCY = 1e-3
#: With no stated law of absorption, an image holds down to (1 − BELOW_BAND)·its lowest frequency.
BELOW_BAND = 0.02
#: The wavenumbers of one background, warmer or colder, differ by less than this, relatively.
SAME_BACKGROUND = 0.05


def _band(result: StoredResult) -> Array:
    """The frequencies in Hz. If those are unknown, the wavenumbers in vacuum stand for them."""
    if (hertz := result.data.hertz) is not None:
        return hertz
    return result.data.measurements.wavenumbers.real / (result.data.medium_index or 1)


def _power(result: StoredResult, body: bool = False) -> float | None:
    """p in Im k²/Re k² ∝ fᵖ, for the background or the `body`. Either's law serves for the other.

    None if no law of absorption is stated.
    """
    configs = result.data.config, result.config
    background = next((law for law in LAWS if stated_in(law.replace("-", "_"), *configs)), None)
    own = result.config.get("solver", {}).get("absorption")
    law = own if own and (body or not background) else background
    exponent = stated_in("absorption_exponent", *configs) or 1.0
    return Attenuation(law, exponent=exponent).power if law else None


def frequency_of(result: StoredResult) -> float:
    """That of its χ."""
    return result.hertz or float(_band(result).max())


def same_frequency(first: StoredResult, second: StoredResult) -> bool:
    return math.isclose(frequency_of(first), frequency_of(second), rel_tol=SAME_FREQUENCY)


def _wavenumber(result: StoredResult, data: Dataset, frequency: float) -> complex:
    """The background's, in the result's stated or calibrated `data`.

    Under each law of absorption, Im k² is a power of the frequency, and is interpolated as one.
    Beyond the band it follows the stated law.
    """
    if data.permittivity:
        return complex(
            data.permittivity.wavenumbers(np.array(frequency), metres_in(data.length_unit))
        )
    band, order = np.unique(_band(result), return_index=True)
    squares = (data.measurements.wavenumbers[order] / band) ** 2

    def between(values: Array) -> float:
        return float(np.interp(np.log(frequency), np.log(band), values))

    lossy = np.all(squares.imag > 0)
    loss = np.exp(between(np.log(squares.imag))) if lossy else between(squares.imag)
    loss *= (frequency / np.clip(frequency, band[0], band[-1])) ** (_power(result) or 0)
    return complex(frequency * np.sqrt(between(squares.real) + 1j * loss))


def host_of(first: StoredResult, second: StoredResult) -> StoredResult:
    """The one whose frequency and background the difference takes.

    That frequency is the highest that both have reached, unless `at` has chosen one.
    """
    pair = f"{first.source} and {second.source}"
    kinds = {
        (bool(data.wave_speed), bool(data.medium_index), bool(data.tissue))
        for data in (first.data, second.data)
    }
    if len(kinds) > 1:
        raise InputError(f"{pair}: have different backgrounds; import both with the same flags")
    if first.hertz and second.hertz and not same_frequency(first, second):
        raise InputError(f"{pair}: are at different frequencies; call at() on both with the same")
    if second.hertz or first.hertz:
        return second if second.hertz else first
    return second if same_frequency(first, second) else min(first, second, key=frequency_of)


def _mapped(result: StoredResult, laws: Array, offset: complex = 0) -> StoredResult:
    """With χ → laws[0]·Re χ + laws[1]·Im χ + offset, and the error bars that follow."""
    chi = laws[0] * result.chi.real + laws[1] * result.chi.imag + offset
    deviations = result.uncertainty, result.absorption_uncertainty
    known = [(law, own) for law, own in zip(laws, deviations, strict=True) if own is not None]
    real, imaginary = (
        None if own is None else np.sqrt(sum((part(law) * sigma) ** 2 for law, sigma in known))
        for part, own in zip((np.real, np.imag), deviations, strict=True)
    )
    chi = chi if np.iscomplexobj(result.chi) or chi.imag.any() else chi.real
    return replace(result, chi=chi, uncertainty=real, absorption_uncertainty=imaginary)


def _at_frequency_of(host: StoredResult, result: StoredResult) -> StoredResult:
    """By the law in frequency that the result was fitted with, or else by the one it states."""
    data, frequency, k = result.data, frequency_of(host), result.data.measurements.wavenumbers
    absorbs = np.iscomplexobj(result.chi)
    if same_frequency(host, result):
        return result
    beyond = frequency < (1 - BELOW_BAND) * _band(result).min()
    apart = f"{result.source} and {host.source}: their bands share no frequency"
    if beyond and result.maps is not None and not host.hertz:
        raise InputError(
            f"{apart}, and materials are known only within the band that they were fitted to; "
            "import both with bands that overlap"
        )
    if result.maps is not None or host.hertz:
        return result.at(frequency)
    if not (absorbs or k.imag.any()):
        return result
    # The files of a starting model may have moved, and only its shapes can state a law.
    shapes = result.config.get("initial", {}).get("shapes")
    config = load_config(
        without_plugins(result.config) | {"initial": shapes and {"shapes": shapes}}
    )
    law = inverted_medium(config, data).parametrisation
    power = _power(result, body=True)
    if absorbs and power is not None and not np.ptp(k.real):
        # At a single frequency every law gives the same fit, so the inversion has used none.
        law = Absorption(power, complex(k[0]))
    if law == CHI and data.permittivity:
        raise InputError(
            f"{result.source}: holds its image at {frequency_of(result):.4g} Hz alone, and "
            f"{host.source} is at {frequency:.4g} Hz; import both with the same frequencies, or "
            "invert with solver.unknowns: materials"
        )
    if beyond and power is None and law == CHI:
        raise InputError(
            f"{apart}, and {result.source} states no law for its absorption; invert it with "
            "solver.absorption, or import both with bands that overlap"
        )
    # The truth is known at the highest frequency alone.
    moved = replace(result, data=replace(data, truth=None))
    return _mapped(moved, law.laws(_wavenumber(result, data, frequency)))


def _in_tissue(result: StoredResult, own: Tissue, host: Tissue) -> StoredResult:
    """With the same μa and D, which hold at every modulation, as ratios to the `host` bulk's."""
    ratio, thinner = own.absorption / host.absorption, host.transport / own.transport
    result = _mapped(result, ratio * np.array([1, 1j]), (ratio - 1) / (4 * np.pi))
    density, bars = (
        None if values is None else thinner * values
        for values in (result.density, result.density_uncertainty)
    )
    data = result.data if ratio == thinner == 1 else replace(result.data, truth=None)
    return replace(result, density=density, density_uncertainty=bars, data=data)


def restated(result: StoredResult, host: StoredResult) -> StoredResult:
    """With its χ, bars and truth at the host's frequency, and relative to the host's background.

    The body's own wavenumber is kept: k²(1 + 4πχ) = k_host²(1 + 4πχ_new).
    """
    if (tissue := result.calibrated.tissue) and (bulk := host.calibrated.tissue):
        return _in_tissue(result, tissue, bulk)
    frequency = frequency_of(host)
    stated, fitted = (
        _wavenumber(result, own, frequency) / _wavenumber(host, other, frequency)
        for own, other in ((result.data, host.data), (result.calibrated, host.calibrated))
    )
    if abs(stated - 1) > SAME_BACKGROUND:
        raise InputError(
            f"{result.source} and {host.source}: have different backgrounds, whose wavenumbers "
            f"differ by {abs(stated - 1):.0%}; import both with the same flags"
        )
    result = _at_frequency_of(host, result)
    # Round-off alone is no change of background.
    if abs(fitted - 1) > 1e-12:
        result = _mapped(result, fitted**2 * np.array([1, 1j]), (fitted**2 - 1) / (4 * np.pi))
    if (truth := result.data.truth) and abs(stated - 1) > 1e-12:
        chi = np.real_if_close((stated**2 * (1 + 4 * np.pi * truth.chi) - 1) / (4 * np.pi))
        result = replace(result, data=replace(result.data, truth=replace(truth, chi=chi)))
    return result
