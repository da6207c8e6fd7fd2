"""Reading configs: what is accepted, and what each mistake is told."""

from pathlib import Path

import numpy as np
import pytest
from conftest import DISC, ROOT, disc
from hypothesis import given
from hypothesis import strategies as st

from dctmc_cli import api
from dctmc_cli.config.loading import json_schema, read_document
from dctmc_cli.config.sweep import sweep_axes, sweep_points
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.runner.experiment.simulation import prepare

CONFIGS = sorted((ROOT / "configs").rglob("*.yaml"))
TINY = "target: {kind: tiny}\n"


@pytest.mark.parametrize(
    "text, words",
    [
        (
            TINY + "solver:\n  varient: fast\n",
            ["line 3", "solver.varient", "did you mean 'variant'"],
        ),
        (TINY + "noise: {level: 0.1}\nNoise: {seed: 1}\n", ["line 3", "duplicate key", "line 2"]),
        ("target:\n  kind: tiny\n  contrast: .nan\n", ["line 3", "target.contrast", "finite"]),
        ("target: {kind: tiny, contrast: 0,3}\n", ["decimal point"]),
        ("target: {kind: tiny, contrast: true}\n", ["target.contrast", "number"]),
        ("target: {kind: tiny, contrast: 0}\n", ["zero in every voxel"]),
        ("target: {kind: smal}\n", ["target.kind", "did you mean 'small'"]),
        (TINY + "grid: {spacing: -1}\n", ["line 2", "grid.spacing"]),
        (TINY + "grid: {shape: [8, -8, 4]}\n", ["grid.shape.1", "greater than 0"]),
        (TINY + "grid: {shape: [9, 8, 4]}\n", ["grid.shape", "whole multiple"]),
        (TINY + "medium: {wavenumber: -0.2}\n", ["medium.wavenumber", "positive"]),
        (TINY + "medium: {frequency: 1e6}\n", ["medium.wave_speed"]),
        (TINY + "medium: {wavenumber: 400}\n", ["grid.spacing", "same unit"]),
        (TINY + "sources: {z: 0.5}\n", ["sources", "voxel centre"]),
        (TINY + "sources: {kind: rign}\n", ["sources.kind", "did you mean 'ring'"]),
        (TINY + "sources: {kind: ring, count: 3}\n", ["sources.radius", "missing"]),
        (
            TINY + "sources: [{kind: ring, count: 3, radius: 9, centre: [0, 0, 0]}]\n",
            ["sources.0.centre", "'center'"],
        ),
        (TINY + "detectors: {kind: plane-wave, count: 3}\n", ["detectors", "only be sources"]),
        (TINY + "missing: {dead_sources: [100]}\n", ["missing.dead_sources", "0 to 99"]),
        (TINY + "solver: {bounds: [1, 0]}\n", ["solver.bounds"]),
        (TINY + "solver: {rule: step}\n", ["solver.radius"]),
        (TINY + "solver: {sparsity: {phases: [{after: 1}]}}\n", ["solver.sparsity.phases.0.every"]),
        (TINY + "solver: fast\n", ["solver", "mapping"]),
        ("target:\n\tkind: tiny\n", ["line 2", "tabs"]),
        ("target: {kind: tiny\nnoise: 1\n", ["line 2", "not YAML"]),
        ("target: !!python/object/apply:os.getcwd []\n", ["tag", "not allowed"]),
        ("a: &a [*a]\n", ["alias"]),
        ("", ["not a config"]),
        (DISC.replace("[10, 9]", "[100000, 100000]"), ["grid.shape", "needs about", "TB"]),
        (DISC.replace("[1, -1]", "[1, -1, 0]"), ["target.shapes", "2D"]),
        ("grid: {shape: [4, 4], spacing: 1}\n", ["medium", "wavenumber"]),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_cure(cli, text, words):
    Path("bad.yaml").write_text(text)
    message = cli("run bad.yaml -o out", code=2).stderr
    assert all(word in message for word in ["bad.yaml", *words]), message
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_line_ends_and_letter_case(tmp_path, encoding, end):
    text = "# µ é\nTarget:\n  kind: Small\n  contrast: 1e-3\nsolver: {method: Gauss_Newton}\n"
    (tmp_path / "c.yaml").write_bytes(text.replace("\n", end).encode(encoding))
    config = api.load_config(tmp_path / "c.yaml")
    assert (config.target.kind, config.target.contrast, config.solver.method) == (
        "small",
        0.001,
        "gauss-newton",
    )


@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}"]),
)
def test_every_spelling_of_a_number_is_a_number(number, form):
    assert parse_yaml(f"a: {form.format(number)}", "text")[0] == {"a": number}


