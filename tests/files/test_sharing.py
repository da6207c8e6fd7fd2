"""An output that other processes and programs hold, lock or have open."""

import errno
import os
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.files import output

fcntl = pytest.importorskip("fcntl")

RESULT = ROOT / "tests" / "samples" / "format1" / "result.h5"
OWNER = """
import fcntl, pathlib, sys
from dctmc_cli.files.output import claimed

def unsupported(*arguments):
    raise OSError(int(sys.argv[2]), "no locks")

if int(sys.argv[2]):
    fcntl.flock = unsupported
with claimed(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def started(script, *arguments):
    """A process that has printed its first line, and waits for one."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    process = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def without_flock(monkeypatch, number):
    def unsupported(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", unsupported)


@pytest.mark.parametrize("number", [0, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_killed_owner_frees_its_lock_and_nothing_is_left(tmp_path, monkeypatch, number):
    if number:
        without_flock(monkeypatch, number)
    path, obstacle = tmp_path / "f", ".f.owner" if number else ".f.lock"
    with started(OWNER, path, number) as owner:
        with pytest.raises(output.OutputBusyError, match=f"delete .*{obstacle}"):
            output.claimed(path).__enter__()
        owner.kill()
    with output.claimed(path):
        assert obstacle in os.listdir(tmp_path)
    assert not os.listdir(tmp_path)


def test_an_owner_that_died_before_it_wrote_its_name_is_outwaited(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.ENOLCK)
    (owner := tmp_path / ".f.owner").touch()
    with pytest.raises(output.OutputBusyError):
        output.claimed(tmp_path / "f").__enter__()
    os.utime(owner, (0, 0))
    with output.claimed(tmp_path / "f"):
        # One that has a name holds the lock for however long it runs.
        os.utime(owner, (0, 0))
        with pytest.raises(output.OutputBusyError):
            output.claimed(tmp_path / "f").__enter__()
    assert not os.listdir(tmp_path)


def test_another_outputs_partial_file_is_left_to_its_writer(tmp_path):
    ours, theirs = (tmp_path / f".{n}.0a@{socket.gethostname()}-1.partial" for n in ("f", "f.png"))
    for path in (ours, theirs, tmp_path / ".f.lock"):
        path.touch()
    with output.claimed(tmp_path / "f"):
        assert theirs.exists() and not ours.exists()


@pytest.fixture
def stored(tmp_path):
    api.write_result(path := tmp_path / "r.h5", RESULT)
    return path


def test_a_result_is_read_and_replaced_while_xarray_has_it_open(stored):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(stored, engine="h5netcdf", group="reconstruction") as theirs:
        result = api.read_result(stored)
        api.write_result(stored, replace(result, reason="new"), force=True)
        assert api.read_result(stored).reason == "new"
        assert (theirs["chi"].values == result.chi).all()


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_a_result_is_read_however_this_process_has_it_open(stored, mode, locking):
    with h5py.File(stored, mode, locking=locking) as file:
        assert (api.read_result(stored).chi == file["reconstruction/chi"][()]).all()


def test_a_result_that_another_process_has_open_is_not_called_corrupt(stored):
    script = "import h5py, sys; file = h5py.File(*sys.argv[1:]); print(flush=True); input()"
    with started(script, stored, "r") as reader:
        assert api.read_result(stored).status == "converged"
        reader.communicate(b"\n")
    with started(script, stored, "r+") as writer:
        assert api.read_result(stored).status == "converged"
        writer.communicate(b"\n")
    assert api.read_result(stored).status == "converged"


def test_a_result_is_kept_where_an_open_file_cannot_be_replaced(stored, monkeypatch):
    rename, before = os.replace, stored.read_bytes()

    def as_on_windows(source, target):
        if Path(target).name == stored.name:
            raise PermissionError(errno.EACCES, "Access is denied")
        rename(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(api.DctmcError, match=r"has it open.* is in r\.h5\.unsaved"):
        api.write_result(stored, replace(api.read_result(stored), reason="new"), force=True)
    assert stored.read_bytes() == before
    assert api.read_result(f"{stored}.unsaved").reason == "new"
    assert sorted(os.listdir(stored.parent)) == ["r.h5", "r.h5.unsaved"]
