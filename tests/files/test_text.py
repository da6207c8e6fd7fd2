"""Bytes to characters: short files in every usual encoding, long ones, pipes and binary data."""

import itertools
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from dctmc_cli.errors import InputError
from dctmc_cli.text import read_text, text_lines

TITLES = "", "°\n", "µm\n", "angle (°)\n", "x (µm),y (µm)\n", "# Größe ±0,5 °C\n", "# угол θ\n"
ROWS = "{:.0f}\n", "{:.1f}°\n", "{:.0f} µm\n", "{0:.3f},{0:.2f}\n", "−{:.1f}\n", "1\xa0{:03.0f},5\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_short_files_keep_every_character(tmp_path, encoding):
    for title, row, count in itertools.product(TITLES, ROWS, (2, 3, 12)):
        text = title + "".join(row.format(17.3 * n) for n in range(1, count + 1))
        data = text.encode(encoding, "replace")
        (tmp_path / "a").write_bytes(data)
        expected = data.decode(encoding).replace("−", "-").replace("\xa0", " ")
        assert read_text(tmp_path / "a", 999) == expected


@pytest.mark.parametrize("data", [b"", b"7", b"80\xb5m", b"\xef\xbb\xbf", b"\xff\xfe7\0"])
def test_the_shortest_files(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    expected = {b"80\xb5m": "80µm", b"": "", b"\xef\xbb\xbf": ""}.get(data, "7")
    assert read_text(tmp_path / "a", 99) == expected


@pytest.mark.parametrize("end", [b"# caf\xe9\n", b"\x1a"])
def test_a_marked_file_to_which_another_program_has_added_keeps_its_first_row(tmp_path, end):
    (tmp_path / "a").write_bytes(b"\xef\xbb\xbf0.1\n0.7\n" + end)
    assert read_text(tmp_path / "a", 99).startswith("0.1\n0.7\n")


def test_a_remark_in_another_code_page_spoils_no_number(tmp_path):
    (tmp_path / "a").write_bytes("# 角度、単位\n1.5\n".encode("shift_jis"))
    assert read_text(tmp_path / "a", 99).endswith("\n1.5\n")
    assert read_text(tmp_path / "a", 99, "shift_jis") == "# 角度、単位\n1.5\n"
    with pytest.raises(InputError, match="--encoding utf-8"):
        read_text(tmp_path / "a", 99, "utf-8")


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs /dev/fd")
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_pipe(encoding):
    reader, writer = os.pipe()
    os.write(writer, "12°\r\n".encode(encoding))
    os.close(writer)
    assert read_text(Path(f"/dev/fd/{reader}"), 99) == "12°\n"
    os.close(reader)


@pytest.mark.parametrize("shift", range(3))
def test_a_long_file_is_judged_by_its_head_wherever_that_ends(tmp_path, shift):
    (tmp_path / "a").write_bytes(b"1" * shift + "−\n".encode() * (2**20 + 9) + b"# \xb0\n")
    assert next(text_lines(tmp_path / "a", 2**30)) == "1" * shift + "-\n"


def test_a_long_file_is_streamed_and_a_late_stray_byte_does_no_harm(tmp_path):
    (tmp_path / "a").write_bytes((b"1.5," * 1023 + b"2.5\n") * 2**13 + b"# 20 \xb0C\n7\n")
    tracemalloc.start()
    assert sum(line == "7\n" for line in text_lines(tmp_path / "a", 2**30)) == 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<i4", "<f4", "<f8"])
def test_binary_data_are_not_a_text_file(tmp_path, dtype):
    for mean, spread in itertools.product((0, 300, 1000, -500, 20000), (3, 100, 3000)):
        np.random.default_rng(0).normal(mean, spread, 2000).astype(dtype).tofile(tmp_path / "a")
        with pytest.raises(InputError, match="is not a text file"):
            read_text(tmp_path / "a", 2**20)
