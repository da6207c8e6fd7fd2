"""In a figure of several results, each is drawn with its own background, frequency and kind."""

import itertools
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import yaml
from exact_results import exact, scene

from dctmc_cli import api
from dctmc_cli.cli.terminal import print_summary
from dctmc_cli.files.gather import Gather
from dctmc_cli.model.grid import Grid
from dctmc_cli.plotting import canvas
from dctmc_cli.plotting.compare import compare_figure
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import Layout, drawing
from dctmc_cli.plotting.panels import Strip, Title, slice_rows
from dctmc_cli.plotting.slices import slices_figure
from dctmc_cli.plotting.spectrum import spectrum_figure
from dctmc_cli.plotting.view import View


def water(speed, body=1560):
    return scene({"frequency": 5e4, "wave_speed": speed}, {"wave_speed": body})


def liquid(hertz, conductivity=0.2):
    medium = {"frequency": hertz, "permittivity": {"infinite": 20, "conductivity": conductivity}}
    return scene(medium, {"permittivity": {"infinite": 9, "conductivity": 0.5}})


def drawn(figure):
    """The least and the largest value of each image."""
    arrays = (image.get_array() for axes in figure.axes for image in axes.images)
    return [(round(float(a.min()), 4), round(float(a.max()), 4)) for a in arrays]


def words(figure):
    return {" ".join(t.get_text().split()) for t in figure.findobj(matplotlib.text.Text)}


@pytest.fixture
def plotted(cli, monkeypatch):
    """The figure of a command, which is not rendered."""
    figures = []
    monkeypatch.setattr(canvas, "save", lambda figure, _: figures.append(figure))

    def run(line):
        cli(f"plot {line}")
        return figures[-1]

    return run


def test_each_image_is_followed_by_its_own_uncertainty():
    result = exact(water(1500))
    result = replace(result, density=1 + result.chi.real, density_uncertainty=result.uncertainty)
    titles = [" ".join(axes.get_title().split()) for axes in slices_figure([result]).axes]
    assert [*filter(None, titles)][-3:] == ["uncertainty", "density", "density's uncertainty"]


def test_no_plane_wave_hides_a_number(plotted):
    waves = {"sources": {"kind": "plane-wave", "count": 90}}
    Path("waves.yaml").write_text(yaml.safe_dump(water(1500) | waves))
    (figure := plotted("geometry waves.yaml")).draw_without_rendering()
    (axes,) = figure.axes
    (arrows,) = axes.collections
    shafts = arrows.XY + np.linspace(0, 1, 20)[:, None, None] * np.transpose([arrows.U, arrows.V])
    points = axes.transData.transform(shafts.reshape(-1, 2))
    assert len(axes.texts) > 16
    assert not any(text.get_window_extent().count_contains(points) for text in axes.texts)


def test_a_grid_is_drawn_among_the_transducers_of_a_scan(plotted):
    api.write_data("scan.h5", api.simulate(water(1500)))
    Path("grid.yaml").write_text("grid: {shape: [5, 7], spacing: 0.002}")
    assert {"grid (5×7)", "13 detectors"} <= words(plotted("geometry grid.yaml --data scan.h5"))


@pytest.mark.parametrize(("kind", "panels"), [("slices", 2), ("compare", 2), ("target", 1)])
def test_a_disc_has_its_speed_in_either_water(plotted, kind, panels):
    for speed in 1500, 1480:
        api.write_result(f"{speed}.h5", exact(water(speed)))
    found = drawn(plotted(f"{kind} 1500.h5 1480.h5 --quantity wave-speed"))
    assert found.count((1500, 1560)) == found.count((1480, 1560)) == panels


def test_a_config_is_drawn_with_its_own_permittivity(plotted):
    Path("a.yaml").write_text(yaml.safe_dump(liquid(1e9)))
    Path("b.yaml").write_text(yaml.safe_dump(liquid(2e9, 0.3)))
    assert drawn(plotted("target a.yaml b.yaml --quantity conductivity")) == [
        (0.2, 0.5),
        (0.3, 0.5),
    ]