@given(
    st.sampled_from(
        [
            "grid",
            "grid.shape",
            "grid.center",
            "target",
            "target.kind",
            "sources",
            "sources.kind",
            "medium",
            "solver.sparsity",
        ]
    ),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from(["kind", "shape", "z"]), inner)
        ),
        max_leaves=4,
    ),
)
def test_any_value_gives_a_config_or_a_message(key, value):
    try:
        config = read_document({"target": {"kind": "tiny"}}).with_value(key, value, "--set").check()
    except api.InputError as error:
        assert key.split(".")[0] in str(error) or "grid" in str(error)
    else:
        assert api.load_config(config.resolved()).resolved() == config.resolved()


def test_overrides_reach_into_lists_and_say_where_they_came_from():
    config = api.load_config(disc(), ["target.shapes.0.size=[2, 2]", "target.contrast=0.1+0.2i"])
    assert config.target.shapes[0].size == [2, 2] and config.target.contrast == 0.1 + 0.2j
    with pytest.raises(api.InputError, match=r"--set: noise\.levl: .*'level'"):
        api.load_config(disc(), ["noise.levl=1"])
    with pytest.raises(api.InputError, match=r"key\.path=value"):
        api.load_config(disc(), ["noise.level"])


def test_the_small_target_is_the_papers():
    experiment = prepare(api.load_config({"target": {"kind": "small", "contrast": 2}}))
    assert experiment.survey.shape == (484, 484) and experiment.wavenumbers == [0.2]
    assert experiment.truth.chi.sum() == pytest.approx(2 * (108 + 50 * 0.857))
    assert experiment.survey.sources.min(axis=0).tolist() == [-10.5, -10.5, -5]


@pytest.mark.parametrize(
    "shapes, volume",
    [
        ([{"kind": "sphere", "radius": 2.3, "center": [0.2, 0.1, 0]}], 4 / 3 * np.pi * 2.3**3),
        ([{"kind": "box", "size": [1.5, 2.25, 3]}], 1.5 * 2.25 * 3),
        ([{"kind": "cylinder", "radius": 1.7, "height": 3, "axis": "x"}], np.pi * 1.7**2 * 3),
        (
            [{"kind": "box", "size": 4}, {"kind": "sphere", "radius": 1.5, "value": 0}],
            64 - 4.5 * np.pi,
        ),
        ([{"kind": "gaussian", "width": 0.8}], (2 * np.pi * 0.64) ** 1.5),
        ([{"kind": "box", "size": 2, "permittivity": 3}], 8 * 2 / (4 * np.pi)),
        ([{"kind": "box", "size": 2, "wave_speed": 750}], 8 * 3 / (4 * np.pi)),
    ],
)
def test_shapes_have_their_volume(shapes, volume):
    ring = {"kind": "sphere", "count": 5, "radius": 9}
    config = {
        "medium": {"frequency": 50, "wave_speed": 1500},
        "grid": {"shape": [8, 7, 6], "spacing": 1},
        "target": {"shapes": shapes},
        "sources": [ring, {"kind": "points", "positions": [[0, 0, 9]]}],
        "detectors": ring,
    }
    experiment = prepare(api.load_config(config))
    assert experiment.truth.chi.sum() == pytest.approx(volume, rel=0.01)
    np.testing.assert_allclose(np.linalg.norm(experiment.survey.sources, axis=1), [9] * 6)


def test_a_target_file_is_found_beside_its_config(cli):
    Path("study").mkdir()
    chi = np.random.default_rng(0).random((10, 9)) / 100
    np.save("study/chi.npy", chi)
    Path("study/c.yaml").write_text(
        DISC.split("target")[0] + "target: {path: chi.npy}\n" + DISC.split("}]\n")[1]
    )
    cli("simulate study/c.yaml -o d.h5")
    np.testing.assert_array_equal(api.read_data("d.h5").truth.chi, chi)
    np.save("study/chi.npy", chi.T)
    assert "(9, 10)" in cli("simulate study/c.yaml -o e.h5", code=2).stderr


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_shipped_configs_load_and_fit_the_json_schema(path):
    jsonschema = pytest.importorskip("jsonschema")
    document = read_document(path)
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.validate(document.values)
    points = sweep_points(sweep_axes(document)) if "sweep" in document.values else []
    assert all(point.applied_to(document).check().grid.shape for point in points)
    assert not validator.is_valid(document.values | {"solvr": {}})


def test_the_json_schema_is_valid():
    pytest.importorskip("jsonschema").Draft202012Validator.check_schema(json_schema())
