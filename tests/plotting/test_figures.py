"""What the figures and the exports show."""

import itertools
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from conftest import disc, solve

from dctmc_cli import api
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.model.grid import Grid
from dctmc_cli.plotting.canvas import drawing, rendered
from dctmc_cli.plotting.compare import compare_figure
from dctmc_cli.plotting.convergence import convergence_figure
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.geometry import geometry_figure
from dctmc_cli.plotting.slices import View, slices_figure


@pytest.fixture(scope="module")
def result():
    return solve(disc(), "medium.wave_speed=1500", "target.contrast=1e-6", "noise.level=0.01")


def texts(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def test_map_coordinates_and_speeds_are_readable(result):
    moved = replace(result, grid=Grid(result.grid.shape, 1.0, (512_345.0, 6_789_012.0)))
    with drawing():
        figure = slices_figure([moved], View(Quantity.of("wave-speed", result.data)))
        rendered(figure, "png")
    image, bar = figure.axes[:2]
    boxes = [label.get_window_extent() for label in image.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert re.fullmatch(r"x − 51234\d|x − 512350", image.get_xlabel())
    assert not any(axes.yaxis.get_offset_text().get_text() for axes in (image, bar))
    assert all(abs(float(label.get_text()) - 1500) < 1 for label in bar.get_yticklabels())


def test_convergence_has_the_misfit_and_marks_refinements(result):
    stages = np.array([*["newton"] * (len(result.history["stage"]) - 2), "refine", "refine"])
    figure = convergence_figure(
        [replace(result, history=result.history | {"stage": stages})] * 2, labels="ab"
    )
    axes = next(axes for axes in figure.axes if "misfit" in axes.get_ylabel())
    curves = [line.get_ydata() for line in axes.lines if len(line.get_ydata()) == len(stages)]
    np.testing.assert_array_equal(curves, [result.history["misfit"]] * 2)
    marks = [t.xy[0] for a in figure.axes for t in a.texts if t.get_text() == "refine"]
    assert marks and set(marks) == {len(stages) - 2}
    assert "refine" not in texts(
        convergence_figure(
            [replace(result, history=result.history | {"stage": np.full(len(stages), "newton")})]
        )
    )


def test_compare_has_the_truth(result):
    first = compare_figure([result], View()).axes[0]
    assert first.get_ylabel() == "truth" and first.images[0].get_array().max() == pytest.approx(1)


def test_geometry_numbers_the_transducers(result):
    shown = texts(geometry_figure(result.data.measurements.survey, Frame.of(result), True, None))
    assert {"0", "29", "31"} <= set(shown)


def test_data_has_whole_channels_and_hertz(result):
    few = replace(result.data.measurements, scattered=result.data.measurements.scattered[:, :3, :2])
    figure = data_figure(replace(result.data, measurements=few), None, None, None)
    assert figure.get_suptitle() == "95.49 Hz"
    assert not np.any(
        np.concatenate([figure.axes[0].get_xticks(), figure.axes[0].get_yticks()]) % 1
    )


@pytest.mark.slow
def test_a_figure_needs_no_name_and_no_tex(cli, result):
    api.write_result("result.h5", result)
    with matplotlib.rc_context({"text.usetex": True}):
        assert cli("plot geometry result.h5").stdout == "result-geometry.png\n"
        cli("run disc.yaml -o out")
    assert "--force" in cli("plot geometry result.h5", code=2).stderr


def test_vtk_has_one_block_of_scalars_and_the_rest_in_a_field(cli, result):
    api.write_result("r.h5", result)
    cli("export r.h5 -o r.vtk")
    content = Path("r.vtk").read_bytes()
    assert (
        content.count(b"SCALARS") == 1
        and b"\nFIELD FieldData 2\nchi_uncertainty 1 90 double\n" in content
    )
    stored = np.frombuffer(content.partition(b"true_chi 1 90 double\n")[2][:-1], ">f8")
    np.testing.assert_array_equal(stored, result.data.truth.chi.ravel(order="F"))
