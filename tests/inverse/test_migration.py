"""Echoes and differences, whose scale is unknown: series solutions and measured scans."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from pulses import line_waves, noisy, traces
from scans import hiss
from scipy import io, ndimage
from scipy.spatial.distance import cdist
from series import cylinder_field, ring, sphere_field

from dctmc_cli import api
from dctmc_cli.acquisition.pairs import Pairs
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.errors import InputError
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators import delays

SHARED = Path(__file__).parents[3] / "shared/data"
ARRAY = np.c_[1e-3 * (np.arange(12) - 5.5), np.zeros(12)]
#: Two thin rods, of which the second is the weaker.
RODS = np.array([[-2.2e-3, 14e-3], [3.1e-3, 10.5e-3]])
RATE, START = 8e6, 10e-6


def rods(k):
    parts = zip((-0.04, -0.025), RODS, strict=True)
    return sum(cylinder_field(k, 1.5e-4, chi, at, ARRAY, ARRAY) for chi, at in parts) / k**4


ECHOES = noisy(traces(rods, 1500, 1e6, RATE, 112, START), 0.05)


def spots(result, count):
    size = np.abs(result.chi)
    peaks = np.flatnonzero(size == ndimage.maximum_filter(size, 7))
    return result.grid.points(peaks[np.argsort(-size.flat[peaks])][:count])


def inverted(cli, code=0):
    cli("init grid.yaml --data d.h5 --force")
    cli("invert grid.yaml --data d.h5 -o r.h5 --force", code=code)
    return api.read_result("r.h5")


@pytest.mark.parametrize("ndim", [2, 3])
def test_single_scattering_is_the_series_of_a_speck_in_frequency_and_in_time(ndim, monkeypatch):
    ends = np.random.default_rng(0).normal(size=(2, 5, ndim)) + 9
    grid, k = Grid((3,) * ndim, 0.4, (0.0,) * ndim), np.array([1.0, 1.2, 1.7 + 0.02j])
    survey, speck, among = Survey(*ends), np.eye(1, grid.size)[0], np.arange(25)
    operator = ForwardOperator(grid, survey, k, Medium(born=True))
    pairs = Pairs(survey, *np.indices((5, 5)).reshape(2, -1))

    def in_time():
        return operator.delays(pairs, k, (10, 50), lambda n, paths: np.ones((len(n), len(paths))))

    series = cylinder_field if ndim == 2 else sphere_field
    for own, summed, delayed in zip(k, operator(speck), in_time()(speck, among).T, strict=True):
        exact = series(own, 1e-3, 0.01, grid.points()[0], *ends)
        np.testing.assert_allclose(summed / exact, summed[0, 0] / exact[0, 0], rtol=2e-3)
        ratios = delayed / exact.ravel()
        np.testing.assert_allclose(ratios, ratios.mean(), rtol=0.055)
    field = hiss((25, 3))
    paths = (cdist(ends[1], grid.points())[:, None] + cdist(ends[0], grid.points())).reshape(25, -1)
    traces = np.einsum("pf,fpv->pv", field, np.exp(-1j * np.multiply.outer(k.real, paths)))
    held = in_time()
    monkeypatch.setattr(delays, "HELD_WAVES", 0)
    for own in (held, in_time()):
        sums = np.abs(traces.sum(axis=0))
        np.testing.assert_allclose(
            abs(own.delay_and_sum(field, among)), sums, atol=0.05 * sums.max()
        )
        # The powers are overstated by up to a ninth at the band's ends, which are two of the three.
        powers = np.sum(np.abs(traces) ** 2, axis=0)
        np.testing.assert_allclose(own.incoherent_sum(field, among), powers, rtol=0.15)


def test_echoes_are_recognised_and_migrated_from_the_suggested_command(cli):
    cells = np.empty((12, 1), object)
    cells[:, 0] = [np.rint(500 * shot.T / ECHOES.max()).astype(np.int16) for shot in ECHOES]
    io.savemat("scan.mat", {"data": cells, "fs": RATE, "elements": ARRAY})
    line = cli.json("info scan.mat")["import"].replace("SPEED", "1500").replace("data.h5", "d.h5")
    assert "taken as --echoes" in cli(*shlex.split(line)[1:], "--start-time", START).stderr
    result = inverted(cli)
    assert np.linalg.norm(spots(result, 2) - RODS, axis=1).max() < 4e-4
    assert result.validation_misfit < 0.3 and result.methods == ["least-squares migration"]
    assert [caveat.code for caveat in result.caveats] == ["relative"]
    cli("export r.h5 -o image.npz")
    image = np.load("image.npz")
    assert image["reflectivity"].max() == pytest.approx(1)
    assert 0 < np.median(image["reflectivity_uncertainty"]) < 0.02
    assert "relative" in cli("export r.h5 -o c.npz --quantity wave-speed", code=2).output
    assert "--baseline" in cli("difference r.h5 r.h5 -o x.h5", code=2).output
    cli("plot slices r.h5 -o image.png --quantity reflectivity")
    cli("report r.h5 -o report.html")


@pytest.mark.parametrize("first", [0, 1])
def test_a_list_of_half_the_pairs_with_ringing_is_read(cli, first):
    source, detector = np.triu_indices(12)
    whole = traces(rods, 1500, 1e6, RATE, 192)
    times = np.arange(192) / RATE - 1e-3 * (detector - source)[:, None] / 1500
    ringing = (
        3 * whole.max() * np.exp(-(((times - 1e-6) / 1e-6) ** 2)) * np.sin(2e6 * np.pi * times)
    )
    listed = noisy(whole[source, detector], 0.05) + ringing
    np.savez("scan.npz", p=listed.T, tx=source + first, rx=detector + first, xy=ARRAY, fs=RATE)
    assert "--axes tp --sample-rate fs --pairs tx,rx" in cli.json("info scan.npz")["import"]
    flags = "--traces p --axes tp --pairs tx,rx --sources xy --detectors xy --sample-rate fs"
    assert "ringing" in cli(f"import scan.npz -o d.h5 {flags} --wave-speed 1500 --echoes").stderr
    assert np.isnan(api.read_data("d.h5").scattered[0]).sum() == 66
    result = inverted(cli)
    assert np.linalg.norm(spots(result, 2) - RODS, axis=1).max() < 4e-4


def test_traces_with_a_direct_wave_are_not_taken_for_echoes():
    direct = traces(lambda k: line_waves(k, ARRAY, ARRAY), 1500, 1e6, RATE, 192, delay=2e-6)
    assert (
        api.from_traces(noisy(direct, 0.01), ARRAY, ARRAY, RATE, wave_speed=1500).relative is None
    )


def test_echoes_that_focus_nowhere_exit_with_3(cli):
    noise = np.random.default_rng(0).normal(size=ECHOES.shape)
    flags = {"wave_speed": 1500, "echoes": True, "at": np.linspace(7e5, 1.3e6, 9)}
    api.write_data("d.h5", api.from_traces(noise, ARRAY, ARRAY, RATE, **flags))
    assert "focus nowhere" in inverted(cli, 3).reason


def test_a_migration_resumes_and_names_what_it_cannot_use(tmp_path):
    data = api.from_traces(ECHOES, ARRAY, ARRAY, RATE, wave_speed=1500, start_time=START)
    grid = {"grid": {"shape": [24, 16], "spacing": 4e-4, "center": [0, 0.012]}}
    whole = api.invert(api.load_config(grid, ["solver.prior=tikhonov"]), data)
    assert [own["setting"] for own in whole.plan["unused"]] == ["solver.prior"]

    def stop(row):
        if row["iteration"] == 2:
            raise KeyError

    options = {"checkpoint_every": 0, "resume": True}
    with pytest.raises(KeyError):
        api.invert_to_file(grid, data, tmp_path / "r.h5", options, progress=stop)
    np.testing.assert_allclose(
        api.invert_to_file(grid, data, tmp_path / "r.h5", options).chi, whole.chi
    )
    for setting in (
        "solver.method=rytov",
        "initial.background=0.01",
        "solver.unknowns=[chi,density]",
    ):
        with pytest.raises(InputError, match="echoes"):
            api.invert(api.load_config(grid, [setting]), data)


def test_the_change_between_two_scans_of_a_ring_is_found_through_unknown_delays(cli):
    around, lesion = ring(20, 0.012), np.array([3e-3, -2e-3])
    delays = np.random.default_rng(0).uniform(0, 1e-3, 20)

    def scan(change, seed):
        def field(k):
            body = cylinder_field(k, 7e-3, 0.002, np.zeros(2), around, around)
            body += cylinder_field(k, 5e-4, change, lesion, around, around) if change else 0
            total = line_waves(k, around, around) + body / (4 * np.pi * k**2)
            return total * np.exp(1j * k * np.add.outer(delays, delays))

        return noisy(traces(field, 1500, 4e5, 3e6, 110, delay=8e-6), 0.002, seed)

    geometry = {"sources": around, "detectors": around}
    np.savez("after.npz", p=scan(0.01, 1), **geometry)
    np.savez("before.npz", p=scan(0, 2), **geometry)
    flags = "--traces p --axes sdt --sample-rate 3e6 --wave-speed 1500"
    assert "left out" not in cli(f"import after.npz --baseline before.npz -o d.h5 {flags}").stderr
    result = inverted(cli)
    assert np.linalg.norm(spots(result, 1) - lesion) < 7e-4
    assert "the change from before.npz" in result.caveats[0].message


def test_a_bare_matrix_of_pairs_in_3d_shows_the_change(cli):
    random, lesion = np.random.default_rng(0), np.array([0.015, -0.01, 0.03])
    antennas = random.normal(size=(16, 3))
    antennas = (
        0.07
        * np.c_[antennas[:, :2], abs(antennas[:, 2])]
        / np.linalg.norm(antennas, axis=1)[:, None]
    )
    (source, detector), hertz = np.triu_indices(16, 1), np.linspace(1.5e9, 3.5e9, 21)
    change = np.array(
        [sphere_field(k, 4e-3, 0.05, lesion, antennas, antennas) for k in 2 * np.pi * hertz / 1e8]
    )
    skin = 30 * np.abs(change).mean() * hiss(change.shape) / (1 + 100 * cdist(antennas, antennas))
    for name, field in (
        ("a.csv", skin + change),
        ("b.csv", skin + 0.1 * change.std() * hiss(change.shape, 1)),
    ):
        rows = field[:, detector, source].conj()
        Path(name).write_text(
            "".join(",".join(f"{z.real:.6g}{z.imag:+.6g}i" for z in row) + "\n" for row in rows)
        )
    np.savetxt("pairs.csv", np.c_[source, detector] + 1, "%d", ",")
    np.savetxt("antennas.csv", antennas, "%.6f", ",")
    np.savetxt("hertz.csv", hertz, "%g")
    flags = (
        "--pairs pairs.csv --positions antennas.csv --frequencies hertz.csv --time-convention plus"
    )
    cli(f"import a.csv --baseline b.csv -o d.h5 {flags} --wave-speed 1e8")
    assert np.linalg.norm(spots(inverted(cli), 1) - lesion) < 4e-3
    whole = Path("a.csv").read_text()
    for text, words in ((whole[:-9], "truncated"), (whole.replace("i,", "x,", 1), "line 1")):
        Path("a.csv").write_text(text)
        assert words in cli(f"import a.csv -o e.h5 {flags} --wave-speed 1e8", code=2).output


def measured(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is other people's data, and is not here")
    return SHARED / name


@pytest.mark.slow
def test_the_measured_steel_pins(cli):
    np.savetxt("xy.csv", np.c_[1e-3 * (np.arange(32) - 15.5), np.zeros(32)], "%.4f", ",")
    flags = "--traces data --axes std --sample-rate 50e6 --start-time 40e-6 --positions xy.csv"
    cli(f"import -o d.h5 {flags} --wave-speed 1480", measured("echoes/ArraySteelPins.mat"))
    found = 1e3 * spots(inverted(cli), 2)
    assert cdist(found, [[-9.5, 43.1], [10.7, 38.1]]).min(axis=0).max() < 0.7


@pytest.mark.slow
def test_the_measured_notch(cli):
    line = cli.json("info", measured("echoes/contact_notch_aluminium.mat"))["import"]
    cli(*shlex.split(line.replace("SPEED", "6300").replace("data.h5", "d.h5"))[1:])
    own = api.invert(
        {"grid": {"shape": [100, 88], "spacing": 2.5e-4, "center": [0, 0.023]}}, "d.h5"
    )
    for result in (own, inverted(cli)):
        assert np.linalg.norm(1e3 * spots(result, 1) - [6.7, 19.6]) < 0.5
    # These grids hold only the notch's side lobes.
    for shape, x, depth in ([50, 50], -3, 20), ([40, 40], 17, 20), ([40, 88], -2, 23):
        grid = {"shape": shape, "spacing": 2.5e-4, "center": [1e-3 * x, 1e-3 * depth]}
        assert api.invert({"grid": grid, "solver": {"method": "delay-and-sum"}}, "d.h5").exit_code


@pytest.mark.slow
def test_the_measured_breast_phantom(cli):
    folder = measured("merit")
    files = {"baseline": "B0_P3_p036", "pairs": "channel_names", "positions": "antenna_locations"}
    flags = [
        f"--{flag}={folder / name}.csv"
        for flag, name in (files | {"frequencies": "frequencies"}).items()
    ]
    cli(
        "import -o d.h5 --wave-speed 1.06e8 --time-convention plus",
        folder / "B0_P3_p000.csv",
        *flags,
    )
    assert np.linalg.norm(1e3 * spots(inverted(cli), 1) - [15, 0, 25]) < 12
