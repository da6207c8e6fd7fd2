"""A study's scores, its table and its figures."""

import csv
import os
import re
import subprocess
import sysconfig
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from exact_results import exact, scene
from test_docs import run_page

from dctmc_cli import api
from dctmc_cli.plotting import canvas
from dctmc_cli.studies.runs import Run, read_runs
from dctmc_cli.studies.scores import scores
from dctmc_cli.studies.statistics import grouped, table_keys
from dctmc_cli.studies.tables import WRITERS, Table


@pytest.mark.parametrize(
    ("shape", "ssim", "psnr"),
    [
        ((20, 17), 0.6596479064212757, 17.00821622691604),
        ((12, 13, 14), 0.9582195894831452, 16.93462635883092),
    ],
)
def test_psnr_and_ssim_are_those_of_scikit_image(shape, ssim, psnr):
    """Version 0.26, with gaussian_weights, sigma=1.5, no sample covariance and a range of 0.02."""
    n = np.arange(np.prod(shape)).reshape(shape)
    truth = 0.02 * (np.sin(n / 40) > 0.3)
    found = scores(truth + 0.004 * np.sin(n**2.0), truth)
    assert (found["ssim"], found["psnr"]) == pytest.approx((ssim, psnr), rel=1e-9)


def test_the_scores_of_a_thin_or_uniform_image():
    truth = np.full((4, 3, 1), 1 / (4 * np.pi))
    assert scores(truth, truth) == {"error": 0, "psnr": np.inf, "ssim": 1, "permittivity_error": 0}
    found = scores(0.9 * truth, truth)
    assert [*found.values()] == pytest.approx([0.1, 20, 1.8 / 1.81, 0.05], rel=1e-5)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Born's error is 10% and 30% by the seed, and at ε = 2 one of its runs fails with 5,000%."""
    folder = tmp_path_factory.mktemp("study")
    for permittivity in 1.5, 2:
        source = scene({"wavenumber": 100}, {})
        result = exact(source | {"target": source["target"] | {"permittivity": permittivity}})
        for seed in 1, 2:
            data = replace(result.data, config=result.data.config | {"noise": {"seed": seed}})
            failed = (permittivity, seed) == (2, 1)
            errors = {"dctmc fast": 0.01, "born": 50 if failed else 0.2 * seed - 0.1}
            for method, error in errors.items():
                own = replace(result, chi=(1 + error) * result.chi, data=data, method=method)
                own = replace(own, status="stagnated") if error > 1 else own
                api.write_result(folder / f"{method}-{permittivity}-{seed}.h5", own)
    return folder


def test_a_table_has_the_mean_and_the_spread_with_the_failures(cli, study):
    done = cli(f"table {study} --by solver.method,permittivity -o t.csv")
    with open("t.csv", encoding="utf-8") as file:
        rows = {
            (r["solver.method"], float(r["target.permittivity"])): r for r in csv.DictReader(file)
        }
    assert [*rows] == [("born", 1.5), ("born", 2), ("dctmc", 1.5), ("dctmc", 2)]
    names = "runs", "failed", "error_mean", "error_std", "seconds_mean"
    assert [float(rows["born", 1.5][n]) for n in names] == pytest.approx([2, 0, 0.2, 0.02**0.5, 1])
    assert [float(rows["born", 2][n]) for n in names[:3]] == pytest.approx([2, 1, 25.15])
    assert "20 ± 14" in done.stdout and not done.stderr
    assert "differ in target.permittivity" in cli(f"table {study} --by method").stderr
    (row,) = cli.json(f"table {study} --where method=born --where permittivity=1.50")["rows"]
    assert row["psnr_mean"] == pytest.approx(10 * np.log10(4 / 0.03))
    assert "noise.seed" in cli(f"table {study} --by noise.sed", code=2).stderr
    assert "no run has" in cli(f"table {study} --where seed=7", code=2).stderr


def rows_of(runs):
    keys = table_keys(runs, [])
    return keys, [(*group.values, len(group.runs), group.failed) for group in grouped(runs, keys)]