@pytest.mark.parametrize("draw", [slices_figure, compare_figure])
def test_echoes_and_tissue_keep_their_kind_and_frequency(draw):
    sound = exact(water(1500), "echoes")
    echoes = replace(sound, data=replace(sound.data, relative="echoes", truth=None))
    figure = draw([exact(liquid(1e9)), exact(liquid(2e9)), echoes], View(), "abc")
    assert drawn(figure).count((9, 20)) == 4
    assert (0, round(np.abs(sound.chi).max(), 4)) in drawn(figure)
    assert {"dielectric constant ε′", "reflectivity (relative)"} <= words(figure)
    assert {"a at 1 GHz", "b at 2 GHz"} <= {text[:10] for text in words(figure)}


def test_images_share_a_scale_only_in_one_unit():
    known, tissue = exact(water(1500)), exact(liquid(1e9))
    measured = replace(known, data=replace(known.data, truth=None, wave_speed=None))
    assert len(set(drawn(compare_figure([known, measured], View(), "ab")))) == 1
    figure = compare_figure([known, measured], View("wave-speed", 3000), "ab")
    assert drawn(figure) == [(1500, 1560), (1500, 1560), (3000, 3120)]
    labels = [scale.label for scale in View("permittivity").of_results([known, known])]
    assert labels == ["relative permittivity ε"] * 2
    assert "background's" in View("permittivity").of_results([known, tissue])[0].label


def test_no_column_has_the_truth_of_another_water():
    scenes = (
        water(speed)
        | {"target": {"contrast": contrast, "shapes": [{"kind": "box", "size": 0.008}]}}
        for speed, contrast in itertools.product((1500, 1480), (0.001, 0.002))
    )
    results = [exact(own, f"{number}.h5") for number, own in enumerate(scenes)]
    found = drawn(compare_figure(results, View("wave-speed"), "aabb"))
    assert found[:4] == found[4:]


def test_no_style_turns_or_stretches_an_image():
    result = exact(water(1500))
    traces = Gather(np.eye(2, 5), np.arange(5.0), np.arange(2), np.ones(2), np.ones((2, 2)))
    volume = replace(
        result,
        chi=np.ones((4, 3, 2)),
        grid=Grid((4, 3, 2), 1.0, (0, 0, 0)),
        data=replace(result.data, truth=None),
    )

    def placings():
        figures = (
            data_figure(replace(result.data, gather=traces), None, None, None),
            spectrum_figure(np.array([1, 0.1]), np.array([1, 0.1]), 0.05, 4, None),
            compare_figure([volume], View()),
        )
        images = [image for figure in figures for axes in figure.axes for image in axes.images]
        return [(i.origin, i.get_extent(), i.axes.get_aspect()) for i in images]

    with matplotlib.rc_context({"image.origin": "lower", "image.aspect": "auto"}):
        styled = placings()
    assert styled == placings() and {origin for origin, *_ in styled} == {"upper"}


@pytest.mark.parametrize(
    ("grid", "unit"),
    [
        (Grid((16, 16, 3), 0.0003, (0, 0, 0)), None),
        (Grid((8, 40, 3), 25.0, (-1250, 5000, -1500)), "m"),
        (Grid((30, 4, 3), 100.0, (-21500, 5000, -1500)), "m"),
    ],
)
def test_no_tick_labels_of_a_volume_overlap(grid, unit):
    strip = Strip("a", np.zeros(grid.shape), Frame(grid, unit), canvas.value_colours(0, 1), "χ")
    with drawing(Layout(3.4)):
        figure = slice_rows([strip], (), Title(None))
        figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.images]
    across = [label for axes in panels for label in axes.get_xticklabels()]
    for labels in across, panels[0].get_yticklabels():
        boxes = [label.get_window_extent() for label in labels]
        assert boxes and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_people_get_the_range_of_many_wavenumbers_and_json_all(capsys):
    facts = {"wavenumbers": np.linspace(1, 19, 181).tolist(), "shape": [8, 8]}
    print_summary(facts, False)
    assert capsys.readouterr().out == "wavenumbers  1 to 19 (181 values)\nshape        8, 8\n"
    print_summary(facts, True)
    assert yaml.safe_load(capsys.readouterr().out) == facts
