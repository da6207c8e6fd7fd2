"""The scoreboard's quick part: a small scene for each kind of scan, against its stored figures.

After a change that is meant to move them, run `make scoreboard BOARD=--store`.
"""

import importlib
import sys
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT
from series import ring

from dctmc_cli import api

sys.path.append(str(ROOT / "runs" / "benchmark"))
bodies, catalogue, counted, scoreboard, scores = map(
    importlib.import_module, ("bodies", "catalogue", "counted", "scoreboard", "scores")
)
SCENES = {scene.name: scene for scene in catalogue.SCENES}
QUICK = [scene.name for scene in catalogue.board("quick")]
#: Larger scenes that the slow tests hold too, with the most error that storing may ever accept.
LIMITS = {
    "ring-blocks-2.2rad-1%": 0.055,
    "plane-waves-blobs--0.5rad-1%": 0.016,
    "planes-blocks-1.5rad-0.1%": 0.15,
    "sphere-ball--0.8rad-0.3%": 0.115,
    "paper-small": 0.002,
}
SLOW = [scene.name for scene in catalogue.board("small") if scene.name not in QUICK] + [*LIMITS]


@pytest.mark.parametrize("name", QUICK + [pytest.param(n, marks=pytest.mark.slow) for n in SLOW])
def test_a_scene_is_no_worse_than_its_stored_figures(name):
    old, new = scores.read()[scores.SEED, name], scores.score(SCENES[name], scores.SEED)
    worse = [str(move) for move in scores.moves(old, new, scores.ANY_MACHINE) if move.worse]
    assert not worse, new.remarks
    assert new.error is None or new.solves + new.products > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_a_larger_scene_keeps_its_limit_on_another_seed(name):
    found = scores.score(SCENES[name], 1)
    assert found.exit == 0 and found.error <= LIMITS[name]


@pytest.mark.slow
def test_metal_that_a_dielectric_half_explains_is_not_blamed_on_a_lossy_background():
    found = scores.score(SCENES["metal-bar"], 62)
    assert found.exit == 0 and found.error < 0.25


@pytest.mark.slow
def test_bright_field_views_at_the_rim_are_kept_though_they_shade_the_border():
    found = scores.score(SCENES["intensities-disc"], 83)
    assert "left-out" not in found.remarks and found.error < 0.4


@pytest.mark.slow
def test_intensities_under_light_from_inside_the_aperture_are_undetermined(monkeypatch):
    scans = importlib.import_module("camera_scans")
    usual = scans._lights
    monkeypatch.setattr(scans, "_lights", lambda *given: usual(*given[:-1], 0.75 * given[-1]))
    found = scores.score(SCENES["intensities-disc"], 5)
    assert found.error > 0.5 and found.coverage["Re χ"] > 0.8 and "undetermined" in found.remarks


def test_every_kind_has_a_quick_scene_and_every_routine_is_counted():
    assert len(SCENES) == len(catalogue.SCENES)
    assert {SCENES[name].kind for name in QUICK} == {scene.kind for scene in catalogue.SCENES}
    assert counted.missing() == []


AROUND = {"kind": "ring", "count": 5, "radius": 9}
CAMERA = {"kind": "camera", "shape": [16], "pixel_size": 1, "views": 5}


@pytest.mark.parametrize(
    ("path", "ndim", "more", "counts"),
    [
        ("dense", 2, {}, [1, 5, 0]),
        ("fft", 2, {}, [0, 5, 0]),
        ("spectral", 3, {}, [0, 5, 0]),
        ("auto", 3, {"orientations": {"sources": [0, 0, 1]}}, [0, 5, 0]),
        ("marching", 2, {"sources": None, "detectors": CAMERA}, [0, 5, 0]),
        # The stencil also solves for the empty medium, whose field it subtracts.
        ("sparse", 2, {"detectors": AROUND | {"radius": 10}}, [2, 10, 0]),
    ],
)
def test_each_propagator_counts_a_solve_for_each_of_five_shots(path, ndim, more, counts):
    config = {"medium": {"wavenumber": 0.6}, "grid": {"shape": [6] * ndim, "spacing": 1}}
    config |= {"sources": AROUND, "detectors": AROUND, "solver": {"path": path}} | more
    operator = api.operator({key: part for key, part in config.items() if part})
    chi = np.full([6] * ndim, 0.01)
    with counted.counting() as tally:
        operator(chi, 1e-3)
    # The wrappers are gone by now, so this call must add nothing.
    operator(chi, 1e-3)
    assert [tally[name] for name in counted.COUNTS] == counts


def test_the_series_of_two_discs_holds_their_multiple_scattering():
    discs = [bodies.Ball(np.array(at), 1.5, 1.8) for at in ([-1.6, 0.4], [1.4, -0.9])]
    ends, grid = (ring(3, 7), ring(5, 8)), bodies.grid_of([34, 26], 0.2)
    config = {"medium": {"wavenumber": 1}, "grid": grid}
    for key, positions in zip(("sources", "detectors"), ends, strict=True):
        config[key] = {"kind": "points", "positions": positions.tolist()}
    voxels = api.operator(config)(bodies.painted(grid, discs)).reshape(5, 3) / (4 * np.pi)
    together = bodies.discs_field(1, discs, *ends)
    apart = sum(bodies.discs_field(1, [disc], *ends) for disc in discs)
    misses = [
        np.linalg.norm(field - voxels) / np.linalg.norm(voxels) for field in (together, apart)
    ]
    assert misses[0] < 0.02 and misses[1] > 0.2


def test_the_command_stores_figures_and_prints_only_what_has_moved(tmp_path, capsys):
    path = tmp_path / "figures.jsonl"

    def run(*more):
        code = scoreboard.main(["--only", "born-discs", "--file", str(path), *more])
        return code, [line for line in capsys.readouterr().out.splitlines() if "born-discs" in line]

    assert "not stored" in run("--store")[1][0]
    assert run() == (0, [])
    (first,) = scores.read(path).values()
    scores.store(replace(first, error=first.error / 2, solves=2 * first.solves), set(SCENES), path)
    code, (line,) = run()
    assert code == 1 and "coverage" not in line
    assert f"→ {first.error:g} (WORSE)" in line and f"→ {first.solves} (better)" in line
    run("--seed", "1", "--store")
    assert scores.read(path)[1, "born-discs"].regions != first.regions


@pytest.mark.parametrize(
    ("before", "after", "worse"),
    [
        ({"exit": 0, "error": 0.1}, {"exit": 3, "error": 0.1}, [True]),
        ({"exit": 3, "error": 0.1}, {"exit": 0, "error": 0.1}, [False]),
        ({"exit": 3, "error": 0.9}, {"exit": 0, "error": 0.9}, [True]),
        ({"exit": 0, "error": 0.9}, {"exit": 3, "error": 0.9}, [False]),
        ({"exit": 3, "error": 0.9}, {"exit": 1}, [True]),
        ({"exit": 0, "error": 1e-14}, {"exit": 0, "error": 1e-9}, []),
        ({"exit": 0, "error": 0.1}, {"exit": 0, "error": np.nan}, [True]),
    ],
)
def test_a_silent_failure_and_a_false_alarm_both_count_as_worse(before, after, worse):
    pair = (scores.Score(0, "scene", "kind", **figures) for figures in (before, after))
    assert [move.worse for move in scores.moves(*pair, scores.ANY_MACHINE)] == worse
