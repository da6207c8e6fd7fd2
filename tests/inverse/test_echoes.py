"""Echoes as real probes record them. The traces are a pulse at each ray's time."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import signal
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from series import ring

from dctmc_cli import api
from dctmc_cli.acquisition.pairs import Pairs
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.verdict import Verdict
from dctmc_cli.data.echoes import EchoTraces
from dctmc_cli.data.gate import Gate
from dctmc_cli.data.outsiders import without_outsiders
from dctmc_cli.errors import InputError
from dctmc_cli.importing.signals.clipping import EchoDeclipper
from dctmc_cli.inverse import recipes
from dctmc_cli.model.grid import Grid
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import unique_labels
from dctmc_cli.plotting.slices import caption
from dctmc_cli.runner.inspection.suggestion import suggest_config

#: With these, a wavelength is 1 mm.
SPEED, HERTZ, RATE = 1500.0, 1.5e6, 7.5e6
PROBE = 1e-3 * np.c_[0.8 * (np.arange(20) - 9.5), np.zeros(20)]
LINE = 1e-3 * np.c_[0.3 * np.arange(60), np.zeros(60)]
SUM = ["solver.method=delay-and-sum"]


def pulses(paths, sizes, samples, noise=0.003, start=0.0):
    """With a pulse for each of the last axis's paths."""
    periods = HERTZ * (start + np.arange(samples) / RATE - paths[..., None] / SPEED)
    waves = np.exp(-((periods / 0.9) ** 2)) * np.cos(2 * np.pi * periods)
    clean = np.sum(np.broadcast_to(sizes, paths.shape)[..., None] * waves, axis=-2)
    return clean + noise * np.random.default_rng(0).normal(size=clean.shape)


def matrix(array, points, sizes, samples, wall=None, **more):
    """`wall` is its depth and its size."""
    ranges = cdist(array, points)
    traces = pulses(ranges[:, None] + ranges, sizes, samples, **more)
    if wall:
        paths = np.hypot(cdist(array, array), 2 * wall[0])[..., None]
        traces += pulses(paths, wall[1], samples, 0)
    return traces


def imported(traces, array=PROBE, **flags):
    return api.from_traces(
        traces, array, array, RATE, **{"wave_speed": SPEED, "echoes": True} | flags
    )


def grid(shape, depth, x=0.0, spacing=2.5e-4):
    return {"grid": {"shape": shape, "spacing": spacing, "center": [x, depth]}}


def brightest(result):
    return result.grid.points()[np.argmax(np.abs(result.chi))]


def height(result, place, reach=6e-4):
    return np.abs(result.chi).ravel()[cdist([place], result.grid.points())[0] < reach].max()


def from_the_suggestions(cli, scan, *flags, **words):
    """Imported as `info` says, and inverted on `init`'s grid."""
    line = cli.json(f"info {scan}")["import"]
    for word, value in ({"SPEED": SPEED, "HZ": RATE} | words).items():
        line = line.replace(word, str(value))
    cli(*shlex.split(line)[1:], *flags)
    cli("init grid.yaml --data data.h5")
    cli("invert grid.yaml --data data.h5 -o result.h5")
    return api.read_result("result.h5")


