"""Each reader, on files that are written here from known numbers."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.io import savemat
from scipy.spatial.distance import cdist
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file

HEADER = "source_x,source_y,detector_x,detector_y,wavenumber,real,imag"


@st.composite
def experiments(draw):
    frequencies, detectors, sources = (draw(st.integers(1, 4)) for _ in range(3))
    ndim, random = draw(st.sampled_from([2, 3])), np.random.default_rng(draw(st.integers(0, 999)))
    field = random.standard_normal((frequencies, detectors, 2 * sources)).view(complex)
    field *= 10.0 ** draw(st.integers(-12, 12))
    if field.size > 1 and draw(st.booleans()):
        field.flat[draw(st.integers(0, field.size - 1))] = complex(np.nan, np.nan)
    return {
        "scattered": field,
        "wavenumbers": 1 + random.random(frequencies),
        "sources": random.standard_normal((sources, ndim)),
        "detectors": random.standard_normal((detectors, ndim)),
    }


def assert_same(data, arrays):
    measurements, survey = data.measurements, data.measurements.survey
    read = (measurements.scattered, measurements.wavenumbers, survey.sources, survey.detectors)
    for mine, name in zip(read, ("scattered", "wavenumbers", "sources", "detectors"), strict=True):
        np.testing.assert_allclose(mine, arrays[name], rtol=1e-12)


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values)
            if values.ndim == 3 and values.shape[2] == 1:
                values = values[:, :, 0]
            pairs = [("real", float), ("imag", float)]
            file[name] = np.ascontiguousarray(values.T).view(
                pairs if np.iscomplexobj(values) else float
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_npz(path, arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


SAVERS = [save_npz, lambda path, arrays: savemat(path, arrays, appendmat=False), save_mat73]


@pytest.mark.parametrize("save", SAVERS, ids=["npz", "mat5", "mat73"])
@given(arrays=experiments(), squeeze=st.booleans(), cut=st.floats(0.3, 0.9))
def test_array_files_round_trip_and_truncation_is_named(tmp_path, save, arrays, squeeze, cut):
    path, saved = tmp_path / "no_suffix", dict(arrays)
    if squeeze and len(arrays["wavenumbers"]) == 1:
        saved |= {"scattered": arrays["scattered"][0], "wavenumbers": arrays["wavenumbers"][0]}
    save(path, saved)
    assert_same(import_file(path), arrays)
    path.write_bytes(path.read_bytes()[: int(cut * path.stat().st_size)])
    with pytest.raises(api.InputError, match=r"truncated|has no variable"):
        import_file(path)


@settings(max_examples=80)
@given(
    arrays=experiments(),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Mesures du 3 février, série 2\n", "# x-scan; 20 °C\n\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    quote=st.sampled_from(["{}", '"{}"']),
    order=st.randoms(),
)
def test_csv_files_as_people_save_them(
    tmp_path, arrays, style, encoding, end, title, case, quote, order
):
    axes = "xyz"[: arrays["sources"].shape[1]]
    rows = [
        [case(f"{side}_{axis}") for side in ("source", "detector") for axis in axes]
        + [case(n) for n in ("wavenumber", "real", "imag")]
    ]
    for (f, d, s), value in np.ndenumerate(arrays["scattered"]):
        numbers = [
            *arrays["sources"][s],
            *arrays["detectors"][d],
            arrays["wavenumbers"][f],
            value.real,
            value.imag,
        ]
        rows.append([repr(float(number)).replace(".", style[1]) for number in numbers])
    columns = order.sample(range(len(rows[0])), len(rows[0]))
    text = title + "".join(
        style[0].join(quote.format(row[c]) for c in columns) + "\n" for row in rows
    )
    (tmp_path / "scan.csv").write_bytes(text.replace("\n", end).encode(encoding))
    assert_same(import_file(tmp_path / "scan.csv"), arrays)


@pytest.mark.parametrize(
    "rows, words",
    [
        ("0,0,1,1,2,3,4\n0,0,1,2,2,3\n", ["line 3", "truncated"]),
        ("0,0,1,1,2,inf,4\n", ["line 2", "infinite"]),
        ("0,0,1,1,2,3,4\n\n0,0,1,1,2,3,5\n", ["line 4", "duplicate of line 2"]),
        ("0,0,1,1,2,3,5,4,5\n", ["line 2", "decimal commas"]),
        ("0,0,1,1,2,three,4\n", ["line 2", "'three'"]),
        ("# a comment\n#DIV/0!,0,1,1,2,3,4\n", ["line 3", "'#DIV/0!'"]),
        ("0,,1,1,2,3,4\n", ["line 2", "source_y is missing"]),
        ("0,0,1,1,2,3,\n", ["line 2", "only one part"]),
        ("0,0,1,1,-2,3,4\n", ["line 2", "positive"]),
        ('0,0,1,1,2,"1,234",4\n', ["line 2", "--decimal comma"]),
        ('0,0,1,1,2,"1,25",4\n0,0,1,2,2,1.5,4\n', ["line 3", "decimal mark"]),
        ("".join(f"0,0,1,{i},2,3,1.234e-05\n" for i in range(5))[:-2], ["line 6", "truncated"]),
        ("", ["no rows"]),
    ],
)
def test_a_doubtful_csv_file_gets_its_cause_and_line(cli, rows, words):
    Path("scan.csv").write_text(f"{HEADER}\n{rows}")
    message = cli("import scan.csv -o d.h5", code=2).stderr
    assert all(word in message for word in ["scan.csv", *words]), message
    assert not Path("d.h5").exists()


def test_csv_units_in_the_header(cli):
    Path("scan.csv").write_text(
        "Tx X (mm);Tx Y (mm);Rx X (mm);Rx Y (mm);Freq [kHz];Re;Im;Note\n0;50;0;-50;300;1,5;0;ok\n"
    )
    assert "--wave-speed" in cli("import scan.csv -o d.h5", code=2).stderr
    assert "Note" in cli("import scan.csv -o d.h5 --wave-speed 1500").stderr
    data = api.read_data("d.h5")
    assert data.measurements.wavenumbers == pytest.approx([2 * np.pi * 200])
    assert data.measurements.survey.sources.tolist() == [[0, 0.05]] and data.length_unit == "m"


def line_source(k, sources, detectors):
    return 1j * np.pi * k**2 * special.hankel1(0, k * cdist(detectors, sources))


def fresnel_file(year, views, frequencies, gain):
    """The rows of a file for a cylinder, and its Φ. The antenna is not isotropic."""
    receivers, radii = (72, (0.72, 0.76)) if year == 2001 else (360, (1.67, 1.67))
    sources, detectors = ring(views, radii[0]), ring(receivers, radii[1]) * (1 + 1e-14)
    expected = np.full((len(frequencies), receivers, views), complex(np.nan, np.nan))
    rows = []
    for f, gigahertz in enumerate(frequencies):
        k = 2e9 * np.pi * gigahertz / 299_792_458
        scattered = cylinder_field(k, 0.015, 0.16, np.array([0, 0.03]), sources, detectors)
        direct = line_source(k, sources, detectors)
        for s, step in np.ndindex(views, receivers * 2 // 3 + 1):
            d = (s * receivers // views + receivers // 6 + step) % receivers
            incident = direct[d, s] * np.cos((step - receivers // 3) / receivers * 4)
            expected[f, d, s] = scattered[d, s]
            pair = np.conj([incident + scattered[d, s], incident]) * gain / k**2
            rows.append(
                (
                    s,
                    step,
                    f"{s + 1:3} {d + 1:4} {gigahertz:4}  "
                    + "  ".join(f"{v:.9E}" for v in pair.view(float)),
                )
            )
    return [row for *_, row in sorted(rows)], expected


@settings(max_examples=4)
@given(
    rig=st.sampled_from([(2001, 36), (2005, 8), (2005, 18)]),
    frequencies=st.lists(st.integers(1, 9), min_size=1, max_size=2, unique=True).map(sorted),
    gain=st.complex_numbers(min_magnitude=0.1, max_magnitude=10),
    header=st.sampled_from(
        ["", "# Polarisation: TM\n" * 10, "Institut Fresnel, 2001\n\n36 views\n"]
    ),
    end=st.sampled_from(["\n", "\r\n"]),
    cut=st.floats(0.2, 0.999),
)
def test_fresnel_files_are_calibrated_and_any_cut_is_named(
    tmp_path, rig, frequencies, gain, header, end, cut
):
    rows, expected = fresnel_file(*rig, frequencies, gain)
    path, content = (
        tmp_path / "target.exp",
        (header + "\n".join(rows) + "\n").replace("\n", end).encode(),
    )
    path.write_bytes(content)
    np.testing.assert_allclose(import_file(path).measurements.scattered, expected, rtol=1e-5)
    whole_views = "\n".join(rows[: len(rows) // rig[1] * 5]).encode() + b"\n"
    for part in (content[: int(cut * len(content))], whole_views):
        path.write_bytes(part)
        with pytest.raises(api.InputError, match="truncated"):
            import_file(path)


@pytest.mark.parametrize(
    "name, header",
    [("FoamDielExtTE.exp", ""), ("rectTE_8f.exp", ""), ("a.exp", "# Polarization : TE\n")],
)
def test_te_is_told_from_the_name_or_the_header(cli, name, header):
    Path(name).write_text(header + "\n".join(fresnel_file(2005, 8, [2], 1)[0]))
    assert cli.json(f"import {name} -o d.h5")["polarization"] == "te"
    assert cli.json("import d.h5 -o again.h5")["polarization"] == "te"
    assert "says te" in cli(f"import {name} -o e.h5 --polarization tm", code=2).stderr


class TestConventions:
    k, sources, detectors = 90.0, ring(6, 0.3), ring(20, 0.35)
    scattered = cylinder_field(k, 0.02, 0.1, np.array([0.01, 0]), sources, detectors)
    incident = line_source(k, sources, detectors)

    def check(self, cli, flags, metres=1.0, **fields):
        geometry = {"sources": self.sources / metres, "detectors": self.detectors / metres}
        np.savez("scan.npz", wavenumbers=self.k * metres, **geometry, **fields)
        run = cli(f"import scan.npz -o d.h5 --force {flags}")
        np.testing.assert_allclose(
            api.read_data("d.h5").measurements.scattered[0], self.scattered, rtol=1e-9
        )
        return run.stderr

    def test_names_axes_and_time(self, cli):
        self.check(
            cli, "--scattered Es --axes sd --time-convention plus", Es=self.scattered.T.conj()
        )
        assert "--axes" in cli("import scan.npz -o e.h5 --scattered Es", code=2).stderr
        assert "--scattered" in cli("import scan.npz -o e.h5", code=2).stderr

    def test_total_field(self, cli):
        assert (
            self.check(cli, "", total=self.scattered + self.incident, incident=self.incident) == ""
        )
        assert "modelled one" in self.check(cli, "", total=self.scattered + self.incident)

    def test_greens_function_and_units(self, cli):
        standard = self.scattered / (4 * np.pi * self.k**2)
        self.check(cli, "--green standard --length-unit mm", 1e-3, scattered=standard)
        self.check(cli, "--green unit", scattered=standard / 0.25j)
        self.check(cli, "--length-unit cm", 1e-2, scattered=self.scattered * 1e-4)

    def test_calibration(self, cli):
        gains = np.arange(1, 7) * np.exp(1j * np.arange(6))
        self.check(
            cli,
            "--calibrate source",
            scattered=self.scattered * gains,
            incident=self.incident * gains,
        )
        assert (
            "--calibrate source"
            in cli("import scan.npz -o e.h5 --calibrate frequency", code=2).stderr
        )
        assert "--calibrate" in cli("import scan.npz -o e.h5").stderr

    def test_a_conjugated_incident_field_is_noticed(self, cli):
        self.check(
            cli,
            "--time-convention plus",
            scattered=self.scattered.conj(),
            incident=self.incident.conj(),
        )
        assert "time convention looks wrong" in cli("import scan.npz -o e.h5").stderr


def test_a_3d_field_of_the_standard_greens_function_in_millimetres(tmp_path):
    direct = np.exp(0.2j * 50) / (4 * np.pi * 50)
    np.savez(
        tmp_path / "s.npz",
        scattered=[[direct]],
        wavenumbers=0.2,
        sources=[[0, 0, 0]],
        detectors=[[0, 0, 50]],
    )
    data = import_file(tmp_path / "s.npz", ImportOptions(length_unit="mm", green="standard"))
    assert data.measurements.scattered.item() == pytest.approx(200**2 * np.exp(200j * 0.05) / 0.05)


def test_objects_in_an_npz_file_are_not_unpickled(cli):
    np.savez("scan.npz", sources=np.array([{}], object))
    assert "not loaded" in cli("import scan.npz -o d.h5", code=2).stderr
