"""Any fault of the cache of machine code is a cache miss."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from conftest import ROOT

from dctmc_cli.numerics.compiled import cache, compiled

SINGLE, DOUBLE = np.float32(1.5), np.float64(0.1)


def twice(x):
    return x + x


def hits(*values):
    """How many of the calls are served from disk, in what stands for a new process."""
    function = compiled(twice)
    assert [function(value) for value in values] == [2 * value for value in values]
    return sum(function.stats.cache_hits.values())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return Path(compiled(twice).stats.cache_path)


def garble(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)


def swap(first, second):
    content = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(content)


def test_damaged_entries_are_compiled_again_and_replaced(folder):
    assert hits(SINGLE, DOUBLE) == 0
    first, second = folder.iterdir()
    for damage, whole in (
        (lambda: garble(first), 1),
        (lambda: os.truncate(first, first.stat().st_size // 2), 1),
        (lambda: os.truncate(second, 0), 1),
        (lambda: swap(first, second), 0),
    ):
        damage()
        assert hits(SINGLE, DOUBLE) == whole
        assert hits(SINGLE, DOUBLE) == 2
    assert set(folder.iterdir()) == {first, second}


def test_a_change_to_the_shared_loops_replaces_the_entry(folder, monkeypatch):
    assert [hits(SINGLE), hits(SINGLE)] == [0, 1]
    monkeypatch.setattr(cache, "_SHARED_SOURCES", "edited")
    assert [hits(SINGLE), hits(SINGLE), len(os.listdir(folder))] == [0, 1, 1]


def test_a_full_disk_costs_only_the_cache(folder, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert hits(SINGLE) == 0 and not os.listdir(folder)


def test_an_entry_or_a_folder_that_cannot_be_used_is_a_miss(folder):
    hits(SINGLE)
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    assert hits(SINGLE) == 0 and list(folder.iterdir()) == [entry]
    function = compiled(twice)
    shutil.rmtree(folder)
    folder.touch()
    assert function(SINGLE) == 3


def test_a_first_run_that_another_precision_overtakes_keeps_its_entry(folder, monkeypatch):
    publish = os.replace

    def overtaken(*names):
        monkeypatch.setattr(os, "replace", publish)
        hits(DOUBLE)
        publish(*names)

    monkeypatch.setattr(os, "replace", overtaken)
    hits(SINGLE)
    assert hits(SINGLE, DOUBLE) == 2


@pytest.mark.parametrize("part", ["module", "_impl_class", "_index_key", "_save_overload"])
def test_a_numba_whose_private_parts_have_moved_only_loses_the_cache(folder, monkeypatch, part):
    if part == "module":
        monkeypatch.delattr("numba.core.caching.FunctionCache")
        monkeypatch.delitem(sys.modules, cache.__name__)
    else:
        monkeypatch.setattr(cache.FunctionCache, part, None)
    assert [hits(SINGLE), hits(SINGLE)] == [0, 0]


TRANSFORM = """
import sys
import numpy as np
from dctmc_cli.numerics.compiled import fourier

for dtype in sys.argv[1:]:
    values = np.arange(48.0).reshape(6, 8).astype(dtype)
    spectrum, on = np.empty((8, 6), dtype), fourier.plane((6, 8), dtype)
    fourier.transform_plane(values, spectrum, on, fourier.FORWARD, False)
    assert np.allclose(spectrum.T, np.fft.fft2(values), atol=1e-3)
print(sum(fourier.transform_plane.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_real_processes_share_the_cache_and_survive_its_damage(tmp_path):
    def start(*precisions):
        return subprocess.Popen(
            [sys.executable, "-c", TRANSFORM, *precisions],
            cwd=ROOT,
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            stdout=subprocess.PIPE,
        )

    def served(process):
        output = process.communicate()[0]
        assert process.returncode == 0
        return int(output)

    both = ("complex64", "complex128")
    assert [served(process) for process in [start(own) for own in both]] == [0, 0]
    assert served(start(*both)) == 2
    for path in tmp_path.rglob("*.nbc"):
        garble(path)
    assert [served(start(*both)), served(start(*both))] == [0, 2]