def test_delay_and_sum_is_the_textbooks_and_least_squares_is_sharper():
    flaw = np.array([[1.5e-3, 9e-3]])
    traces = matrix(PROBE, flaw, 1, 140, noise=0.03)
    data, config = imported(traces), grid([40, 24], 9e-3)
    plain, fitted = api.invert(api.load_config(config, SUM), data), api.invert(config, data)
    times, fine = cdist(PROBE, plain.grid.points()) / SPEED, np.arange(8 * 140) / (8 * RATE)
    analytic = signal.hilbert(signal.resample(traces, 8 * 140, axis=2))
    sums = np.abs(
        sum(np.interp(times[s] + times[d], fine, analytic[s, d]) for s, d in np.ndindex(20, 20))
    )
    np.testing.assert_allclose(np.abs(plain.chi).ravel(), sums / sums.max(), atol=0.03)
    assert plain.methods == ["delay-and-sum"] and plain.status == "converged"
    assert fitted.methods == ["least-squares migration"]
    assert np.sum(np.abs(fitted.chi) > 0.5) < np.sum(np.abs(plain.chi) > 0.5)
    assert np.median(np.abs(fitted.chi)) < np.median(np.abs(plain.chi)) / 3
    empty = cdist(flaw, plain.grid.points())[0].reshape(40, 24) > 1e-3
    for result in (plain, fitted):
        assert np.mean((np.abs(result.chi.real) < 2 * result.uncertainty)[empty]) > 0.9


def test_least_squares_gives_way_where_it_is_no_sharper():
    """A mirror is wider than the array, and least squares draws more of it."""
    traces = matrix(PROBE, np.array([[0, 5e-3]]), 0, 140, wall=(9e-3, 1))
    result = api.invert(grid([90, 12], 9e-3), imported(traces))
    assert result.methods == ["delay-and-sum"] and result.status == "converged"
    assert caption(result).startswith("delay-and-sum: converged")


def test_least_squares_gives_way_even_if_it_has_failed(monkeypatch):
    monkeypatch.setattr(recipes, "judge_echoes", lambda *_: Verdict(False, "it has failed"))
    traces = matrix(PROBE, np.array([[0, 5e-3]]), 0, 140, wall=(9e-3, 1))
    result = api.invert(grid([90, 12], 9e-3), imported(traces))
    assert result.methods == ["delay-and-sum"] and result.exit_code == 3


@pytest.mark.parametrize("specular", [False, True])
def test_a_faint_flaw_keeps_its_height_beside_a_bright_one(specular):
    """A specular echo reaches only the nearest elements, and no point explains it."""
    flaws = 1e-3 * np.array([[-2, 8], [2.5, 10.5]])
    beam = np.exp(-specular * (cdist(PROBE, PROBE)[..., None] / 4e-3) ** 2)
    traces = beam * matrix(PROBE, flaws[:1], 1, 150) + matrix(PROBE, flaws[1:], 0.03, 150)
    result = api.invert(grid([40, 24], 9.25e-3), imported(traces))
    assert height(result, flaws[1]) == pytest.approx(0.03, rel=0.3)


def test_a_saturated_wall_and_pulser_cost_no_trace_and_are_no_misfit(cli):
    flaw, (tx, rx) = np.array([[2e-3, 9e-3]]), np.triu_indices(20)
    times, apart = np.arange(200) / RATE, (rx - tx)[:, None]
    ringing = 9 * np.exp(-apart / 5 - times / 1e-6) * np.sin(8e6 * times)
    traces = matrix(PROBE, flaw, 0.1, 200, wall=(14e-3, 2.5))[tx, rx] + ringing
    counts = np.clip(np.rint(2047 * traces), -2047, 2047).astype(np.int16)
    np.savez("scan.npz", p=counts, tx=tx, rx=rx, el_x=PROBE[:, 0])
    result = from_the_suggestions(cli, "scan.npz")
    assert np.isfinite(result.data.scattered[0]).sum() == len(tx)
    assert "210 traces are clipped" in str(result.data.config["import"]["corrections"])
    assert "wall" in Path("grid.yaml").read_text() and 11e-3 < result.grid.axes()[1][-1] < 14e-3
    assert np.linalg.norm(brightest(result) - flaw) < 3e-4
    # The wall's echo comes as late as those of this grid's corners.
    wide = api.invert(grid([110, 20], 9e-3), result.data)
    assert np.linalg.norm(brightest(wide) - flaw) < 3e-4 and wide.misfit < 0.3


