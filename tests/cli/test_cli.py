"""The commands, their files and their figures."""

import os
import pty
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import COMMAND, ROOT
from scans import RING, traces
from scipy.io import loadmat

from dctmc_cli import api
from dctmc_cli.plotting.slices import slices_figure


def test_help_shows_examples_and_loads_nothing_heavy():
    script = (
        "import sys\nfrom dctmc_cli.cli.main import dctmc\n"
        "for line in ('--help', 'invert --help', 'plot slices -h'): dctmc(line.split(), "
        "standalone_mode=False)\n"
        "print([m for m in ('numpy', 'scipy', 'matplotlib', 'h5py') if m in sys.modules])"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "Examples:" in output and output.endswith("[]\n")


@pytest.mark.slow
def test_run_writes_the_documented_layout(cli):
    run = cli("run tiny.yaml -o out")
    written = "convergence.png data.h5 report.html result.h5 slices.png"
    assert sorted(os.listdir("out")) == written.split()
    assert "converged" in run.stdout and "active voxels" in run.stderr and "\x1b" not in run.stderr
    with h5py.File("out/data.h5") as data, h5py.File("out/result.h5") as result:
        assert data["data/scattered"].shape == (1, 100, 100)
        np.testing.assert_allclose(result["reconstruction/chi"], data["truth/chi"], atol=1e-6)
        assert result.attrs["status"] == "converged"
        assert result.attrs["data_digest"] == data.attrs["data_digest"]
        assert {"format_version", "dctmc_version", "config", "seed", "library_versions"} <= set(
            result.attrs
        )
        history = {name: column[()] for name, column in result["history"].items()}
        assert {"iteration", "eta_phi", "misfit", "active_voxels", "seconds", "eta_chi"} <= set(
            history
        )
        size = np.sqrt(np.mean(np.abs(data["data/scattered"][()]) ** 2))
        np.testing.assert_allclose(history["eta_phi"], history["misfit"] * size / 0.3)


def test_a_users_four_data_sets_and_a_grid_are_enough(cli):
    cli("simulate disc.yaml -o full.h5")
    with h5py.File("full.h5") as full, h5py.File("own.h5", "w") as own:
        for name in ("scattered", "wavenumbers", "sources", "detectors"):
            own[f"data/{name}"] = full[f"data/{name}"][()]
    Path("grid.yaml").write_text("grid: {shape: [10, 9], spacing: 1}")
    run = cli("invert grid.yaml --data own.h5 -o r.h5 --quiet")
    result = api.read_result("r.h5")
    assert run.stderr == "" and "eta_chi" not in result.history
    assert api.read_data("full.h5").truth.error(result.chi) < 1e-6
    assert result.history["eta_phi"][0] == pytest.approx(result.data.rms)
    os.remove("own.h5")
    cli("plot slices r.h5 -o r.png")


def test_outputs_are_replaced_only_with_force(cli):
    Path("d.h5").write_text("precious")
    assert "--force" in cli("simulate tiny.yaml -o d.h5", code=2).stderr
    assert Path("d.h5").read_text() == "precious"
    cli("simulate tiny.yaml -o d.h5 --force")
    assert "also an input" in cli("invert tiny.yaml --data d.h5 -o d.h5 --force", code=2).stderr
    assert "is a folder" in cli("invert tiny.yaml --data d.h5 -o . --force", code=2).stderr
    assert "cannot be made" in cli("invert tiny.yaml --data d.h5 -o d.h5/r.h5", code=2).stderr
    assert "2D but the data are 3D" in cli("invert disc.yaml --data d.h5 -o r.h5", code=2).stderr
    assert sorted(os.listdir()) == ["d.h5", "disc.yaml", "tiny.yaml"]


def test_an_unexplained_result_is_kept_and_exits_3(cli):
    run = cli("run disc.yaml -o out --set solver.method=born --set target.contrast=0.15 -q", code=3)
    assert "does not hold" in run.stderr
    assert cli.json("info out/result.h5")["status"] == "stagnated"
    assert "stagnated" in cli("export out/result.h5 -o r.npz").stderr


def test_warnings(cli):
    assert "too coarse" in cli("simulate tiny.yaml -o d.h5 --set medium.wavenumber=1.5").stderr
    assert "does not use solver.keep" in cli.solve("disc.yaml --set solver.keep=best").stderr


def test_info_gives_the_papers_phase_shift(cli):
    facts = cli.json("info tiny.yaml --set target.kind=small --set target.contrast=1.75")
    assert facts["phase_shift"] == pytest.approx(0.2 * 3 * (np.sqrt(1 + 4 * np.pi * 1.75) - 1))
    assert (facts["nonlinearity"], facts["measurements"]) == ("strong", 234256)


def test_dry_run_and_max_memory(cli):
    large = "run tiny.yaml -o out --set target.kind=large --dry-run"
    roomy, tight = cli.json(large), cli.json(large + " --max-memory 1800MB")
    assert tight["memory_bytes"] <= 1800 * 2**20 < roomy["memory_bytes"]
    assert tight["path"] != roomy["path"]
    message = cli(
        large + " --max-memory 2GB --set solver.variant=standard --set solver.form=literal", code=2
    ).stderr
    assert "needs about" in message and "--max-memory" in message
    assert "with its unit" in cli(large + " --max-memory 4", code=2).stderr
    assert not Path("out").exists()


@pytest.mark.slow
def test_threads_govern_blas_and_fft():
    script = (
        "import sys\nfrom dctmc_cli.cli.main import dctmc\n"
        "dctmc(['run', sys.argv[1], '-o', 'unused', '--dry-run', *sys.argv[2:]], "
        "standalone_mode=False)\n"
        "from dctmc_cli.numerics.threads import thread_count\nprint(thread_count())"
    )
    for flags, variable in ((["--threads", "1"], "2"), ([], "1")):
        command = [sys.executable, "-c", script, ROOT / "configs/paper/tiny.yaml", *flags]
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": variable}
        )
        assert done.stdout.endswith("\n1\n")


