"""The output of k-Wave and of gprMax, laid out as those programs write it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from test_formats import SHOTS, XY, same  # noqa: F401

from dctmc_cli.importing.formats.gprmax import read_gprmax
from dctmc_cli.importing.formats.kwave import read_kwave
from dctmc_cli.importing.raw import ImportOptions

#: The cell of the origin on a grid of 160 × 150, whose PML is 20 cells thick.
ORIGINS = {"middle": (80, 75), "first": (0, 0), "past the layer": (20, 20)}


def write_kwave(folder, s, origin, late=0, mask=True, with_input=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    index = (np.rint(1e3 * XY) + origin) @ [1, 160] + 1
    grid = {"Nx": 160, "Ny": 150, "Nz": 1, "dx": 1e-3, "dy": 1e-3, "dt": 1e-6}
    grid |= {"Nt": SHOTS.shape[2], "pml_x_size": 20, "pml_y_size": 20}
    with h5py.File(f"{folder}/kwave_output.h5", "w") as file:
        file.attrs["file_type"] = "output"
        file.update(grid, p=SHOTS[s, np.argsort(index), late:].T[None])
        file.update({"sensor_mask_index": np.sort(index)} if mask else {})
    if with_input:
        with h5py.File(f"{folder}/kwave_input.h5", "w") as file:
            file.attrs["file_type"] = "input"
            file.update(grid, sensor_mask_index=np.sort(index), p_source_index=[index[s]])


@pytest.mark.parametrize(
    ("origin", "how", "flags"),
    [
        ("first", {}, ""),
        ("past the layer", {}, ""),
        ("past the layer", {"mask": False, "with_input": True}, ""),
        ("first", {}, "--detectors xy.csv"),
        ("first", {"mask": False}, "--detectors xy.csv"),
    ],
)
def test_kwaves_origin_and_the_order_of_its_sensors_are_found(same, origin, how, flags):  # noqa: F811
    for s in range(12):
        write_kwave(f"shots/{s + 1}", s, ORIGINS[origin], **how)
    same(f"shots --sources xy.csv {flags}")


def test_kwaves_input_file_gives_the_source_and_a_late_recording_its_start(cli):
    write_kwave(".", 7, ORIGINS["first"], late=9, with_input=True)
    (traces,) = read_kwave([Path("kwave_output.h5")], ImportOptions())
    assert traces.sources[0] == pytest.approx(XY[7] - 1e-3 * np.array(ORIGINS["middle"]))
    assert traces.start == pytest.approx(9e-6)
    np.savetxt("far.csv", [[0.01, 0.02]], header="x y")
    line = "import kwave_output.h5 --sources far.csv --wave-speed 1500 -o d.h5"
    assert "where the origin" in cli(line, code=2).stderr


def test_kwaves_cuboids_are_read(cli):
    values = np.random.default_rng(0).random((30, 1, 2, 3))
    with h5py.File("box.h5", "w") as file:
        file.attrs["file_type"] = "output"
        file.update(Nx=20, Ny=20, Nz=1, dx=1.0, dy=1.0, dt=1.0, Nt=30)
        file.update({"p/1": values, "sensor_mask_corners": [[[12, 14, 1, 14, 15, 1]]]})
    np.savetxt("source.csv", [[-5.5, 0]], header="x y")
    (traces,) = read_kwave([Path("box.h5")], ImportOptions({"sources": "source.csv"}))
    assert traces.detectors.tolist() == [[x, y] for y in (3, 4) for x in (1, 2, 3)]
    assert np.array_equal(next(traces.blocks())[1][4], values[:, 0, 1, 1])


def write_gprmax(path, cells, places, fields):
    with h5py.File(path, "w") as file:
        file.attrs.update(gprMax="3.1.7", dt=1e-11, nx_ny_nz=cells)
        file.create_group("srcs/src1").attrs["Position"] = [0.0, 0, 0]
        for number, (place, field) in enumerate(zip(places, fields, strict=True), 1):
            for axis, size in zip("xyz", field, strict=True):
                file[f"rxs/rx{number}/E{axis}"] = size * SHOTS[0, 5]
            file[f"rxs/rx{number}"].attrs["Position"] = place


def test_gprmaxs_component_follows_the_plane_and_the_source(cli):
    write_gprmax("yz.out", [1, 50, 50], [[0, 1, 2], [0, 2, 1]], [[3, 0, 1e-7]] * 2)
    outwards = np.array([[0.6, 0.8, 0], [0, 0.8, 0.6], [0.48, 0.6, 0.64]])
    fields = [0, 1, 0] - outwards[:, 1:2] * outwards
    write_gprmax("3d.out", [50, 50, 50], outwards, fields)
    for name, size in (("yz.out", 3), ("3d.out", fields[0, 1])):
        found = next(read_gprmax(Path(name), ImportOptions()).blocks())[1][0]
        assert np.allclose(found, size * SHOTS[0, 5])
    line = "import yz.out --traces Ez --wave-speed 3e8 -o d.h5"
    assert "the wave is in Ex" in cli(line, code=2).stderr
