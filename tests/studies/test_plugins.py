"""Solvers and priors from a user's file or package, and contrast-source inversion as one."""

import csv
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, capped, disc
from scipy import special

from dctmc_cli import api
from dctmc_cli.config import plugins
from dctmc_cli.errors import Interrupted
from dctmc_cli.plugins import solver as adapter
from dctmc_cli.runner.setup.posing import pose
from dctmc_cli.studies.scores import scores_of

SOURCE = """\
import os
import numpy as np
from dctmc_cli import api
from gains import GAIN

@api.solver("Back_Projection")
def back(problem, Steps=3):
    print("hello")
    os.write(1, b"")
    chi = problem.start
    for _ in range(Steps):
        at = problem.operator.linearize(chi)
        step = at.vjp(problem.data - at.value).real
        chi = chi + GAIN * step * np.sum(step**2) / np.linalg.norm(at.jvp(step)) ** 2
        yield chi

@api.solver("broken")
def broken(problem):
    yield problem.start
    raise np.linalg.LinAlgError("my own slip")
"""
WEAK = disc(noise={"level": 0.03}) | {"target": disc()["target"] | {"contrast": 0.01}}


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    """Whatever a test registers is forgotten after it."""
    plugins.find("solver", "csi", ())
    monkeypatch.setattr(plugins, "_plugins", dict(plugins._plugins))
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def mine(cli):
    Path("mine.py").write_text(SOURCE)
    Path("gains.py").write_text("GAIN = 1\n")
    return "disc.yaml --plugin mine.py --set target.contrast=0.01 --set noise.level=0.3"


@pytest.fixture(scope="module")
def data():
    return api.simulate(WEAK)


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_sweep_runs_a_plug_in_and_its_exception_fails_one_run(cli, mine):
    line = f"sweep {mine} -o out --set sweep.solver.method=[broken,back-projection]"
    done = cli(line, code=1)
    assert 'mine.py", line 20, in broken' in done.stderr and "my own slip" in done.stderr
    assert "hello" not in done.stdout
    bad, good = rows_of("out/summary.csv")
    assert (bad["status"], good["status"]) == ("failed", "converged")
    result = api.read_result(f"out/{good['file']}")
    assert result.method == "back-projection" and result.uncertainty is not None
    assert result.history["stage"].tolist() == ["start", *["plug-in"] * 3, "verify"]
    truth = result.data.truth.chi
    assert float(good["error"]) == np.linalg.norm(result.chi - truth) / np.linalg.norm(truth) < 0.7
    table = cli.json("table out")["rows"]
    assert [(r["solver.method"], r["failed"], r["scored"]) for r in table] == [
        ("broken", 1, 0),
        ("back-projection", 0, 1),
    ]
    assert cli.json(line, code=1)["skipped"] == 1
    assert result.plan["version"]
    # A module beside the file is part of its source.
    Path("gains.py").write_text("GAIN = 0.5\n")
    assert "other settings or code" in cli(line, code=1).stderr
    cli("report out -o out.html")
    page = Path("out.html").read_text()
    assert "other settings or code" in page and result.reason[:30] not in page
    # What runs no solver needs no plug-in.
    cli(f"difference out/{good['file']} out/{good['file']} -o same.h5", code=(0, 3))
    with pytest.raises(api.InputError, match="'back-projection' is unknown"):
        api.invert(result.config, result.data)


@pytest.mark.parametrize(
    "setting",
    ["solver.method=mine", "solver.prior=mine.py", "sweep.solver.method=[born,mine.back]"],
)
def test_a_name_loads_no_code(cli, setting):
    Path("mine.py").write_text("open('ran', 'w')")
    sys.path.append(str(Path.cwd()))
    done = cli(f"sweep disc.yaml -o out --set sweep.noise.seed=[1] --set {setting}", code=2)
    assert "is unknown" in done.stderr and "--plugin" in done.stderr
    assert not Path("ran").exists() and not Path("out").exists()


@pytest.mark.parametrize(
    ("source", "setting", "message"),
    [
        (SOURCE, "solver={method: back-projection, options: {stepz: 1}}", "did you mean 'steps'"),
        (SOURCE.replace("Steps=3", "Steps"), "solver.method=back-projection", "'Steps'"),
        (SOURCE.replace('"broken"', '"born"'), "solver.method=born", "is built in"),
        (SOURCE.replace('"broken"', '"csi"'), "solver.method=csi", "rename one"),
        (SOURCE.replace('("broken")', ""), "noise.seed=1", "needs one"),
        ("x = 1", "noise.seed=1", "has no plug-in"),
        ("x = (", "noise.seed=1", "line 1: is not Python"),
        ("1/0", "noise.seed=1", "ZeroDivisionError"),
    ],
    ids=range(8),
)
def test_a_slip_is_named(cli, mine, source, setting, message):
    Path("mine.py").write_text(source)
    assert message in cli(f"info {mine} --set", setting, code=2).stderr