def test_the_pulsers_pick_up_does_not_choose_the_band():
    traces, times = matrix(PROBE, np.array([[2e-3, 9e-3]]), 1, 200), np.arange(200) / RATE
    pick_up = np.exp(-((times / 3e-6) ** 2)) * np.sin(2 * np.pi * 3.5e6 * times)
    stated, found = (imported(traces + 3 * pick_up, echoes=echoes).hertz for echoes in (True, None))
    np.testing.assert_allclose(found, stated)
    assert imported(traces + 0.5 * pick_up, gate="none").hertz.min() < HERTZ


def test_a_front_wall_is_no_misfit_though_wide_pairs_hear_it_late():
    flaw = np.array([[2e-3, 9e-3]])
    data = imported(matrix(PROBE, flaw, 0.1, 150, wall=(5.5e-3, 2.5)))
    result = api.invert(grid([40, 20], 10e-3), data)
    assert np.linalg.norm(brightest(result) - flaw) < 3e-4 and result.misfit < 0.4


def profile(traces, other=LINE):
    return api.from_traces(traces[:, None], LINE, other[:, None], RATE, wave_speed=SPEED)


def beside_a_probe(images, sizes=30):
    """Each of the `images` is a point (1, 2), or where a mirror shows the elements (20, 2)."""
    flaw, ranges = np.array([[1.5e-3, 9e-3]]), [cdist(PROBE, own) for own in images]
    paths = np.stack([own + own.T if own.shape[1] == 1 else own for own in ranges], axis=-1)
    traces = matrix(PROBE, flaw, 1, 220, noise=0.03) + pulses(paths, sizes, 220, 0)
    return imported(traces, gate="none"), grid([40, 24], 9e-3), flaw


def beside_a_line(offset, others, beam):
    points, other = 1e-3 * np.array([[7, 10], *others]), LINE + np.array([offset, 0])
    ranges = cdist(LINE, points)
    sizes = np.exp(-(((LINE[:, :1] - points[:, 0]) / (beam * ranges)) ** 2))
    sizes[:, 1:] *= 30
    traces = pulses(ranges + cdist(other, points), sizes, 220, 0.02)
    return profile(traces, other), grid([32, 24], 10e-3, 6e-3), points[:1]


def beside_a_volume():
    array = 8e-4 * np.c_[np.indices((5, 5)).reshape(2, -1).T - 2, np.zeros(25)]
    points = 1e-3 * np.array([[0.5, -0.4, 7], [5, 2, 5]])
    volume = {"grid": {"shape": [14, 14, 12], "spacing": 3e-4, "center": [0, 0, 7e-3]}}
    return imported(matrix(array, points, [1, 30], 130), array), volume, points[:1]


def beside_steered_waves():
    points, tilts = 1e-3 * np.array([[1.5, 9], [-9, 8]]), np.linspace(-0.2, 0.2, 7)
    waves, array = np.c_[np.sin(tilts), np.cos(tilts)], 0.6 * PROBE
    traces = pulses((waves @ points.T)[:, None] + cdist(array, points), [1, 30], 200)
    data = api.from_traces(traces, waves, array, RATE, wave_speed=SPEED, plane_waves=True)
    return data, grid([40, 24], 9e-3), points[:1]


def at(x, depth):
    return 1e-3 * np.array([[x, depth]])


def mirrored(degrees, distance):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return PROBE + 2 * np.outer(distance - PROBE @ normal, normal)