@pytest.mark.slow
def test_a_terminal_gets_a_live_display(cli):
    main, side = pty.openpty()
    command = [*COMMAND, "run", "disc.yaml", "-o", "out"]
    process = subprocess.Popen(
        command, stderr=side, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
    )
    os.close(side)
    screen = b""
    with pytest.raises(OSError), open(main, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            screen += chunk
        raise OSError
    assert b"converged" in process.communicate()[0]
    assert b"\x1b[" in screen and b"misfit" in screen


@pytest.mark.parametrize(
    "config",
    [
        pytest.param("tiny.yaml", marks=pytest.mark.slow),
        "disc.yaml --set target.contrast=0.1+0.03j --set solver.constraint=passive",
    ],
)
def test_every_kind_of_figure(cli, config):
    cli.solve(config)
    lines = [
        f"{kind} out/result.h5"
        for kind in ("slices", "convergence", "compare", "target", "geometry", "spectrum", "data")
    ]
    lines += [f"{kind} {config}" for kind in ("target", "geometry", "spectrum")] + [
        "data out/data.h5"
    ]
    for line in lines:
        cli(f"plot {line} -o f.png --force")
        assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    cli("plot convergence out/result.h5 out/result.h5 --against seconds -o f.pdf")
    assert Path("f.pdf").read_bytes().startswith(b"%PDF")
    assert ".png" in cli("plot slices out/result.h5 -o f.doc", code=2).stderr
    assert "not a dctmc result" in cli("plot slices out/data.h5 -o g.png", code=2).stderr


def test_slices_use_the_papers_colours(cli):
    cli.solve("tiny.yaml")
    image = slices_figure([api.read_result("out/result.h5")]).axes[1].images[0]
    assert image.get_clim() == (-0.3, 1.3)
    assert (image.cmap.get_under().tolist(), image.cmap.get_over().tolist()) == (
        [0, 0, 0, 1],
        [1, 1, 1, 1],
    )
    assert image.get_array()[1:5, 1:5].mean() == pytest.approx(1)


def test_users_text_stays_text_in_figures(cli):
    cli("run disc.yaml -o out", "--set", r"grid.unit=$\bad{µm$")
    cli(
        "plot convergence out/result.h5 -o f.svg", "--label", "_été", "--title", r"$\frac{ costs $5"
    )
    drawn = Path("f.svg").read_text()
    assert "_été" in drawn and r"\frac{ costs" in drawn


def test_export(cli):
    cli.solve("disc.yaml --set medium.wave_speed=1500 --set grid.unit=mm")
    chi = api.read_result("out/result.h5").chi
    cli("export out/result.h5 -o r.npz --quantity wave-speed")
    cli("export out/result.h5 -o r.mat --quantity permittivity")
    cli("export out/result.h5 -o r.vtk --quantity refractive-index")
    with np.load("r.npz") as arrays:
        np.testing.assert_allclose(arrays["wave_speed"], 1500 / np.sqrt(1 + 4 * np.pi * chi))
        assert arrays["x"][0] == -4.5 and arrays["length_unit"] == "mm"
    np.testing.assert_allclose(loadmat("r.mat")["permittivity"], 1 + 4 * np.pi * chi)
    header, _, body = Path("r.vtk").read_bytes().partition(b"LOOKUP_TABLE default\n")
    assert b"DIMENSIONS 11 10 1\nORIGIN -5.0 -4.5 0.0" in header
    np.testing.assert_allclose(
        np.frombuffer(body, ">f8", 90).reshape(9, 10).T ** 2, 1 + 4 * np.pi * chi
    )
    cli.solve("disc.yaml", folder="bare")
    assert (
        "--wave-speed" in cli("export bare/result.h5 -o s.npz --quantity wave-speed", code=2).stderr
    )


def test_completion_and_schema(cli):
    assert "_DCTMC_COMPLETE" in cli("completion bash").stdout
    assert '"wavenumber"' in cli("schema").stdout
    environment = {"_DCTMC_COMPLETE": "bash_complete", "COMP_WORDS": "dctmc inv", "COMP_CWORD": "1"}
    assert (
        "invert"
        in subprocess.run(
            COMMAND, env=os.environ | environment, capture_output=True, text=True
        ).stdout
    )


@pytest.mark.slow
def test_clean_traces_with_no_reference_end_well(cli):
    scan = replace(RING, wavenumbers=(0.5,))
    np.savez(
        "scan.npz",
        p=traces(scan),
        fs=2e6,
        sources=scan.survey.sources,
        detectors=scan.survey.detectors,
    )
    cli("import scan.npz -o scan.h5 --traces p --sample-rate fs --axes sdt --wave-speed 1500")
    cli("init grid.yaml --data scan.h5")
    assert cli.json("invert grid.yaml --data scan.h5 -o image.h5")["caveats"] == []


def test_the_python_example_in_the_docs(cli):
    code, *_ = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    exec(code, {})
    assert api.read_result("result.h5").status == "converged"


@pytest.mark.slow
def test_the_paper_script_on_tiny_problems(tmp_path):
    environment = os.environ | {"DCTMC": shlex.join(COMMAND), "JOBS": "1"}
    command = ["bash", ROOT / "runs/reproduce_paper.sh", "--quick", "--tiny", "-o", tmp_path, "all"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"figure{n:02}.png" for n in range(1, 16)
    ]