def test_the_version_follows_a_package_beside_the_file(cli):
    files = {
        "mine.py": "from nets import unet\nfrom dctmc_cli import api\napi.solver('a')(unet.run)",
        "nets/unet.py": "from .parts import conv\ndef run(problem): return conv.WIDTH",
        "nets/parts/__init__.py": "",
        "nets/parts/conv.py": "WIDTH = 1",
        "other/theirs.py": "import nets.unet",
        "other/nets/unet.py": "",
    }
    found = []
    for edit in files, {"nets/parts/conv.py": "WIDTH = 22"}:
        for name, source in edit.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(source)
        plugins.use_files(plugins.read_files([Path("mine.py")]))
        found.append(((own := plugins.find("solver", "a", ())).function(None), own.version))
    plugins.use_files({})
    assert (found[0][0], found[1][0]) == (1, 22) and found[0][1] != found[1][1]
    done = cli("info disc.yaml --plugin mine.py --plugin other/theirs.py", code=2)
    assert "importing nets.unet gives" in done.stderr
    assert "not a .py file" in cli("info disc.yaml --plugin disc.yaml", code=2).stderr


def test_a_copy_of_csi_is_told_apart_after_an_edit(cli):
    source = (ROOT / "dctmc_cli/baselines/csi.py").read_text().replace('"csi"', '"variant"')
    versions = set()
    for edit in "", "MOST = 5":
        Path("mine.py").write_text(source + edit)
        plugins.use_files(plugins.read_files([Path("mine.py")]))
        versions.add(plugins.find("solver", "variant", ()).version)
    plugins.use_files({})
    assert len(versions) == 2


def test_what_a_generator_returns_is_its_last_image(data):
    @api.solver("polished")
    def polished(problem, shares):
        yield shares.pop() * data.truth.chi, np.array(0.5)
        return shares.pop() * data.truth.chi

    config = api.load_config(WEAK, "solver={method: polished, options: {shares: [1, 0.5]}}")
    result = api.invert(config, data)
    assert result.eta_chi == 0 and result.history["misfit"][1] == 0.5
    assert result.config["solver"]["options"] == {"shares": [1, 0.5]}
    api.solver("short")(lambda problem: np.zeros(3))
    with pytest.raises(api.InputError, match="short gives no image"):
        api.invert(WEAK | {"solver": {"method": "short"}}, data)


@pytest.mark.slow
def test_a_solver_may_yield_tensors(data):
    torch = pytest.importorskip("torch")
    chi = torch.tensor(data.truth.chi, requires_grad=True)
    api.solver("network")(lambda problem: (1 * chi, chi.sum()))
    assert api.invert(WEAK | {"solver": {"method": "network"}}, data).eta_chi == 0


def test_an_entry_point_is_found_and_its_version_counts(tmp_path, data):
    (tmp_path / "lab_solvers.py").write_text(
        "from dctmc_cli import api\napi.solver('lab')(lambda problem: problem.start)"
    )
    (folder := tmp_path / "lab-1.dist-info").mkdir()
    (folder / "entry_points.txt").write_text("[dctmc.plugins]\nanything = lab_solvers\n")
    sys.path.append(str(tmp_path))
    versions = set()
    for version in "1", "2":
        (folder / "METADATA").write_text(f"Name: lab\nVersion: {version}\n")
        plugins._load_installed.cache_clear()
        versions.add(api.load_config(WEAK, "solver.method=lab").solver.plugin.version)
        del sys.modules["lab_solvers"], plugins._plugins["solver", "lab"]
    assert len(versions) == 2


@pytest.mark.slow
def test_a_solver_gets_the_papers_matrices_and_no_truth(data):
    truth, seen = data.truth.chi.ravel(), {}

    @api.solver("cheat")
    def cheat(problem):
        A, B, gamma = matrices = problem.matrices(0)
        D = np.diag(matrices.polarizability(truth))
        seen["paper"] = A @ np.linalg.solve(np.eye(len(D)) - D @ gamma, D) @ B
        seen["fields"] = A @ (truth[:, None] * matrices.total_fields(truth))
        seen["noise"] = problem.noise_level
        assert not any(hasattr(part, "truth") for part in (problem, *vars(problem).values()))
        problem.data[...] = 0
        yield 0.3 * truth + 1j, 1e-12

    result = api.invert(WEAK | {"solver": {"method": "cheat"}}, data)
    for name in "paper", "fields":
        np.testing.assert_allclose(seen[name], api.operator(WEAK)(truth)[0], rtol=1e-8)
    assert seen["noise"] == pytest.approx(0.03, rel=0.2)
    # The image is held to the constraint, and the verdict believes no stated misfit.
    assert np.isrealobj(result.chi) and result.exit_code == 3 and result.misfit > 0.6


