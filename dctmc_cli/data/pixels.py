"""A camera's pixels and views that measured nothing: finding them, and filling their gaps."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import numbered
from dctmc_cli.data.unwrapping import frame
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map

#: A view got no light if its amplitude < UNLIT·the views' median.
UNLIT = 0.2
#: Light with sin θ > RIM·the aperture's may miss the lens. It has done so, at least in part, if its
#: view's brightness over its own border's exceeds BRIGHTER·max(1, the views' median ratio).
RIM, BRIGHTER = 0.9, 1.1
#: Neighbouring pixels of a wave are correlated by more than this, and those of noise are not.
COHERENT = 0.3
#: A spike departs from the pixels around it by over OVER_NOISE·the noise and OVER_SPREAD·the spread
#: of its neighbours. The image of a point lifts its four nearest too, and stays under that.
OVER_NOISE, OVER_SPREAD = 8.0, 4.0
#: A pixel that is a spike in over max(2, STUCK·views) views is left out of them all.
STUCK = 1 / 3
#: Gaps are filled with waves up to FILLING_BAND·the pixels' band, in FILLING_ROUNDS rounds.
FILLING_BAND, FILLING_ROUNDS = 0.7, 20


def filled(image: Array, known: Array) -> Array:
    """With long waves through the `known` pixels in place of the others (Papoulis, 1975)."""
    if known.all() or not known.any():
        return image
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    image, band = image[tuple(nearest)], tuple(slice(int(FILLING_BAND * n)) for n in image.shape)
    for _ in range(FILLING_ROUNDS):
        image = np.where(
            known,
            image,
            fft.idctn(fft.dctn(image, norm="ortho")[band], s=image.shape, norm="ortho"),
        )
    return image


def spikes(image: Array) -> Array:
    """A mask of the single pixels of an image, with NaN in its gaps, that no lens could make."""
    bend, padded = 2 * image.ndim * image, np.pad(image, 2, "reflect")
    for axis in range(image.ndim):
        for first in (1, 3):
            starts = [first if n == axis else 2 for n in range(image.ndim)]
            bend -= padded[tuple(slice(a, a + n) for a, n in zip(starts, image.shape, strict=True))]
    size, found = np.abs(bend) / (2 * image.ndim), np.zeros(image.shape, bool)
    some = size.ravel()[:: size.size // 2000 | 1]
    if not len(some := some[~np.isnan(some)]):
        return found
    noise = max(float(np.median(some)), 1e-3 * float(some.max()))
    suspects = np.nonzero(size > OVER_NOISE * noise)
    around = sliding_window_view(padded, (5,) * image.ndim)[suspects].reshape(-1, 5**image.ndim)
    around = np.delete(around, around.shape[1] // 2, axis=1)
    middle = np.nanmedian(around.real, axis=1) + 1j * np.nanmedian(around.imag, axis=1)
    # All but the farthest neighbours: one of those may be a spike too.
    spread = np.sort(np.nan_to_num(np.abs(around - middle[:, None])), axis=1)[:, 1 - 2 * image.ndim]
    # A pixel on the edge has neighbours on one side only, where a steep wave leaves them too.
    on_edge = np.any(
        [n % (size - 1) == 0 for n, size in zip(suspects, image.shape, strict=True)], 0
    )
    spread *= 1 + on_edge
    found[suspects] = np.abs(image[suspects] - middle) > OVER_SPREAD * spread
    return found


def _light(total: Array) -> tuple[float, float]:
    """One view's median amplitude, and the correlation of its neighbouring pixels."""
    total = total[:: len(total) // 32 + 1] if total.ndim > 1 else total
    products = (total[..., 1:] * total[..., :-1].conj()).ravel()
    if not len(products := products[~np.isnan(products)]):
        return np.nan, np.nan
    sizes = np.abs(products)
    return float(np.sqrt(np.median(sizes))), float(abs(products.sum()) / (sizes.sum() or 1))


def _dark_field(data: Measurements, survey: CameraSurvey) -> Array:
    """Which views (frequencies·views,) have lost their direct wave at the rim of the lens.

    A sample adds no light, so a view can only outshine its background where that has been cut off.
    """
    camera, steepness = survey.camera, np.linalg.norm(survey.illumination[:, :-1], axis=1)
    at_rim = np.tile(steepness > RIM * camera.sine, len(data.scattered))
    if not (camera.aperture and at_rim.any()):
        return np.zeros_like(at_rim)
    border = frame(camera.shape[::-1]).ravel()
    means, edges, medians = levels = np.ones((3, len(at_rim)))
    for number, view in enumerate(view for matrix in data.scattered for view in matrix.T):
        power = np.abs(1 + view) ** 2
        if np.any(power[border] > 0):
            found = np.nanmean(power), np.nanmedian(power[border]), np.nanmedian(power)
            levels[:, number] = np.maximum(found, 1e-30)
    ratios = means / edges
    # Bright-field light at the rim may shade the border too, but it only ever dims its view.
    glows = (means > BRIGHTER * medians) | (means > np.median(means))
    return at_rim & glows & (ratios > BRIGHTER * max(1, np.median(ratios)))


def screened_images(data: Measurements) -> tuple[Measurements, list[str]]:
    """The data with NaN in place of what cannot be right, and what that was."""
    assert isinstance(data.survey, CameraSurvey)
    camera, notes = data.survey.camera, []
    images = [view.reshape(camera.shape[::-1]) for matrix in data.scattered for view in matrix.T]
    levels, coherences = np.transpose(threaded_map(lambda image: _light(1 + image), images))
    if np.isnan(levels).all():
        return data, []
    noise = (coherences < COHERENT) & (np.nanmedian(coherences) > 2 * COHERENT)
    unlit = noise | (levels < UNLIT * np.nanmedian(levels))
    dark = _dark_field(data, data.survey) & ~noise
    for cause, mask in (("no light", unlit & ~dark), ("dark field, at the lens's rim", dark)):
        if mask.any():
            views = np.unique(np.flatnonzero(mask) % data.scattered.shape[2])
            notes.append(f"{numbered('view', views)}: {cause}")
    unlit |= dark
    dead = np.array([image == -1 for image in images])
    hot = np.array(threaded_map(lambda own: spikes(np.where(own == -1, np.nan, own)), images))
    hot[unlit], dead[unlit] = False, False
    hot |= ~dead & (hot.sum(axis=0) > max(2, STUCK * len(images)))
    gaps = np.array([np.isnan(image) & ~np.isnan(image).all() for image in images])
    for name, mask in (("dead", dead), ("hot or stuck", hot), ("NaN", gaps)):
        if count := int(mask.any(axis=0).sum()):
            notes.append(
                f"{count:,} {name} pixel{'s' * (count > 1)}, {mask.mean():.2%} of the values"
            )
    hot[unlit] = True
    if not (bad := np.logical_or(hot, dead, out=hot)).any():
        return data, notes
    field = np.where(bad.reshape(data.scattered.mT.shape), np.nan, data.scattered.mT).mT
    return replace(data, scattered=field), notes