BEAM = np.exp(-(((PROBE[:, :1] - 7e-3) / 8e-3) ** 2))
OUTSIDE = {
    "a point": lambda: beside_a_probe([at(9, 8)], 30 * (BEAM * BEAM.T)[..., None]),
    "a corner": lambda: beside_a_probe([2 * at(9, 9) - PROBE]),
    "a leaning wall": lambda: beside_a_probe([mirrored(30, 12e-3)]),
    "a line scan": lambda: beside_a_line(0, [[13, 10]], 0.35),
}
MORE_OUTSIDE = {
    "a side wall": lambda: beside_a_probe([mirrored(0, 10e-3)]),
    "near": lambda: beside_a_probe([at(6.5, 9)]),
    "above": lambda: beside_a_probe([at(2, 4)]),
    "below": lambda: beside_a_probe([at(-1, 13.5)]),
    "on both sides": lambda: beside_a_probe([at(9, 8), at(-8, 9)]),
    "300 times as loud": lambda: beside_a_probe([at(9, 8)], 300),
    "a radar profile": lambda: beside_a_line(2e-3, [[15, 7], [-2, 9]], 0.8),
    "a volume": beside_a_volume,
    "steered waves": beside_steered_waves,
}


@pytest.mark.parametrize(
    "name", [*OUTSIDE, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE_OUTSIDE)]
)
def test_a_loud_reflector_outside_the_grid_leaves_no_ghost(name):
    data, config, flaw = (OUTSIDE | MORE_OUTSIDE)[name]()
    for settings in ([], SUM) if name in MORE_OUTSIDE else ([],):
        result = api.invert(api.load_config(config, settings), data)
        away = cdist(flaw, result.grid.points())[0] > 2e-3
        assert result.status == "converged" and np.linalg.norm(brightest(result) - flaw) < 3e-4
        assert np.abs(result.chi).ravel()[away].max() < 0.07 and result.misfit < 0.55


@pytest.mark.slow
def test_a_grid_with_only_its_neighbours_echo_is_not_called_converged():
    data = imported(matrix(PROBE, at(9, 8), 30, 220, noise=0.03))
    assert api.invert(grid([40, 24], 9e-3), data).exit_code == 3


@pytest.mark.parametrize("images", [2 * at(4, 9) - PROBE, mirrored(80, 9e-3)])
def test_a_corner_or_a_wall_that_reaches_into_the_grid_stays(images):
    data = beside_a_probe([images])[0]
    traces, voxels = (
        EchoTraces.of(data.measurements, data.record),
        Grid((40, 24), 2.5e-4, (0, 9e-3)),
    )
    assert without_outsiders(traces, Gate.of(traces, voxels), voxels) is traces


def arc(radius, degrees):
    """24 elements, whose middle is at the origin and looks along y."""
    angles = np.radians(np.linspace(-degrees, degrees, 24))
    return radius * np.c_[np.sin(angles), np.cos(angles) - 1]


@pytest.mark.parametrize(
    ("array", "degrees", "shift", "flaws"),
    [
        (arc(12e-3, 40), 180, 0, [[0, 12], [9, 8]]),
        (PROBE, 35, 0, [[-7, 2.5], [6, 12]]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (arc(6e-3, 70), 0, 0, [[0, 12], [11, 2]]),
                (arc(40e-3, 10), 180, 0, [[-3, 12], [5, 6]]),
                (arc(-15e-3, 35), 0, 0, [[-3, 12], [3, 8]]),
                (arc(12e-3, 40), 70, 0.1, [[0, 12], [9, 8]]),
                (PROBE, -90, 0, [[-7, 3], [6, 12]]),
                (PROBE, 180, 15e-3, [[-7, 3], [6, 12]]),
            ]
        ),
    ],
)
def test_the_suggested_grid_lies_before_a_curved_or_turned_probe(array, degrees, shift, flaws):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    array, flaws, beyond = (
        own @ [[cos, sin], [-sin, cos]] + [0, shift]
        for own in (array, 1e-3 * np.array(flaws), 1e-3 * np.array([[0, -8], [0, 30]]))
    )
    data = imported(matrix(array, flaws, 1, 180), array, gate="none", element_width=1e-4)
    result = api.invert(
        yaml.safe_load(suggest_config(data)) | {"solver": {"method": "delay-and-sum"}}, data
    )
    assert result.grid.holds(flaws).all() and not result.grid.holds(beyond).any()
    assert min(height(result, flaw) for flaw in flaws) > 0.5
    assert (
        np.abs(result.chi).ravel()[cdist(flaws, result.grid.points()).min(axis=0) > 2e-3].max()
        < 0.3
    )


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_the_suggested_volume_lies_before_a_turned_probe(curved):
    flat = 1e-3 * np.c_[np.indices((5, 5)).reshape(2, -1).T - 2, np.zeros(25)]
    array = np.insert(arc(12e-3, 40), 1, 0, axis=1) if curved else flat
    turn = Rotation.from_euler("y", 150 if curved else 30, degrees=True)
    array, flaw = turn.apply(array), turn.apply([[1e-3, 0, 6e-3]])
    data = imported(matrix(array, flaw, 1, 120), array, gate="none")
    result = api.invert(api.load_config(yaml.safe_load(suggest_config(data)), SUM), data)
    assert np.linalg.norm(brightest(result) - flaw) < 5e-4


