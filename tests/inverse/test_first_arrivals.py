"""First arrivals in layered ground: their picks, their rays, and their image."""

import numpy as np
import pytest
from layered_ground import Layers, survey
from scipy.spatial.distance import cdist

from dctmc_cli import api
from dctmc_cli.acquisition.bending import optical_lengths, quickest_paths, straight_paths
from dctmc_cli.acquisition.survey import MovingSurvey, Survey
from dctmc_cli.data.picks import Picks
from dctmc_cli.errors import InputError
from dctmc_cli.inverse.linear.first_arrivals import arrival_image
from dctmc_cli.inverse.linear.well_distance import other_distance
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.runner.experiment.travel_times import predicts_picks

SECTION = Grid((9, 22), 0.35, (1.5, -3.7))


def image_of(data, grid=SECTION):
    known = data.measurements.survey, data.picks, data.wave_speed, data.background.period
    return arrival_image(*known, grid)


def judged(image, layers):
    """The RMS error of the speed over its spread, and the share that two error bars hold."""
    index = image.speed * layers.at(-image.grid.points()[:, 1])
    missed = np.log(np.sqrt(1 + 4 * np.pi * image.chi) / index)
    held = np.abs(image.chi - (index**2 - 1) / (4 * np.pi)) < 2 * image.deviation
    return np.sqrt(np.mean(missed**2)) / np.std(np.log(index)), held.mean()


def test_bent_rays_take_the_time_of_circular_arcs_in_a_gradient():
    cells, random = Grid((30, 30), 1.0, (0.0, 0.0)), np.random.default_rng(0)
    starts, ends = (np.c_[np.full(40, x), random.uniform(-12, 5, 40)] for x in (-13.0, 13.0))
    gradient = 0.04

    def speed(points):
        return 1 + gradient * points[:, 1]

    index, straight = 1 / speed(cells.points()), straight_paths(cells, starts, ends)
    squares = np.sum((ends - starts) ** 2, axis=1) / (speed(starts) * speed(ends))
    exact = np.arccosh(1 + gradient**2 * squares / 2) / gradient
    found = optical_lengths(cells, index, quickest_paths(cells, index, straight))
    assert found == pytest.approx(exact, rel=1e-3)
    assert np.all(optical_lengths(cells, index, straight) > 1.02 * exact)


def test_a_head_wave_is_found_although_the_straight_ray_feels_nothing_of_it():
    layers, cells = Layers(np.array([6.0]), np.array([1, 0.5])), Grid((62, 24), 0.5, (15.0, -5.0))
    starts, ends = np.array([[0.0, -2]]), np.array([[30.0, -1]])
    index = layers.at(-cells.points()[:, 1])
    paths = quickest_paths(cells, index, straight_paths(cells, starts, ends))
    through, head = layers.times(30, -starts[:, 1], -ends[:, 1])
    assert optical_lengths(cells, index, paths) == pytest.approx(head, rel=0.02)
    assert head < 0.8 * through


@pytest.mark.parametrize("crosstalk", [0, 1])
def test_the_picks_are_on_the_first_wave_and_not_on_the_strongest(crosstalk):
    (values, *rest), _, arrivals = survey(1, count=14, apart=50, speed=2500, late_shots=[4])
    values[..., 30:34] += crosstalk * np.array([0.5, -1, 1, -0.5])
    times = api.from_traces(values, *rest, picks="auto").picks.times.T
    periods = (times - arrivals)[np.isfinite(times)] * rest[-1] / 16
    assert len(periods) > 0.8 * times.size and np.isfinite(times[4]).sum() > 9
    assert np.mean(np.abs(periods - np.median(periods)) < 0.1) > 0.98
    assert np.isnan(times[~values.any(axis=2)]).all()


@pytest.mark.parametrize(
    ("stated", "anisotropy", "body", "moving", "named"),
    [
        (5, 1, 0, True, True),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (3, 1, 0, False, False),
                (3, 1, 0, True, False),
                (2, 1, 0, False, True),
                (5, 1, 0, False, True),
                (3, 1.2, 0, False, False),
                (3, 1, -0.3, False, False),
            ]
        ),
    ],
)
def test_the_picks_find_the_distance_between_the_wells_and_the_speed_there(
    stated, anisotropy, body, moving, named
):
    """The wells are 3 apart. Receivers that move go down at half the source's pace."""
    sources, detectors = (np.c_[np.full(12, x), np.linspace(-7, 0, 12)] for x in (0, 3))
    spreads = detectors + moving * sources[:, None] / 2
    along = np.linspace(*np.broadcast_arrays(sources, spreads.swapaxes(0, 1)), 50)
    lengths = np.linalg.norm((along[-1] - along[0]) * [1, anisotropy], axis=-1)
    slowness = 1 + body * np.exp(-np.sum((along - [1.5, -3.5]) ** 2, axis=-1) / 4).mean(axis=0)
    errors = np.full(lengths.shape, 5e-11)
    picks = Picks(np.random.default_rng(0).normal(lengths * slowness / 1e8, errors), errors)
    spreads = spreads * [stated / 3, 1]
    wells = Survey(sources, spreads[0])
    wells = MovingSurvey(sources, spreads[0], spreads=spreads) if moving else wells
    image = arrival_image(wells, picks, 1e8, 1, Grid((5, 9), 0.8, (stated / 2, -3.5)))
    found = other_distance(wells, picks, image)
    assert bool(found) == named
    if found:
        assert found.likely == pytest.approx((3, 3), rel=0.1)
        assert np.abs(image.chi + found.change).max() < 0.2 * np.abs(image.chi).mean()