def test_a_run_with_no_result_joins_the_row_of_its_other_seeds(cli, study, figure):
    """The config has a list for the swept number, and a spacing that follows from it."""
    result, lines = (
        api.read_result(study / "born-1.5-1.h5"),
        ["file,solver.method,medium.wavenumber,noise.seed,status"],
    )
    Path("out").mkdir()
    for method, k, seed in np.ndindex(2, 2, 2):
        name, method, k = f"{method}{k}{seed}.h5", ["born", "broken"][method], k + 1
        failed = method == "broken" or (k, seed) == (2, 0)
        lines.append(f"{name},{method},{k},{seed},{'failed' if failed else 'converged'}")
        if not failed:
            made = {"medium": {"wavenumber": [k]}, "noise": {"seed": seed}}
            own = replace(result, config=result.config | {"grid": {"spacing": 1 / k}})
            api.write_result(f"out/{name}", replace(own, data=replace(own.data, config=made)))
    Path("out/summary-1-of-3.csv").write_text("\n".join(lines))
    assert "only 1 of its 3 shards" in cli("table out").stderr
    Path("out/summary-1-of-3.csv").write_text(f"{lines[0]}\nold.h5,rytov,1,1,failed")
    os.utime("out/summary-1-of-3.csv", (0, 0))
    Path("out/summary.csv").write_text("\n".join(lines))
    assert rows_of(read_runs([Path("out")])) == (
        ["solver.method", "medium.wavenumber"],
        [("born", "1", 2, 0), ("born", "2", 2, 1), ("broken", "1", 2, 2), ("broken", "2", 2, 2)],
    )
    drawn = figure("metric out --x wavenumber")
    assert drawn.axes[0].get_xticks().tolist() == [1, 2]
    assert [len(line.get_xdata()) for line in drawn.axes[0].lines if line.get_marker() == "x"] == [
        2
    ]
    assert "no image from 2 runs of broken" in " ".join(
        figure("compare out").get_supxlabel().split()
    )


def test_rows_follow_the_code_and_the_scene_but_no_outcome(tmp_path, study, caplog):
    result = api.read_result(study / "born-1.5-1.h5")

    def rows(*changes):
        for seed, (method, level, version, constraint) in enumerate(changes):
            own = replace(
                result,
                method=method,
                config={"solver": {"constraint": constraint}},
                plan={"stages": ["image", "absorption"], "version": version},
                data=replace(result.data, config={"noise": {"seed": seed, "level": level}}),
            )
            api.write_result(tmp_path / f"{seed}.h5", own, force=True)
        return rows_of(read_runs([tmp_path]))[0][1:]

    first = "a", 0.1, "1", "transparent"
    assert rows(first, ("a", 0.1, "1", "passive")) == []
    assert rows(first, ("a", 0.1, "2", "transparent")) == ["solver.version"]
    assert rows(first, ("b", 0.2, "2", "transparent")) == ["noise.level"]
    assert not caplog.text
    rows_of(2 * read_runs([tmp_path]))
    assert "2 of the runs have the settings and the seeds of another" in caplog.text


def test_equal_runs_have_no_spread():
    (group,) = grouped([Run(Path(), "converged", {}, {"error": 0.1})] * 3, [])
    assert Table([], [group], ["error"]).cells()[1] == ["3", "0", "10"]


def test_users_text_stays_text_in_each_format():
    runs = [Run(Path(), "converged", {"a_b": "=$x|y_"}, {"error": e}) for e in (1e-7, 3e-7)]
    table = Table(["a_b"], grouped(runs, ["a_b"]), ["error"])
    written = {suffix: write(table).decode() for suffix, write in WRITERS.items()}
    assert "\n'=$x|y_,2,0,2,2e-07," in written[".csv"]
    assert r"| =\$x\|y\_ | 2 | 0 | 2.0e-05 ± 1.4e-05 |" in written[".md"]
    assert r"a\_b & runs & failed & error (\%) \\" in written[".tex"]
    assert r"=\$x$|$y\_ & 2 & 0 & 2.0$\cdot10^{-5}$ $\pm$ 1.4$\cdot10^{-5}$ \\" in written[".tex"]
    runs = [Run(Path(), "converged", {"data": "-2--__a__,1e-3.h5`", "x": -1e-5})]
    table = Table(["data", "x"], grouped(runs, ["data", "x"]), [])
    latex = r"-2-{}-\_\_a\_\_,1e-3.h5\textasciigrave{} & $-$1$\cdot10^{-5}$ &"
    assert latex in WRITERS[".tex"](table).decode()
    assert r"-2--\_\_a\_\_," in WRITERS[".md"](table).decode()