def test_the_paths_by_way_of_a_box_are_bounded_closely():
    array, box = 1e3 * PROBE, Grid((201, 9), 0.1, (0.0, 5.0))
    pairs, points = Pairs(Survey(array, array), *np.indices((20, 20)).reshape(2, -1)), box.points()
    ranges = cdist(array, points)
    paths = (ranges[:, None] + ranges).reshape(400, -1)
    bounds = pairs.by_box(points[0], points[-1])
    np.testing.assert_allclose(bounds, [paths.min(axis=1), paths.max(axis=1)], rtol=1e-4)


@pytest.mark.parametrize(("pulser", "left"), [(0, 0.5), (250, 0.75)])
def test_saturated_samples_are_filled_in_from_the_rest(pulser, left):
    """The pulser saturates that many samples, and then the echoes begin."""
    true = pulses(np.random.default_rng(1).uniform(5e-3, 9e-3, (30, 1)), 1.5, 80)
    true = np.hstack([np.tile(np.resize([9, 9, -9, -9], pulser), (30, 1)), true])
    clipped = true.clip(-1, 1)
    echoes = clipped * (np.arange(pulser + 80) >= pulser)
    errors = (declip := EchoDeclipper(clipped, echoes))(clipped) - true, clipped - true
    after, before = (np.linalg.norm(own[:, pulser:]) for own in errors)
    assert after < left * before
    assert ("stay as they were" in declip.note("traces")[0]) == bool(pulser)


def test_demodulated_samples_are_not_said_to_be_filled_in():
    clipped = (1 + 1j) * np.tile([0, 0.2, 1, 1, 1, 0.3, 0, 0], (8, 4))
    (declip := EchoDeclipper(clipped, clipped))(clipped)
    assert declip.note("traces")[0].endswith("96 saturated samples stay as they were recorded")


def test_one_transducer_that_is_moved_is_recognised_and_stored_as_a_list(cli):
    pin = np.array([[8e-3, 12e-3]])
    traces = pulses(2 * cdist(LINE, pin), 1, 110, start=8e-6)
    np.savez("scan.npz", p=traces.T, xy=1e3 * LINE)
    result = from_the_suggestions(cli, "scan.npz", "--start-time=8e-6", "--length-unit=mm")
    assert np.linalg.norm(brightest(result) - pin) < 2e-4
    assert result.data.scattered.shape[1:] == (1, 60)
    assert cli.json("info data.h5")["acquisition"] == "one transducer that is moved"
    np.testing.assert_allclose(result.grid.axes()[1][[0, -1]], [6e-3, 17e-3], atol=7e-4)
    assert Frame.of(result).downwards
    cli("export result.h5 -o image.npz --quantity reflectivity-db")
    decibels = np.load("image.npz")["reflectivity_db"]
    np.testing.assert_allclose(10 ** (decibels / 20), np.abs(result.chi), atol=2e-6)
    assert api.appraise(result.config, result.data, result).misfit == pytest.approx(
        result.misfit, rel=0.03
    )


