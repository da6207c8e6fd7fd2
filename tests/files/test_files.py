"""Stored files: old samples, damage, faults of the disk, and the limits on what is read."""

import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import ROOT, capped

from dctmc_cli import api
from dctmc_cli.config.fields import without_new_defaults
from dctmc_cli.config.solver import SolverSection
from dctmc_cli.files import output
from dctmc_cli.files.hdf5 import FORMAT_VERSION

SAMPLES = ROOT / "tests" / "samples"


@pytest.mark.parametrize(("version", "shape"), [(1, (2, 10, 8)), (2, (1, 12, 10))])
def test_every_format_version_opens_whole(cli, version, shape):
    assert len(list(SAMPLES.iterdir())) == FORMAT_VERSION
    folder = SAMPLES / f"format{version}"
    shutil.copytree(folder, "old")
    data, result = api.read_data("old/data.h5"), api.read_result("old/result.h5")
    assert data.measurements.scattered.shape == shape and data.length_unit == "mm"
    assert data.digest() == result.data.digest()
    assert result.status == "converged" and result.eta_chi < 0.05 * version
    assert api.load_config(result.config).grid.shape == [5, 4]
    cli("plot data old/result.h5 -o f.png")
    run = cli("invert old/config.yaml --data old/data.h5 -o old/unfinished.h5 --resume")
    assert "resuming after iteration" in run.stderr
    assert api.read_result("old/unfinished.h5").eta_chi < 0.05 * version


def test_the_third_format_keeps_materials_and_orientations(cli):
    shutil.copytree(SAMPLES / "format3", "old")
    data, result = api.read_data("old/data.h5"), api.read_result("old/result.h5")
    assert data.digest() == result.data.digest() and data.hertz == pytest.approx([1e9, 2e9])
    assert data.measurements.survey.orientations[1].shape == (12, 3)
    assert np.allclose(result.at(2e9).chi, result.chi) and result.maps.shape == (4, 4, 3, 3)
    with pytest.raises(api.InputError, match="write the whole result"):
        api.write_result("low.h5", result.at(1e9))
    run = cli("invert old/config.yaml --data old/data.h5 -o old/unfinished.h5 --resume")
    assert "resuming after iteration" in run.stderr
    assert api.read_result("old/unfinished.h5").eta_chi < 1.2 * result.eta_chi


def test_the_fourth_format_keeps_tissue_and_errors():
    data = api.read_data(SAMPLES / "format4" / "data.h5")
    result = api.read_result(SAMPLES / "format4" / "result.h5")
    assert data.digest() == result.data.digest() and data.hertz == pytest.approx([2e8])
    assert data.measurements.errors.shape == (1, 20, 16)
    assert result.to_xarray()["absorption_per_mm"].max() == pytest.approx(0.02, rel=0.05)


def test_an_old_checkpoint_of_echoes_resumes_to_the_image_of_a_fresh_run(cli):
    shutil.copy(SAMPLES / "format3" / "echoes.h5.checkpoint", ".")
    stopped = api.read_result("echoes.h5.checkpoint")
    config = {"grid": stopped.config["grid"]}
    resumed = api.invert_to_file(config, stopped.data, "echoes.h5", {"resume": True})
    fresh = api.invert(config, stopped.data)
    assert stopped.chi.any() and len(resumed.history["stage"]) > len(fresh.history["stage"])
    np.testing.assert_allclose(resumed.chi, fresh.chi, atol=1e-6)


def test_a_sweep_of_the_first_release_resumes_and_redoes_nothing(cli):
    shutil.copytree(SAMPLES / "format1" / "sweep", ".", dirs_exist_ok=True)
    finished = {path: path.read_bytes() for path in Path("study").glob("**/*.h5")}
    stopped = {
        path.with_suffix(""): api.read_result(path) for path in Path("study").glob("*.checkpoint")
    }
    assert (len(finished), len(stopped)) == (3, 4)
    summary = cli.json("sweep study.yaml -o study")
    assert summary["skipped"] == 2
    # The stored start of the paper's `improved` is all noise, and must not reach its image.
    assert max(run["error"] for run in summary["runs"]) < 0.15
    statuses = {path.name[:23]: api.read_result(path).status for path in stopped}
    assert statuses.pop("solver-variant-improved") == "iteration_limit"
    assert set(statuses.values()) == {"converged"}
    assert set(Path("study").glob("**/*.h5*")) == {*finished, *stopped}
    assert all(path.read_bytes() == content for path, content in finished.items())
    for path, before in stopped.items():
        misfits, earlier = api.read_result(path).history["misfit"], before.history["misfit"]
        assert np.array_equal(misfits[: len(earlier)], earlier)
        # The first step after the break goes on from the image, not from nothing.
        assert misfits[len(earlier) + 1] < 1.5 * earlier[-1]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fast", ""),
        ("gauss-newton", "--set solver.method=gauss-newton"),
        ("standard", "--set solver.variant=standard --set solver.iterations=12"),
        ("density", "--set solver.unknowns=[chi,density]"),
    ],
)
def test_a_checkpoint_of_the_second_release_resumes(cli, name, settings):
    shutil.copytree(SAMPLES / "format1" / "state2", ".", dirs_exist_ok=True)
    earlier = api.read_result(f"{name}.h5").history["misfit"]
    cli(f"invert config.yaml --data data.h5 -o {name}.h5 --resume {settings}")
    misfits = api.read_result(f"{name}.h5").history["misfit"]
    assert np.array_equal(misfits[: len(earlier)], earlier)
    assert misfits[len(earlier)] < 1.5 * earlier[-1] and misfits[-1] < earlier[-1]


