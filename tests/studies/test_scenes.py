"""Random targets, the Austria profile, one material for all shapes, and sets of scenes."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from conftest import ROOT, disc
from scipy.io import loadmat
from series import cylinder_field

from dctmc_cli import api
from dctmc_cli.config.loading import read_document
from dctmc_cli.config.sweep import sweep_axes, sweep_points
from dctmc_cli.runner.experiment import scene_set
from dctmc_cli.runner.experiment.simulation import prepare

RANDOM = {"kind": "random", "family": "cylinders", "radius": [1.5, 2.5]}


def permittivity(target, *settings, shape=(40, 40)):
    source = disc(target=target, grid={"shape": shape, "spacing": 10 / shape[0]})
    source |= {key: {"kind": "ring", "count": 3, "radius": 20} for key in ("sources", "detectors")}
    return 1 + 4 * np.pi * prepare(api.load_config(source, settings)).truth.chi


@pytest.mark.parametrize(
    "family", ["cylinders", "polygons", "textures", "triangles", "squares", "head"]
)
def test_a_family_follows_its_seed_alone(family):
    target = {"family": family, "seed": 3, "permittivity": 1.5}
    image = permittivity(target)
    assert np.linalg.norm(image - permittivity(target | {"seed": 4})) > 0.3 * np.linalg.norm(
        image - 1
    )
    np.testing.assert_allclose(permittivity(target | {"permittivity": 2}), 2 * image - 1)
    finer = permittivity(target, shape=(80, 80)).reshape(40, 2, 40, 2).mean(axis=(1, 3))
    assert np.linalg.norm(finer - image) < 0.04 * np.linalg.norm(image - 1)
    assert np.all(image[[0, -1]] < 1.01) and image.max() > 1.25 and image.min() > 0.999


def test_bodies_draw_from_their_ranges_in_2d_and_3d():
    one = {"family": "cylinders", "count": 1, "radius": [1, 2], "permittivity": [1.5, 2]}
    images = [permittivity(one | {"seed": seed}) for seed in range(12)]
    peaks = np.array([image.max() for image in images])
    radii = np.sqrt([np.sum(image - 1) for image in images] / (peaks - 1) / np.pi) / 4
    assert 1.5 <= peaks.min() < 1.65 and 1.85 < peaks.max() <= 2
    assert 0.99 < radii.min() < 1.3 and 1.7 < radii.max() < 2.01
    rod = permittivity(one | {"radius": 2, "permittivity": 2}, shape=(12, 12, 12))
    assert np.sum(rod - 1) / 1.2**3 == pytest.approx(16 * np.pi, rel=0.03)
    assert permittivity({"family": "textures"}, shape=(12, 12, 12))[0].max() == 1


@pytest.mark.parametrize("way", [1, -1])
def test_a_concave_polygon_has_its_area(way):
    corners = [[-3, -3], [3, -3], [3.1, -1], [-1, -1], [-1, 3], [-3, 3]][::way]
    image = permittivity({"shapes": [{"kind": "polygon", "vertices": corners}], "permittivity": 2})
    assert np.sum(image - 1) / 16 == pytest.approx(20.1, rel=0.005)
    assert (image[28, 12], image[28, 28]) == (2, 1)


@pytest.mark.parametrize(("unit", "metre"), [("m", 1), ("mm", 1000)])
def test_the_austria_profile_is_a_whole_experiment(unit, metre):
    config = api.load_config({"target": {"kind": "austria"}, "grid": {"unit": unit}})
    scene = prepare(api.load_config(config))
    contrast, (x, y) = 4 * np.pi * scene.truth.chi, np.array(scene.truth.grid.axes()) / metre
    assert contrast.sum() / 32**2 == pytest.approx(np.pi * (0.36 - 0.09 + 0.08), rel=2e-3)
    places = [(0.3, 0.6), (-0.3, 0.6), (0, -0.65), (0, -0.2), (0, 0.6)]
    found = [contrast[np.abs(x - a).argmin(), np.abs(y - b).argmin()] for a, b in places]
    assert found == pytest.approx([1, 1, 1, 0, 0])
    assert scene.wavenumbers * metre == pytest.approx(2 * np.pi / 0.75)
    assert scene.survey.shape == (32, 16) and np.abs(scene.survey.sources).max() == 3 * metre


def test_one_material_goes_to_every_shape_that_has_none():
    sizes = {"size": 8, "permittivity": 3}, {"size": 6}, {"size": 2, "value": 0}
    target = {"shapes": [{"kind": "box"} | own for own in sizes], "wave_speed": 1000}
    image = permittivity(target, "medium.wave_speed=1500")
    assert image[[0, 5, 10, 20], 20] == pytest.approx([1, 3, 2.25, 1])
    paper = api.load_config({"target": {"kind": "tiny", "permittivity": 2}})
    assert 4 * np.pi * prepare(paper).truth.chi.max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"kind": "random"}, "target.family: is missing"),
        ({"family": "head", "radius": 1}, "means nothing to the family"),
        ({"family": "cylinders", "radius": 6}, "target.radius: 6 does not fit"),
        ({"family": "cylinders", "count": [3, 1]}, r"\[low, high\]"),
        ({"family": "cylinders", "wave_speed": 2}, "needs medium.wave_speed"),
        ({"kind": "austria", "seed": 1}, "belongs to kind: random"),
        ({"kind": "austria", "permittivity": [1, 2]}, "sweep target.permittivity"),
        ({"kind": "austria", "permittivity": 2, "contrast": 1}, "give only one"),
        ({"shapes": [{"kind": "box", "size": 1, "permittivity": 2}], "permittivity": 3}, "its own"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(target, message):
    with pytest.raises(api.InputError, match=message):
        permittivity(target)


def test_a_set_holds_the_scenes_of_its_seeds_and_is_exported(cli):
    stack = np.zeros((4, 10, 9), np.uint8)
    stack[range(4), range(3, 7), 4] = 255
    np.save("stack.npy", stack)
    target = {"family": "images", "path": "stack.npy", "permittivity": 1.5, "seed": 1}
    Path("own.yaml").write_text(yaml.safe_dump(disc(target=target, noise={"level": 0.1})))
    assert "from 0 to 3" in cli("simulate own.yaml --count 4 -o set.h5", code=2).stderr
    assert "random target" in cli("simulate disc.yaml --count 4 -o set.h5", code=2).stderr
    cli("simulate own.yaml --count 3 -o set.h5")
    assert cli.json("info set.h5")["scenes"] == 3
    last = api.simulate(api.load_config("own.yaml", ["target.seed=3", "noise.seed=2"]))
    cli("export set.h5 -o set.mat --quantity permittivity")
    found = loadmat("set.mat")
    np.testing.assert_allclose(found["true_permittivity"], 1 + stack[1:] / 510)
    np.testing.assert_array_equal(found["scattered"][2], last.scattered)
    assert found["seed"].ravel().tolist() == [1, 2, 3]
    assert "the first of the set's 3 scenes" in api.read_data("set.h5").notes[0]
    again = api.load_config("own.yaml", ["target.path=set.h5", "target.seed=2"])
    np.testing.assert_allclose(prepare(again).truth.chi, last.truth.chi)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_exported_data_file_imports_again(cli, suffix):
    cli("simulate disc.yaml -o d.h5 --set missing.fraction=0.1 --set medium.wave_speed=3")
    cli(f"export d.h5 -o d.{suffix}")
    cli(f"import d.{suffix} -o back.h5")
    assert api.read_data("back.h5").digest() == api.read_data("d.h5").digest()
    assert ".npz or .mat" in cli("export d.h5 -o d.vtk", code=2).stderr


def test_an_export_does_not_come_back_as_another_kind_of_scan(cli):
    waves = {"sources": {"kind": "plane-wave", "count": 3}}
    data = api.simulate(disc(medium={"wavenumber": 0.4, "polarization": "te"}, **waves))
    api.write_data("d.h5", data)
    cli("export d.h5 -o d.mat")
    assert "add --plane-waves" in cli("import d.mat -o e.h5", code=2).stderr
    assert "add --polarization" in cli("import d.mat -o e.h5 --plane-waves", code=2).stderr
    cli("import d.mat -o e.h5 --plane-waves --polarization te")
    back = api.read_data("e.h5")
    assert back.measurements.survey.plane_waves and back.polarization == "te"
    np.testing.assert_allclose(back.scattered, data.scattered)


def test_a_files_strongest_voxel_gets_the_material(tmp_path):
    image, axis = np.zeros((40, 40)), np.linspace(-4.875, 4.875, 40)
    image[20, 20:22] = 1, 0.5
    np.save(tmp_path / "negative.npy", -image)
    np.save(tmp_path / "bright.npy", [200 + 0 * image])
    np.savez(tmp_path / "export.npz", permittivity=1 + 3 * image, x=axis, y=axis, status="")
    for name in "negative.npy", "export.npz":
        found = permittivity({"path": str(tmp_path / name), "permittivity": 2})
        np.testing.assert_allclose(found, 1 + image)
    stack = {"family": "images", "path": str(tmp_path / "bright.npy"), "permittivity": 2}
    np.testing.assert_allclose(permittivity(stack), 2)


def test_a_swept_path_is_relative_to_where_it_is_stated(cli):
    Path("own").mkdir()
    Path("own/s.yaml").write_text(yaml.safe_dump(disc(target={}, sweep={"target.path": ["a.npy"]})))
    document = read_document("own/s.yaml").with_overrides(["sweep.initial.path=[b.npy]"])
    (point,) = sweep_points(sweep_axes(document))
    assert point.applied_to(document).check().files() == [
        Path(name).absolute() for name in ("own/a.npy", "b.npy")
    ]
    with pytest.raises(api.InputError, match="path: has no effect on the files of --data"):
        sweep_axes(document, ["scan.h5"])


def test_keys_move_together():
    sweep = {
        "solver.iterations": [5],
        "solver": [{"method": "csi"}],
        "sources.count, detectors.count": [32, [16, 64]],
    }
    document = read_document(disc(sweep=sweep))
    configs = [point.applied_to(document).check() for point in sweep_points(sweep_axes(document))]
    found = [(c.sources.count, c.detectors.count, c.solver.iterations) for c in configs]
    assert found == [(32, 32, 5), (16, 64, 5)]
    with pytest.raises(api.InputError, match="is swept twice"):
        sweep_axes(read_document(disc(sweep=sweep | {"sources": {"count": [1]}})))


def test_the_published_configs_are_valid():
    for path in (ROOT / "configs" / "published").glob("*.yaml"):
        assert prepare(api.load_config(path, "simulation.refine=1")).truth.chi.any()


@pytest.mark.slow
def test_a_sets_quick_solves_agree_with_the_series():
    settings = ["noise.level=0", "target.count=1", "target.radius=0.4", "target.permittivity=2"]
    data = api.simulate(api.load_config(ROOT / "configs/published/cylinders.yaml", settings))
    chi, survey = data.truth.chi.ravel(), data.measurements.survey
    center, k = chi @ data.truth.grid.points() / chi.sum(), 2 * np.pi / 0.75
    exact = cylinder_field(k, 0.4, 1 / (4 * np.pi), center, survey.sources, survey.detectors)
    assert np.linalg.norm(data.scattered[0] - exact) < 5e-3 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_set_does_not_depend_on_the_workers(cli, monkeypatch):
    Path("own.yaml").write_text(yaml.safe_dump(disc(target=RANDOM, noise={"level": 0.1})))
    cli("simulate own.yaml --count 6 -o one.h5")
    monkeypatch.setattr(scene_set, "START_SECONDS", 1e-9)
    monkeypatch.setattr(scene_set, "BATCH_SECONDS", 0)
    monkeypatch.setattr(scene_set, "set_thread_count", lambda count: None)
    monkeypatch.setattr(scene_set, "thread_count", lambda: 2)
    cli("simulate own.yaml --count 6 -o two.h5")
    with h5py.File("one.h5") as one, h5py.File("two.h5") as two:
        assert len({image.tobytes() for image in one["scenes/chi"]}) == 6
        for name in "scenes/chi", "scenes/scattered":
            np.testing.assert_array_equal(one[name], two[name])