def test_its_time_is_its_own_and_a_resumed_run_ends_alike(tmp_path, monkeypatch, data):
    clock, stop = [0.0], [3]
    monkeypatch.setattr(adapter, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))

    @api.solver("endless")
    def endless(problem):
        for step in range(1, 10**6):
            clock[0] += 1
            if step in stop:
                raise Interrupted(stop.clear())
            yield step / 5 * data.truth.chi

    def run():
        config = WEAK | {"solver": {"method": "endless", "iterations": 5}}
        outside = lambda row: clock.append(clock.pop() + 100)  # noqa: E731
        return api.invert_to_file(
            config, data, tmp_path / "r.h5", {"resume": True}, progress=outside
        )

    assert run().status == "interrupted"
    result = run()
    assert result.status == "converged" and result.eta_chi == 0
    assert result.history["seconds"][1:].tolist() == [1, 2, 3, 4, 5, 5]


def test_an_image_of_nan_has_diverged(data):
    api.solver("wild")(lambda problem: iter([data.truth.chi / 2, np.nan * data.truth.chi]))
    result = api.invert(WEAK | {"solver": {"method": "wild"}}, data)
    assert result.status == "diverged" and np.array_equal(result.chi, data.truth.chi / 2)


def test_a_named_prior_is_planned_and_gets_its_options(data):
    api.prior("fade")(lambda image, strength, share=1.0: share * image)
    config = api.load_config(WEAK, ["solver={prior: fade, options: {share: 0.5}}"])
    problem = pose(config, data).problem
    assert problem.plan.prior == "fade" and not problem.plan.unused
    assert problem.prior.chosen.denoise(4.0, 1) == 2


@pytest.mark.slow
def test_a_prior_is_a_denoiser_or_a_proximal_map(data):
    def blur(image, strength, share=0.5):
        return image + share * (np.roll(image, 1, 0) + np.roll(image, -1, 0) - 2 * image) / 4

    def image(*settings, **more):
        config = api.load_config(WEAK, ["solver.iterations=6", *settings])
        return api.invert(config, data, **more)

    api.prior("blur")(blur)
    named = image("solver.prior=blur", "solver.options.share=1")
    assert named.plan["prior"] == "blur" and not named.plan["unused"]
    np.testing.assert_array_equal(named.chi, image(prior=lambda x, s: blur(x, s, 1)).chi)
    found = []
    for scale in 1, 1000:

        @api.prior("sparse", value=lambda x, c=scale: c * np.abs(x).sum())
        def shrink(x, step, c=scale):
            return np.sign(x) * np.maximum(np.abs(x) - c * step, 0)

        found.append(image("solver.prior=sparse"))
    np.testing.assert_allclose(found[0].chi, found[1].chi, atol=2e-5)
    assert scores_of(found[0])["error"] < scores_of(image("solver.prior=none"))["error"]


