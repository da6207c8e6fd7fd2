"""The output of k-Wave and of gprMax, laid out as those programs write it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.special import hankel1
from test_formats import SHOTS, XY, same  # noqa: F401

from dctmc_cli import api
from dctmc_cli.errors import InputError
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


INDEX = np.sort((np.rint(1e3 * XY) + ORIGINS["first"]) @ [1, 160] + 1)
PULSE = np.hanning(30) * np.sin(0.5 * np.arange(30))


def kwave_shot(source, pattern=1.0, **flags):
    """Shot 7, whose input file has those variables in the place of its one cell of pressure."""
    write_kwave(".", 7, ORIGINS["first"], with_input=True)
    with h5py.File("kwave_input.h5", "r+") as file:
        own = file.pop("p_source_index")[0]
        file.update(source(own))
    with h5py.File("kwave_output.h5", "r+") as file:
        file["p"][...] = file["p"][...] * pattern
    return read_kwave([Path("kwave_output.h5")], ImportOptions(wave_speed=1500, **flags))[0]


def ring_source(driven):
    return {
        "p_source_index": INDEX,
        "p_source_many": 1,
        "p_source_input": np.outer(PULSE, driven)[None],
    }


def initial_pressure(own):
    pressure = np.zeros(150 * 160)
    pressure[int(own) - 2 : int(own) + 1] = 0.5, 1, 0.5
    return {"p0_source_input": pressure.reshape(1, 150, 160)}


def breathing(own):
    """The four faces of a cell move outwards. Each cell holds the face on its far side."""
    signals = {"ux": [1, -1, 0], "uy": [1, 0, -1]}
    inputs = {f"{n}_source_input": np.outer(PULSE, signs)[None] for n, signs in signals.items()}
    return inputs | {"u_source_index": [own, own - 1, own - 160], "u_source_many": 1}


def force(own):
    return {"u_source_index": [own], "ux_source_input": PULSE[None, :, None]}


@pytest.mark.parametrize(
    "source", [lambda own: ring_source(own == INDEX), initial_pressure, breathing]
)
def test_kwaves_source_is_where_it_is_driven(cli, source):
    assert kwave_shot(source).sources[0] == pytest.approx(XY[7] - [0.08, 0.075])


def test_a_source_of_kwaves_that_is_no_point_is_refused(cli):
    for driven in (np.ones(12), np.arange(12) % 6 == 0):
        with pytest.raises(InputError, match="is not a point"):
            kwave_shot(lambda own, driven=driven: ring_source(driven))
    offsets = XY[np.argsort(XY @ [1, 160])] - XY[7]
    cosines = np.cos(np.arctan2(offsets[:, 1], offsets[:, 0]))
    with pytest.raises(InputError, match="makes it a dipole"):
        kwave_shot(force, cosines)
    echoes = kwave_shot(force, cosines, echoes=True)
    assert echoes.sources[0] == pytest.approx(XY[7] - [0.0795, 0.075])


@pytest.mark.parametrize(
    ("stated", "flags", "words"),
    [
        ({"axisymmetric_flag": 1}, "", "is axisymmetric"),
        ({"ux": np.ones((1, 9, 12))}, "--traces ux", "is a velocity"),
    ],
)
def test_other_runs_of_kwave_are_refused_by_name(cli, stated, flags, words):
    write_kwave(".", 7, ORIGINS["first"], with_input=True)
    with h5py.File("kwave_output.h5", "r+") as file:
        file.update(stated)
    assert words in cli(f"import kwave_output.h5 {flags} --wave-speed 1500 -o d.h5", code=2).stderr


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


CELL, STEP, SAMPLES = 0.004, 2e-11, 400
ANGLES = np.arange(8) * np.pi / 4
CIRCLE = CELL * np.rint(50 + 30 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))


def write_gprmax_4(path, cells, kind, axis, source, receivers, traces):
    """With a second antenna, which only listens. `traces` has each component's."""
    with h5py.File(path, "w") as file:
        file.attrs.update(gprMax="4.0.1", dt=STEP, nx_ny_nz=cells, dx_dy_dz=[CELL] * 3)
        for name, place, size in (("srcs/src1", receivers[0], 0), ("srcs/src2", source, 1)):
            file[f"{name}/excitation/samples"] = size * PULSE
            file[name].attrs.update(Type=kind, Polarisation=axis, Position=place)
        for number, place in enumerate(receivers):
            group = file.create_group(f"rxs/rx{number + 1}")
            group.attrs["Position"] = place
            group.update({name: own[number] for name, own in traces.items()})


