"""What the figures and the exports show."""

import csv
import io
import itertools
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from conftest import disc, solve
from matplotlib.image import imread

from dctmc_cli import api
from dctmc_cli.model.grid import Grid
from dctmc_cli.plotting.canvas import rendered, value_colours
from dctmc_cli.plotting.compare import compare_figure
from dctmc_cli.plotting.convergence import Histories, convergence_figure
from dctmc_cli.plotting.curves import curves_for
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.geometry import geometry_figure
from dctmc_cli.plotting.layout import Layout, drawing
from dctmc_cli.plotting.panels import Strip, Title, orthogonal_slices
from dctmc_cli.plotting.slices import slices_figure
from dctmc_cli.plotting.view import View
from dctmc_cli.text import rounded_to_error


@pytest.fixture(scope="module")
def result():
    return solve(disc(), "medium.wave_speed=1500", "target.contrast=1e-6", "noise.level=0.01")


def texts(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def test_map_coordinates_and_speeds_are_readable(result):
    moved = replace(result, grid=Grid(result.grid.shape, 1.0, (512_345.0, 6_789_012.0)))
    with drawing():
        figure = slices_figure([moved], View("wave-speed"))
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


def svg_texts(path):
    """Each piece of text, with its size in points."""
    found = []
    for node in ElementTree.parse(path).iter():
        if (node.text or "").strip() and node.tag.endswith(("text", "tspan")):
            size = re.search(r"font(?:-size)?:[^;]*?([\d.]+)px", node.get("style", ""))
            found.append((node.text, float(size[1]) if size else None))
    return found


@pytest.mark.parametrize(
    "kind",
    ["slices", "compare", "convergence", "target", "geometry", "spectrum", "resolution", "data"],
)
def test_every_figure_is_legible_at_one_column_and_keeps_its_text(cli, result, kind):
    api.write_result("r.h5", result)
    for suffix in ("svg", "pdf"):
        done = cli(f"plot {kind} r.h5 -o f.{suffix} --width 8.6cm --title", "$a_b$ & <c>")
        assert not done.stderr
    pdf, found = Path("f.pdf").read_bytes(), svg_texts("f.svg")
    assert b"/Type3" not in pdf and b"/CIDFontType2" in pdf
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(8.6 / 2.54 * 72)
    assert min(size for _, size in found if size) >= 7
    assert [text for text, _ in found if "_" in text] == ["$a_b$ & <c>"]


def test_a_style_and_a_size_are_heeded_or_refused(cli, result):
    api.write_result("r.h5", result)
    Path("j.mplstyle").write_text('\ufefffont.size: 13 # big\r\naxes.facecolor: "#fedcba"\r\n')
    line = "plot convergence r.h5 -o f.svg --force"
    cli(f"{line} --style j.mplstyle --width 6in --height 100mm --panels eta-phi")
    svg = Path("f.svg").read_text()
    assert "#fedcba" in svg and ("iteration", 13) in svg_texts("f.svg") and 'height="283.46' in svg
    cli(f"{line} --style grayscale")
    Path("bad.mplstyle").write_text("font.size: 9\nfont.sise: 9")
    for flags, words in {
        "--style bad.mplstyle": "line 2",
        "--style nowhere": "no file",
        "--width 8.6": "as in 8.6cm",
        "--panels eta": "eta-chi",
        "--ylim 0 1": "above 0",
        "--colour method": "does not vary",
    }.items():
        assert words in cli(f"{line} {flags}", code=2).stderr


def runs_of(result):
    """Four contrasts by three methods, of which one takes far more iterations."""
    runs = []
    for contrast, (method, count) in itertools.product(
        (3, 0.1, 1, 0.03), {"dctmc standard": 900, "dctmc fast": 9, "gauss-newton": 8}.items()
    ):
        history = dict.fromkeys(("eta_chi", "eta_phi", "misfit"), np.geomspace(1, 1e-3, count))
        history |= {"iteration": np.arange(count), "stage": np.full(count, "newton")}
        data = replace(result.data, truth=replace(result.data.truth, contrast=contrast))
        runs.append(replace(result, method=method, history=history, data=data))
    return runs


def test_colour_follows_the_contrast_and_the_dash_the_method_in_grey_too(result):
    runs = runs_of(result)
    runs[0] = replace(runs[0], status="interrupted")
    figure = convergence_figure(runs, Histories(panels=("eta_chi",)))
    (axes,), names = figure.axes, [text.get_text() for text in figure.legends[0].texts]
    assert names[:4] == ["χ₀ = 0.03", "χ₀ = 0.1", "χ₀ = 1", "χ₀ = 3"] and names[7:] == ["cut short"]
    assert (
        axes.get_xscale() == "symlog" and [line.get_marker() for line in axes.lines].count("x") == 1
    )
    styles = curves_for(runs, (), None, None).styles
    assert len({(style["marker"], style["linestyle"]) for style in styles}) == 12
    greys = [np.dot(styles[3 * n]["color"][:3], [0.3, 0.59, 0.11]) for n in (3, 1, 2, 0)]
    assert np.diff(greys).min() > 0.12
    swapped = curves_for(runs, (), "method", None).styles
    assert swapped[0]["color"] == swapped[3]["color"] and swapped[0] != swapped[3]


def test_several_results_get_a_row_each_and_one_scale(result):
    view = View("permittivity")
    figure = slices_figure([result, replace(result, chi=3 * result.chi)], view, ["a", "b"])
    firsts = [axes for axes in figure.axes if axes.get_ylabel().startswith(("a (", "b ("))]
    assert [axes.get_subplotspec().rowspan.start for axes in firsts] == [0, 1]
    (limits,) = {axes.images[0].get_clim() for axes in firsts}
    assert limits[1] == pytest.approx(1 + 12 * np.pi * result.chi.max(), abs=1e-9)


def test_histories_are_exported_as_csv(cli, result):
    for name in ("a.h5", "=b.h5"):
        api.write_result(name, result)
    cli("export a.h5 =b.h5 -o h.csv")
    rows = list(csv.DictReader(Path("h.csv").read_text().splitlines()))
    assert [float(row["eta_chi"]) for row in rows] == 2 * result.history["eta_chi"].tolist()
    assert (rows[0]["file"], rows[-1]["file"], rows[-1]["stage"]) == ("a.h5", "'=b.h5", "verify")
    assert "one result" in cli("export a.h5 =b.h5 -o h.npz", code=2).stderr


@pytest.mark.filterwarnings("error")
def test_the_density_and_an_empty_quantity_are_exported(cli, result):
    api.write_result("r.h5", result)
    api.write_result("d.h5", replace(result, density=1 + result.chi))
    assert "solver.unknowns" in cli("export r.h5 -o r.npz --quantity density", code=2).stderr
    cli("export d.h5 -o d.npz --quantity density")
    np.testing.assert_array_equal(np.load("d.npz")["density"], 1 + result.chi)
    for kind in ("slices", "compare"):
        cli(f"plot {kind} d.h5 --quantity density")
    assert "not an unknown" in cli("export r.h5 -o q.npz --quantity q", code=2).stderr
    api.write_result("c.h5", replace(result, chi=result.chi + 0j))
    for suffix in ("tif", "ome.tif", "vtk", "npz"):
        assert "nothing absorbs" in cli(f"export c.h5 -o q.{suffix} --quantity q").stderr


def test_a_large_volume_has_a_spectrum(cli):
    cli("plot spectrum tiny.yaml --set solver.path=spectral -o s.png")
    assert Path("s.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((1550.594, 0.4512), ("1550.59", "0.45")),
        ((1550.594, 230), ("1550", "230")),
        ((-0.0004, 0.0996), ("0.00", "0.10")),
        ((1.23456e-6, 2.1e-9), ("1.2346e-06", "2.1e-09")),
    ],
)
def test_a_value_is_rounded_to_its_error(numbers, shown):
    assert rounded_to_error(*numbers) == shown


@pytest.mark.parametrize("width", [None, 5])
def test_no_label_of_a_volume_hangs_over_the_edge(width):
    frame = Frame(Grid((38, 38, 38), 2e-7, (0, 0, 0)), "m")
    ramp = np.linspace(0, 1, 38**3).reshape(38, 38, 38)
    with drawing(Layout(width)):
        strips = [
            Strip(name, low + span * ramp, frame, value_colours(low, low + span), label)
            for name, low, span, label in [
                ("reconstruction", 1.333, 0.06, "refractive index n"),
                ("uncertainty", 0, 0.0034, "σ of refractive index n"),
            ]
        ]
        figure = orthogonal_slices(strips, (19, 19, 19), Title("a cell"))
        pixels = imread(io.BytesIO(rendered(figure, "png")))
    assert np.all(pixels[[0, -1]] == 1)
    assert np.all(pixels[:, [0, -1]] == 1)