def test_the_figures_show_echoes_in_time_and_name_the_migration():
    data, config, flaw = OUTSIDE["a line scan"]()
    result = api.invert(config, data)
    panels = data_figure(data, result.predicted, None, None, result.grid).axes[:4]
    peaks = []
    for axes in panels:
        (image,), (*_, last, first) = axes.images, axes.images[0].get_extent()
        row, column = np.unravel_index(np.argmax(image.get_array()), image.get_array().shape)
        depth = SPEED / 2 * np.linspace(first, last, len(image.get_array()))[row]
        peaks.append([LINE[column, 0], depth, image.get_array().max()])
    measured, kept, predicted, residual = np.array(peaks)
    assert measured[:2] == pytest.approx([13e-3, 10e-3], abs=5e-4)
    np.testing.assert_allclose([kept[:2], predicted[:2]], [*flaw, *flaw], atol=7e-4)
    assert predicted[2] > -1 and residual[2] < -12
    assert unique_labels([result]) == ["least-squares migration"]


def test_a_pair_at_a_fixed_offset_shows_nothing_beyond_its_record():
    pipe, other = np.array([[9e-3, 6e-3]]), LINE + np.array([2e-3, 0])
    paths = np.c_[cdist(LINE, pipe) + cdist(other, pipe), np.full(60, 2e-3)]
    traces = pulses(paths, [0.3, 1], 110, start=-1e-6)[:, None]
    data = api.from_traces(traces, LINE, other[:, None], RATE, wave_speed=SPEED, start_time=-1e-6)
    for settings in ([], SUM):
        result = api.invert(api.load_config(grid([30, 100], 14e-3, 9e-3), settings), data)
        assert np.linalg.norm(brightest(result) - pipe) < 3e-4
        assert not result.chi[:, result.grid.axes()[1] > 11e-3].any()
    with pytest.raises(InputError, match="the record holds"):
        api.invert(grid([30, 20], 20e-3, 9e-3), data)


def test_a_profile_in_a_file_for_each_place_is_taken_from_its_baseline(cli):
    places, pipes = LINE[::4], 1e-3 * np.array([[9, 6], [4, 5]])
    other = places + np.array([2e-3, 0])
    for name, sizes in (("after", [0.3, 1]), ("before", [0, 1])):
        Path(name).mkdir()
        for n, trace in enumerate(pulses(cdist(places, pipes) + cdist(other, pipes), sizes, 110)):
            ends = {"sources": places[n : n + 1], "detectors": other[n : n + 1]}
            np.savez(f"{name}/{n}.npz", p=trace[None], **ends)
    flags = f"--traces p --axes dt --sample-rate {RATE} --wave-speed {SPEED}"
    cli(f"import after --baseline before -o data.h5 {flags}")
    result = api.invert(grid([50, 16], 5.5e-3, 7e-3), "data.h5")
    assert np.linalg.norm(brightest(result) - pipes[0]) < 3e-4 and height(result, pipes[1]) < 0.05


def test_steered_waves_are_recognised_by_their_angles(cli):
    wire, degrees, x = np.array([1e-3, 8e-3]), np.linspace(-10, 10, 5), PROBE[:, 0] / 2
    out = np.sin(np.radians(degrees)) * wire[0] + np.cos(np.radians(degrees)) * wire[1]
    traces = pulses((out[:, None] + np.hypot(x - wire[0], wire[1]))[..., None], 1, 120)
    np.savez("scan.npz", rf=traces.T, angles=degrees, x=x, fs=RATE)
    result = from_the_suggestions(cli, "scan.npz", "--angle-unit=deg")
    assert np.linalg.norm(brightest(result) - wire) < 2e-4
    assert result.grid.axes()[1][-1] == pytest.approx(12e-3, abs=5e-4)
    np.savez("scan.npz", rf=traces.T, sources=np.tile([0, 1], (5, 1)), x=x, fs=RATE)
    line = cli.json("info scan.npz")["import"].replace("SPEED", str(SPEED))
    assert (
        "drop --angle-unit" in cli(*line.split()[1:], "--angle-unit=deg", "--force", code=2).stderr
    )