def write_te(path, source, across=2, kind="MagneticDipole", axis=None):
    """A line's wave in H across the plane, and others in E within it."""
    hertz = np.fft.rfftfreq(SAMPLES, STEP)[1:]
    pulse = np.exp(-(((hertz - 2e9) / 7e8) ** 2) + 2j * np.pi * hertz * 1.5e-9)
    waves = hankel1(0, np.outer(np.linalg.norm(CIRCLE - source, axis=1), 2 * np.pi * hertz / 3e8))
    field = np.fft.irfft(np.pad(pulse * waves, [(0, 0), (1, 0)]).conj())
    traces = {f"E{own}": 377 * field[::-1] * (own != "xyz"[across]) for own in "xyz"}
    traces[f"H{'xyz'[across]}"] = field
    ends = np.insert(source, across, CELL), np.insert(CIRCLE, across, CELL, axis=1)
    cells = np.insert([100, 100], across, 2)
    write_gprmax_4(path, cells, kind, axis or "xyz"[across], *ends, traces)


@pytest.mark.parametrize("across", [0, 2])
def test_gprmaxs_te_model_is_its_magnetic_field(cli, across):
    sources = np.array([[0.1, 0.14], [0.28, 0.16], [0.22, 0.3], [0.12, 0.26]])
    for number, source in enumerate(sources):
        write_te(f"s{number}.h5", source, across)
    cli("import s0.h5 s1.h5 s2.h5 s3.h5 --wave-speed 3e8 --at 2e9 -o d.h5")
    data = api.read_data("d.h5")
    survey = data.measurements.survey
    assert data.polarization == "te"
    # H lies in the middle of a cell, whose corner the file states.
    np.testing.assert_allclose(survey.sources, sources + CELL / 2)
    np.testing.assert_allclose(survey.detectors, CIRCLE + CELL / 2)
    direct = survey.direct(data.measurements.wavenumbers[0])
    gains = 1 + data.scattered[0] / direct
    np.testing.assert_allclose(gains, gains.mean(), rtol=0.01)


@pytest.mark.parametrize(
    ("how", "flags", "words"),
    [
        ({"kind": "HertzianDipole", "axis": "x"}, "", "electric dipole in the plane of a 2D TE"),
        ({}, "--traces Ey", "the wave is in Hz"),
        ({}, "--polarization tm", "the file says te"),
        ({}, "--echoes", "is a TE wave"),
    ],
)
def test_what_is_not_modelled_of_a_te_model_is_refused(cli, how, flags, words):
    write_te("s.h5", np.array([0.1, 0.14]), **how)
    assert words in cli(f"import s.h5 {flags} --wave-speed 3e8 -o d.h5", code=2).stderr


def test_gprmaxs_dipoles_in_3d_keep_their_orientations(cli):
    places = np.random.default_rng(0).uniform(0.1, 0.2, (7, 3))
    traces = {f"E{axis}": SHOTS[n, 4:9] for n, axis in enumerate("xyz")}
    for number, axis in enumerate("xy"):
        ends = places[number], places[2:]
        write_gprmax_4(f"s{number}.h5", [60] * 3, "HertzianDipole", axis, *ends, traces)
    np.save("up.npy", [0, 0, 1])
    line = "import s0.h5 s1.h5 --wave-speed 3e8 --at 4e9 -o d.h5"
    assert "as in --traces Ez" in cli(line, code=2).stderr
    assert "other orientations" in cli(f"{line} --traces Ez --orientations up.npy", code=2).stderr
    cli(f"{line} --traces Ez")
    survey = api.read_data("d.h5").measurements.survey
    assert survey.orientations[0].tolist() == [[1, 0, 0], [0, 1, 0]]
    assert survey.orientations[1].tolist() == [[0, 0, 1]] * 5
    np.testing.assert_allclose(survey.sources, places[:2] + np.eye(3)[:2] * CELL / 2)
    write_gprmax_4("m.h5", [60] * 3, "MagneticDipole", "z", places[0], places[2:], traces)
    assert "magnetic dipole" in cli("import m.h5 --wave-speed 3e8 -o m.out", code=2).stderr