def test_channels_in_the_wrong_order_are_refused():
    (values, sources, detectors, rate), *_ = survey(2, count=14)
    with pytest.raises(InputError, match="the order of the channels"):
        api.from_traces(values, sources, detectors[::-1], rate, picks="auto")


def test_strong_layers_bend_the_rays_and_late_shots_leave_no_mark():
    given, layers, _ = survey(3, count=16, late_shots=[14, 15])
    image = image_of(api.from_traces(*given, picks="auto"))
    error, held = judged(image, layers)
    assert image.bends and predicts_picks(image) and error < 0.35 and held > 0.9
    assert np.sort(image.shot_delays)[-2:] == pytest.approx(0.7 * 16 / given[-1], rel=0.2)


def wells(count=12):
    depths = np.linspace(0, -7.2, count)
    ends = [np.c_[np.full(count, x), depths] for x in (0.0, 3.0)]
    return Survey(*ends), cdist(*ends[::-1]), depths


def test_picks_that_no_image_predicts_do_not_pass_but_uniform_ground_does():
    pairs, lengths, _ = wells()
    noise, errors = np.random.default_rng(0).normal(size=lengths.shape), 0 * lengths + 2e-10
    for size, passes in (2e-10, True), (3e-9, False):
        image = arrival_image(pairs, Picks(lengths / 1e8 + size * noise, errors), 1e8, 1, SECTION)
        assert predicts_picks(image) == passes
        assert image.held_out == pytest.approx(size, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("excess", [0.3, -0.2])
def test_the_few_rays_through_a_small_body_are_not_taken_for_outliers(excess):
    pairs, lengths, _ = wells(20)
    points = np.linspace(pairs.ray_starts(SECTION), pairs.ray_ends, 200)
    bump = np.exp(-((np.linalg.norm(points - [1.5, -1], axis=-1) / 0.5) ** 2)).mean(axis=0)
    times = lengths * (1 + excess * bump) / 1e8
    times += 3e-11 * np.random.default_rng(0).normal(size=times.shape)
    image = arrival_image(pairs, Picks(times, 0 * times + 3e-11), 1e8, 1, SECTION)
    found = np.sqrt(1 + 4 * np.pi * image.chi) - 1
    peak = np.argmax(found / excess)
    assert np.linalg.norm(SECTION.points()[peak] - [1.5, -1]) < 0.4 and found[peak] / excess > 0.5
    assert image.late_picks < 5 and not len(image.shot_delays)


def test_a_thin_grid_gets_the_same_speed_as_the_whole_section():
    pairs, lengths, _ = wells(6)
    picks = Picks(lengths / 1.1e8 + 1e-8, 0 * lengths + 1e-10)
    image = arrival_image(pairs, picks, 1e8, 1, Grid((1, 4), 0.6, (1.5, -3.0)))
    assert 1e8 / np.sqrt(1 + 4 * np.pi * image.chi) == pytest.approx(1.1e8, rel=0.01)


def test_no_image_is_quicker_than_light():
    pairs, lengths, depths = wells()
    ends = (own.ravel() for own in np.meshgrid(-depths, -depths))
    times = np.min(Layers(np.array([2.3]), 1 / np.array([4e8, 2e8])).times(3, *ends), axis=0)
    times = times.reshape(lengths.shape)
    image = arrival_image(pairs, Picks(times, 0 * times + 1e-10), 2e8, 1, SECTION)
    assert 2e8 / np.sqrt(1 + 4 * np.pi * image.chi.min()) == pytest.approx(LIGHT, rel=0.02)
    assert 1 + 4 * np.pi * image.chi.min() >= (2e8 / LIGHT) ** 2 * (1 - 1e-9)


@pytest.mark.slow
def test_picks_from_the_surface_dive_into_the_layers():
    layers, x = Layers(np.array([3.0, 9]), 1 / np.array([500, 1200, 2400])), 2.0 * np.arange(36)
    ends = np.c_[x[::4] + 1, 0 * x[::4]], np.c_[x, 0 * x]
    lengths, level = cdist(*ends[::-1]), np.zeros(1)
    times = np.reshape([np.min(layers.times(r, level, level)) for r in lengths.flat], lengths.shape)
    picks, grid = Picks(times, 0 * times + 3e-4), Grid((72, 14), 1.0, (35.0, -7.0))
    image = arrival_image(Survey(*ends), picks, 1800, 15, grid)
    error, held = judged(image, layers)
    assert predicts_picks(image) and error < 0.4 and held > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "contrast"), [(20, 0.05), (21, 0.15), (22, 0.3), (23, 0.45)])
def test_the_error_bars_hold_in_any_layers(seed, contrast):
    given, layers, _ = survey(seed, contrast, noise=0.01)
    image = image_of(api.from_traces(*given, picks="auto"), Grid((15, 36), 0.2, (1.5, -3.7)))
    error, held = judged(image, layers)
    assert predicts_picks(image) and error < 0.45 and held > 0.9