@pytest.mark.parametrize("flat", [False, True])
def test_one_antennas_reflection_in_a_dispersive_liquid(cli, flat):
    hertz, spot = np.linspace(2e9, 6e9, 31), np.array([[0.01, 0.06 if flat else -0.015]])
    places = np.c_[np.linspace(-0.06, 0.06, 16), np.zeros(16)] if flat else ring(16, 0.08)
    permittivity = 4 + 2 / (1 - 2j * np.pi * hertz * 1e-11)
    k, ranges = 2 * np.pi * hertz * np.sqrt(permittivity) / 299792458, cdist(places, spot)
    for name, size in (("with", 1e-3), ("without", 0)):
        Path(name).mkdir()
        for number, own in enumerate(np.conj(0.2 + size * np.exp(2j * k * ranges) / ranges), 1):
            table = np.c_[hertz, own.real, own.imag]
            np.savetxt(f"{name}/at{number}.s1p", table, header="Hz S RI R 50")
    np.savetxt("places.csv", places, delimiter=",")
    liquid = "--permittivity '{infinite: 4, step: 2, time: 1e-11}'"
    words = {"FILE": "places.csv", "EMPTY": "without", f"--wave-speed {SPEED}": liquid}
    result = from_the_suggestions(cli, "with", **words)
    assert np.linalg.norm(brightest(result) - spot) < 5e-3 and result.misfit < 0.3
    assert result.data.permittivity.at(4e9) == pytest.approx(permittivity[15])


def test_a_matrix_array_images_a_volume():
    array = 1e-3 * np.c_[np.indices((4, 4)).reshape(2, -1).T - 1.5, np.zeros(16)]
    flaw = np.array([[5e-4, -4e-4, 5e-3]])
    volume = {"grid": {"shape": [12, 12, 12], "spacing": 2.5e-4, "center": [0, 0, 5e-3]}}
    result = api.invert(volume, imported(matrix(array, flaw, 1, 90), array, element_width=5e-4))
    assert np.linalg.norm(brightest(result) - flaw) < 3e-4 and result.misfit < 0.3
    assert Frame.of(result).depth == 2


def test_echoes_under_the_noise_of_each_trace_are_found():
    flaw = np.array([[1.5e-3, 9e-3]])
    result = api.invert(grid([40, 24], 9e-3), imported(matrix(PROBE, flaw, 1, 140, noise=1.5)))
    assert np.linalg.norm(brightest(result) - flaw) < 4e-4 and result.status == "converged"


@pytest.mark.parametrize("settings", [[], SUM])
def test_an_image_of_noise_is_not_called_converged(settings):
    for seed in range(3):
        data = imported(np.random.default_rng(seed).normal(size=(20, 20, 100)))
        assert api.invert(api.load_config(grid([24, 16], 6e-3), settings), data).exit_code == 3


def over_layers(step=3e-4, dip=0.0, bend=0.0, noise=0.01):
    """A line scan that is 18 wavelengths long, over three interfaces."""
    line = np.c_[np.arange(0, 18e-3, step), np.zeros(round(18e-3 / step))]
    x = line[:, :1] - 9e-3
    ranges = 1e-3 * np.array([6, 9, 13]) * np.cos(dip) + x * np.sin(dip) + bend * np.sin(x / 4e-3)
    traces = pulses(2 * ranges, 1, 200, noise)[:, None]
    return api.from_traces(traces, line, line[:, None], RATE, wave_speed=SPEED)


SECTION = grid([72, 48], 10e-3, 9e-3)