def literal_csi(data, grid, count):
    """The published formulas, a shot at a time, with Richmond's matrices for the contrast ε − 1."""
    survey, k = data.measurements.survey, data.measurements.wavenumbers[0]
    cells, ka = grid.points(), k * grid.spacing / np.sqrt(np.pi)

    def hankel(points):
        return special.hankel1(0, k * np.linalg.norm(points[:, None] - cells, axis=2))

    GS, GD = (0.25j * (k * grid.spacing) ** 2 * hankel(p) for p in (survey.detectors, cells))
    np.fill_diagonal(GD, 0.5j * np.pi * ka * special.hankel1(1, ka) - 1)
    incident, f = 1j * np.pi * k**2 * hankel(survey.sources), data.scattered[0].T
    norm = np.linalg.norm
    w = np.array([norm(b := GS.conj().T @ own) ** 2 / norm(GS @ b) ** 2 * b for own in f])
    old, v = np.zeros((2, *w.shape), complex)
    for n in range(count + 1):
        u = incident + w @ GD.T
        chi = (w * u.conj()).real.sum(0) / (abs(u) ** 2).sum(0)
        eta_s, eta_d = norm(f) ** -2, norm(chi * incident) ** -2
        for j in range(len(w)):
            r = chi * u[j] - w[j]
            g = -eta_s * GS.conj().T @ (f[j] - GS @ w[j]) - eta_d * (r - GD.conj().T @ (chi * r))
            v[j] = g + (np.vdot(g, g - old[j]).real / norm(old[j]) ** 2 * v[j] if n else 0)
            curvature = eta_s * norm(GS @ v[j]) ** 2 + eta_d * norm(v[j] - chi * (GD @ v[j])) ** 2
            w[j], old[j] = w[j] - np.vdot(g, v[j]).real / curvature * v[j], g
    return chi.reshape(grid.shape) / (4 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scan", ["volume", "large volume", "section", "te", "uncalibrated", "camera"]
)
def test_a_solver_serves_every_kind_of_scan(scan):
    source, change = runpy.run_path(str(ROOT / "tests/runner/test_plan.py"))["SCANS"][scan]
    data = api.simulate(source)
    api.solver("oracle")(lambda problem: data.truth.chi)
    config = api.load_config(source, "solver.method=oracle")
    result = api.invert(config, change(data) if change else data)
    assert result.status == "converged" and result.methods[-1] == "the plug-in oracle"
    assert result.misfit < 0.04


@pytest.mark.slow
def test_csi_takes_a_start(data):
    config = api.load_config(WEAK, ["solver={method: csi, iterations: 2}"])
    assert scores_of(api.invert(config, data, start=data.truth.chi))["error"] < 0.05


def test_csi_follows_the_published_formulas():
    config = api.load_config(disc(), ["solver={method: csi, iterations: 12}"])
    data = api.simulate(config)
    expected = literal_csi(data, config.grid.build(), 12)
    np.testing.assert_allclose(api.invert(config, data).chi, expected, atol=1e-3 * expected.max())
    with pytest.raises(api.InputError, match="csi needs the matrices"):
        api.invert(api.load_config(config, "medium.polarization=te"), data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ([], 0.27),
        (["target.permittivity=2.4", "solver.bounds=[0, null]"], 0.15),
        # The cost rests on a plateau for hundreds of iterations.
        (["target.permittivity=2.8", "solver.bounds=[0, null]"], 0.2),
        (["medium.frequency=[2e8, 4e8]", "missing={fraction: 0.2, dead_sources: [3]}"], 0.27),
        (["grid.unit=um", "target.permittivity=1.0001"], 0.3),
    ],
)
def test_csi_finds_the_austria_profile(settings, error):
    source = {"target": {"kind": "austria"}, "grid": {"shape": [24, 24]}, "noise": {"level": 0.05}}
    config = api.load_config(source, ["solver.method=csi", "simulation.refine=3", *settings])
    result = api.invert(config, api.simulate(config))
    assert scores_of(result)["error"] < error and result.status == "converged"


@pytest.mark.slow
def test_workers_get_the_plug_in_whatever_it_prints(cli, mine):
    Path("mine.py").write_text(SOURCE.replace('b""', 'b"noise\\n"'))
    line = f"sweep {mine} -o out -j 2 --set sweep.solver.method=[broken,back-projection]"
    runs = cli.json(line, code=1)["runs"]
    assert "my own slip" in runs[0]["traceback"] and runs[1]["status"] == "converged"


@pytest.mark.slow
def test_a_clusters_worker_takes_up_an_edited_plug_in(cli, mine):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        line = f"sweep {mine} -o out --force --set sweep.solver.method=[back-projection]"
        errors = []
        for gain in "1", "0.01":
            Path("gains.py").write_text(f"GAIN = {gain}\n")
            done = cli.json(line, "--scheduler", cluster.scheduler_address, code=(0, 3))
            errors.append(done["runs"][0]["error"])
    assert errors[0] < 0.7 and errors[1] > 0.95


def test_the_manuals_plug_ins_load(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/plugins.md").read_text(), re.S)
    exec("\n".join(blocks), {"__name__": "manual"})
    assert {("prior", "median"), ("prior", "sparse"), ("solver", "ridge")} <= set(plugins._plugins)


@pytest.mark.slow
def test_a_file_that_a_plug_in_leaves_open_is_written_as_the_command_ends(mine):
    Path("mine.py").write_text(f'{SOURCE}\nnotes = open("notes.txt", "w")\nnotes.write("kept")\n')
    assert capped(f"run {mine} -o out --dry-run").returncode == 0
    assert Path("notes.txt").read_text() == "kept"