@pytest.fixture
def figure(cli, monkeypatch):
    """The figure of a `plot` command, which is not rendered."""
    figures = []
    monkeypatch.setattr(canvas, "save", lambda figure, path: figures.append(figure))
    return lambda line: cli(f"plot {line}") and figures[-1]


def test_plot_metric_draws_each_methods_means(figure, study):
    drawn = figure(f"metric {study} --x target.permittivity")
    (axes,) = drawn.axes
    curves = [line.get_xydata() for line in axes.lines if line.get_linestyle() != "None"]
    np.testing.assert_allclose(curves, [[[1.5, 20], [2, 2515]], [[1.5, 1], [2, 1]]], atol=0.01)
    np.testing.assert_allclose(
        axes.collections[0].get_segments()[0][:, 1], 20 + 200**0.5 * np.array([-1, 1])
    )
    assert (axes.get_xlabel(), axes.get_yscale()) == ("permittivity ε", "log")
    assert [text.get_text() for text in drawn.legends[0].texts] == ["born", "dctmc", "some failed"]


def test_compare_shows_one_seed_on_the_truths_scale(figure, study):
    drawn = figure(f"compare {study}")
    panels = [axes for axes in drawn.axes if axes.images]
    assert [axes.get_title() for axes in panels] == ["ε = 1.5", "ε = 2", "", "", "", ""]
    limits = [axes.images[0].get_clim() for axes in panels]
    np.testing.assert_allclose(limits, [(0.85, 1.65), (0.7, 2.3)] * 3)
    assert "5000%" in panels[3].get_xlabel() and "noise.seed = 1" in drawn.get_supxlabel()
    files = " ".join(map(str, study.glob("born*.h5")))
    assert figure(f"compare {files} --seed 2").axes[3].get_xlabel().startswith("error = 30%")


@pytest.mark.slow
def test_any_swept_key_makes_a_column_or_an_abscissa(cli, figure):
    key = "target.shapes.0.center.0"
    settings = f"--set sweep.solver.method=[born,rytov] --set sweep.{key}=[1,-1]"
    cli(f"sweep disc.yaml -o out --set target.contrast=1e-4 {settings}")
    titles = [axes.get_title().split("\n")[-1] for axes in figure("compare out").axes[:2]]
    assert [title.split()[-1] for title in titles] == ["-1", "1"]
    assert figure(f"metric out --x {key} --y ssim").axes[0].get_xticks().tolist() == [-1, 1]
    for more in "--x method --y seconds", f"--x {key} --y eta-chi --where method=born":
        assert len(figure(f"metric out {more}").axes) == 1 + ("method " in more)


@pytest.mark.slow
def test_the_tutorial_compares_a_solver_of_fifteen_lines(tmp_path):
    page = (ROOT / "docs/tutorials/study.md").read_text()
    for name, language in ("landweber.py", "python"), ("study.yaml", "yaml"):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", page, re.S)[1])
    assert len((tmp_path / "landweber.py").read_text().splitlines()) <= 15
    assert run_page("docs/tutorials/study.md", tmp_path, 1).count("dctmc ") == 3
    with open(tmp_path / "study/summary.csv", encoding="utf-8") as file:
        errors = {}
        for row in csv.DictReader(file):
            errors.setdefault((row["solver"], row["target.permittivity"]), []).append(
                float(row["error"])
            )
    assert len(errors) == 6 * 3
    # Every baseline works where it should, and only Born needs a weak body.
    assert all(np.mean(own) < 0.35 for (_, level), own in errors.items() if level == "1.1")
    assert (
        np.mean(errors["{method: landweber}", "2"]) < 0.3 < np.mean(errors["{method: born}", "2"])
    )
    assert (tmp_path / "table.tex").read_text().count(r"$\pm$") >= 36
    assert b"MediaBox [ 0 0 243.7" in (tmp_path / "error.pdf").read_bytes()


@pytest.mark.slow
def test_the_benchmarks_script_ends_in_a_table(tmp_path):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    settings = {"PATH": path, "DRAWS": "2", "SETS": "cylinders"}
    subprocess.run([ROOT / "runs/published.sh", tmp_path], env=os.environ | settings, check=True)
    cells = (tmp_path / "cylinders.md").read_text().splitlines()[-1].split(" | ")
    assert cells[1:3] == ["2", "0"] and float(cells[3].split()[0]) < 1.7