@pytest.mark.parametrize(
    ("scan", "settings"),
    [
        ({}, SUM),
        ({"step": 5e-4}, []),
        *(
            pytest.param(scan, settings, marks=pytest.mark.slow)
            for scan in ({"dip": 0.15}, {"bend": 4e-4}, {"noise": 0.4})
            for settings in ([], SUM)
        ),
    ],
)
def test_layers_under_a_line_scan_converge_though_no_point_focuses(scan, settings):
    result = api.invert(api.load_config(SECTION, settings), over_layers(**scan))
    assert result.status == "converged"
    assert "defocused" not in [caveat.code for caveat in result.caveats]
    depths, middle = 1e3 * result.grid.axes()[1], np.abs(result.chi[30:42]).mean(axis=0)
    peaks = signal.find_peaks(middle, distance=6)[0]
    assert np.sort(depths[peaks[np.argsort(middle[peaks])[-3:]]]) == pytest.approx(
        [6, 9, 13], abs=0.4
    )


def test_the_band_of_flat_layers_is_not_cut_at_their_first_notch():
    assert np.ptp(over_layers(noise=0.55).hertz) > HERTZ / 3


@pytest.mark.parametrize(
    "scan",
    [
        lambda: over_layers(step=1e-3),
        lambda: profile(pulses(2 * 1.3 * cdist(LINE, at(9, 8)), 1, 200)),
        lambda: profile(np.random.default_rng(0).normal(size=(60, 200))),
    ],
    ids=["aliases", "a point at a wrong speed", "noise"],
)
def test_what_only_looks_like_layers_does_not_pass(scan):
    assert api.invert(api.load_config(SECTION, SUM), scan()).exit_code == 3


@pytest.mark.parametrize(
    "factor", [0.85, 1, *(pytest.param(f, marks=pytest.mark.slow) for f in (0.65, 1.15, 1.4, 2))]
)
def test_a_point_at_a_wrong_speed_is_told_with_the_right_one(factor):
    scan = profile(pulses(2 / factor * cdist(LINE, at(9, 8 * factor)), 1, 200))
    result = api.invert(SECTION, scan)
    told = re.findall(r"speed is ([.\d]+) times", " ".join(c.message for c in result.caveats))
    assert result.exit_code == 0
    assert [*map(float, told)] == pytest.approx([factor] * (factor != 1), rel=0.04)


@pytest.mark.parametrize(("x", "code"), [(1.5, 0), (5.1, 3)])
def test_a_spot_in_clutter_must_peak_inside_the_grid(x, code):
    data = imported(matrix(PROBE, at(x, 9), 1, 140, noise=1.5))
    result = api.invert(api.load_config(grid([40, 24], 9e-3), SUM), data)
    assert result.misfit > 0.9 and result.exit_code == code
    assert ("the grid's face" in result.reason) == bool(code)


@pytest.mark.parametrize("settings", [[], SUM])
def test_the_faint_tail_of_a_flaw_above_the_grid_is_no_spot(settings):
    data = imported(matrix(PROBE, at(0, 9), 1, 140))
    assert api.invert(api.load_config(grid([16, 8], 13e-3), settings), data).exit_code == 3


def test_a_stored_result_whose_grid_lies_beyond_the_record_is_drawn(cli):
    result = api.invert(grid([16, 8], 9e-3), imported(matrix(PROBE, at(0, 9), 1, 140)))
    api.write_result("r.h5", replace(result, grid=Grid((16, 8), 2.5e-4, (0.0, 40e-3))))
    stored = api.read_result("r.h5")
    figure = data_figure(stored.calibrated, stored.predicted, None, None, stored.grid)
    assert [axes.get_title() for axes in figure.axes[2:4]] == ["predicted", "residual"]
    assert figure.axes[2].images[0].get_array().max() > -1


def test_delay_and_sum_is_refused_for_a_scan_of_known_scale():
    config = {"target": {"kind": "tiny"}}
    with pytest.raises(InputError, match="--echoes"):
        api.invert(api.load_config(config, SUM), api.simulate(config))