def test_a_new_key_at_its_default_is_left_out_of_the_fingerprint():
    class Later(SolverSection):
        novelty: str = "off"

    def dumped(**keys):
        section = Later(**keys)
        return without_new_defaults(section, section.model_dump(exclude_none=True))

    first = {"method": "dctmc", "variant": "fast", "constraint": "transparent", "path": "auto"}
    assert dumped() == dumped(novelty="off") == first
    assert dumped(novelty="on") == first | {"novelty": "on"}


def test_xarray_sees_axes_and_units(cli):
    xarray = pytest.importorskip("xarray")
    cli.solve("disc.yaml --set grid.unit=mm")
    with xarray.open_datatree("out/result.h5", engine="h5netcdf") as tree:
        chi = tree["reconstruction"]["chi"]
        assert chi.dims == ("x", "y") and chi.x.attrs["units"] == "mm"
        assert tree["history"]["misfit"].dims == ("iteration",)
        assert tree["data"]["scattered"].dims == ("wavenumbers", "detector", "source")


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["data/scattered"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 3] ^= 1
    path.write_bytes(content)


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


def replace_field(make):
    def change(file):
        values = file["data/scattered"][()]
        del file["data/scattered"]
        make(file, "data/scattered", values)

    return edit(change)


def link_outside(file, name, values):
    with h5py.File("other.h5", "w") as other:
        other["field"] = values
    file[name] = h5py.ExternalLink("other.h5", "field")


@pytest.mark.parametrize(
    "damage, words",
    [
        (flip_a_bit, "corrupt"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "truncated"),
        (lambda path: path.write_text("text"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not a dctmc file"),
        (Path.unlink, "cannot be read"),
        (edit(lambda file: file.attrs.modify("format_version", 99)), "upgrade dctmc"),
        (
            replace_field(lambda file, name, v: file.create_dataset(name, data=v.T)),
            "reorder its axes",
        ),
        (
            replace_field(lambda file, name, v: file.create_dataset(name, data=v + np.inf)),
            "infinite",
        ),
        (
            replace_field(lambda file, name, v: file.create_dataset(name, data=0 * v)),
            "nothing to invert",
        ),
        (
            replace_field(
                lambda file, name, v: file.create_dataset(
                    name, (1, 10**6, 10**6), complex, chunks=True
                )
            ),
            "over the limit",
        ),
        (replace_field(link_outside), "links are not followed"),
        (
            replace_field(
                lambda file, name, v: file.create_dataset(
                    name, v.shape, complex, external="disc.yaml"
                )
            ),
            "another file",
        ),
    ],
)
@pytest.mark.parametrize("own_process", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_damaged_data_file_is_named(cli, damage, words, own_process):
    cli("simulate disc.yaml -o d.h5")
    damage(Path("d.h5"))
    line = "invert disc.yaml --data d.h5 -o r.h5"
    done = capped(line) if own_process else cli(line, code=2)
    assert (done.returncode if own_process else done.exit_code) == 2
    assert "d.h5" in done.stderr and words in done.stderr, done.stderr
    assert not Path("r.h5").exists()


ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)
)
TINY = "target: {kind: tiny}\n"


@pytest.mark.parametrize(
    "command, text, words",
    [
        ("run", "#" * (5 * 2**20), "limit of 4 MB"),
        ("run", "a: " + "[" * 5000 + "]" * 5000, "limit of 32 levels"),
        ("run", ALIASES, "limit of 1,000,000 values"),
        ("run", TINY + "sources: {shape: [100000, 100000]}", "limit of 1,000,000"),
        ("run", TINY + "simulation: {refine: 1000}", "of memory"),
        (
            "sweep",
            TINY + f"sweep: {{noise.seed: {[*range(400)]}, missing.seed: {[*range(400)]}}}",
            "limit of 100,000",
        ),
    ],
    ids=["size", "depth", "aliases", "transducers", "memory", "sweep"],
)
def test_limits_of_a_config(cli, command, text, words):
    Path("c.yaml").write_text(text)
    done = capped(f"{command} c.yaml -o out")
    assert done.returncode == 2 and words in done.stderr, done.stderr


@pytest.mark.slow
def test_limits_of_imported_files(cli):
    import zipfile

    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("sources.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
        )
    with open("huge.csv", "wb") as file:
        file.truncate(2**31)
    rows = "".join(f"{i},0,{i},1,{i + 1},1.0,1.0\n" for i in range(3000))
    Path("sparse.csv").write_text(
        "source_x,source_y,detector_x,detector_y,wavenumber,real,imag\n" + rows
    )
    for name in ("huge.npz", "huge.csv", "sparse.csv"):
        done = capped(f"import {name} -o d.h5")
        assert done.returncode == 2 and "limit of" in done.stderr, done.stderr


def test_a_full_disk_leaves_the_old_file_whole(cli):
    cli("simulate disc.yaml -o d.h5")
    before = Path("d.h5").read_bytes()
    done = capped("simulate tiny.yaml -o d.h5 --force", file_size=50_000)
    assert done.returncode == 1 and "could not be written" in done.stderr
    assert Path("d.h5").read_bytes() == before
    assert sorted(os.listdir()) == ["d.h5", "disc.yaml", "tiny.yaml"]


def test_a_read_only_folder_is_refused_before_computing(cli):
    Path("locked").mkdir(0o555)
    # Permissions do not bind the superuser, but nobody can create a file in /proc.
    folder = "/proc" if os.geteuid() == 0 else "locked"
    done = capped(f"simulate tiny.yaml -o {folder}/d.h5")
    assert done.returncode == 2 and "cannot be written" in done.stderr
    assert "simulating" not in done.stderr


def test_two_processes_never_write_one_output(cli):
    with output.claimed(Path("d.h5")):
        done = capped("simulate tiny.yaml -o d.h5 --force")
    assert done.returncode == 2 and "another process is writing" in done.stderr
    cli("simulate tiny.yaml -o d.h5")


def test_a_file_system_without_locks(cli, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with output.claimed(Path("d.h5")):
        message = cli("simulate disc.yaml -o d.h5", code=2).stderr
        assert "another process" in message and ".d.h5.owner" in message
    cli("simulate disc.yaml -o d.h5")
    assert sorted(os.listdir()) == ["d.h5", "disc.yaml", "tiny.yaml"]


def test_files_are_read_while_hdf5_has_them_locked(cli):
    fcntl = pytest.importorskip("fcntl")
    cli("simulate disc.yaml -o d.h5")
    with open("d.h5") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert capped("info d.h5").returncode == 0


def test_a_checkpoint_of_the_third_release_resumes_in_its_calibration(cli):
    shutil.copytree(SAMPLES / "format2" / "state3", ".", dirs_exist_ok=True)
    earlier = api.read_result("calibrating.h5").history
    cli("invert config.yaml --data data.h5 -o calibrating.h5 --resume")
    result = api.read_result("calibrating.h5")
    assert earlier["stage"][-1] == "calibration" and "positions" in result.calibration.blocks
    assert np.array_equal(result.history["misfit"][: len(earlier["misfit"])], earlier["misfit"])
    assert result.eta_chi < 0.02


@pytest.mark.slow
def test_xarray_opens_every_kind_of_file_that_is_written(cli):
    xarray = pytest.importorskip("xarray")
    for version in (1, 2, 3, 4):
        line = f"{SAMPLES}/format{version}/config.yaml"
        cli.solve(line, folder=str(version))
    cli("difference 3/result.h5 3/result.h5 -o 3/change.h5")
    shutil.copy(SAMPLES / "format3" / "unfinished.h5.checkpoint", "3/checkpoint.h5")
    for path in Path().glob("*/*.h5"):
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            assert tree["data"]["scattered"].dims == ("wavenumbers", "detector", "source")


def test_an_absurd_focus_is_refused(cli):
    config = SAMPLES / "format2" / "config.yaml"
    run = cli(f"simulate {config} -o d.h5 --set detectors.focus=1e9", code=2)
    assert "detectors.focus" in run.stderr


def test_running_out_of_memory_advises_the_commands_own_flags(cli, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("dctmc_cli.importing.scans.import_file", exhausted)
    assert "--band" in cli("import disc.yaml -o d.h5", code=1).stderr
