"""The flags of `import` as keywords, and records that are too short for their distances."""

from pathlib import Path

import numpy as np
import pytest
from test_formats import SHOTS, XY

from dctmc_cli import api
from dctmc_cli.cli.importing import import_
from dctmc_cli.importing.formats.flags import OPTIONS
from dctmc_cli.importing.formats.keywords import import_options
from dctmc_cli.importing.raw import ImportOptions

FIELD = np.random.default_rng(0).normal(size=(1, 3, 3, 2)) @ [1, 1j]


def arrays(**flags):
    return api.from_arrays(XY[:3], XY[3:6], scattered=FIELD, frequencies=1e9, **flags)


def traces(shots=SHOTS, detectors=XY, **flags):
    return api.from_traces(shots, XY, detectors, 1e6, wave_speed=1500, at=8e4, **flags)


def test_the_permittivity_that_the_message_offers_is_taken():
    with pytest.raises(api.InputError, match="as in") as refusal:
        arrays(permittivity="water")
    data = arrays(permittivity=str(refusal.value).split("as in ")[1].strip("'"))
    omega = 2e9 * np.pi
    expected = 6 + 14 / (1 - 40e-12j * omega) + 0.2j / (omega * 8.8541878e-12)
    assert data.measurements.wavenumbers[0] == pytest.approx(omega / 299792458 * expected**0.5)
    assert arrays(permittivity=data.permittivity).digest() == data.digest()
    assert arrays(permittivity="9+1j").digest() == arrays(permittivity=9 + 1j).digest()


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("band", "50e3:120e3", np.array([50e3, 120e3])),
        ("gate", "20e-6:80e-6", [-20e-6, 80e-6]),
        ("gate", "None", "none"),
        ("at", "1e3,2e3", (1000, 2000)),
        ("rotation_axis", "1,0,0", [1, 0, 0]),
        ("wave_speed", "1480", np.float32(1480)),
        ("time_convention", "Plus", "plus"),
        ("polarization", "TE", "te"),
    ],
)
def test_a_keyword_means_what_its_flag_does(key, text, value):
    flag = next(param for param in import_.params if param.name == key)
    for given in (text, value):
        assert getattr(import_options({key: given}, {}), key) == flag.type.convert(text, flag, None)


def test_no_file_that_a_flag_names_can_be_overwritten():
    for key, option in OPTIONS.items():
        if "FILE" in (option.metavar or ""):
            given = {key: "t.csv"} if hasattr(ImportOptions, key) else {"names": {key: "t.csv"}}
            assert ImportOptions(**given).files() == [Path("t.csv")], key


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"green": "textbook"}, "give one of dctmc, standard, unit"),
        ({"time_convention": "+"}, "give one of minus, plus"),
        ({"band": (2, 1)}, "a low and a high"),
        ({"q": -1}, "a positive number"),
        ({"q": True}, "a positive number"),
        ({"absorption_exponent": np.nan}, "at most 3"),
        ({"gate": "auto"}, "is for time traces"),
        ({"wavelength": 1}, "is for images"),
        ({"axes": "fsd"}, "is for files"),
    ],
)
def test_no_keyword_is_silently_ignored(flags, words):
    with pytest.raises(api.InputError, match=words):
        arrays(wave_speed=3e8, **flags)


def test_receivers_out_of_the_waves_reach_are_refused():
    words = r"cannot arrive within the record: it takes 0\.667 s .* 1,000 m .* ends at 0\.000256 s"
    with pytest.raises(api.InputError, match=words):
        traces(detectors=np.add(XY, [1000, 0]), reference=0.9 * SHOTS)


def test_one_receiver_out_of_reach_is_left_out(caplog):
    detectors = XY.copy()
    detectors[3] *= 1000
    missing = np.isnan(traces(detectors=detectors).scattered[0])
    assert missing[3].all() and missing.sum() == 12 + 11
    assert "left out 12 traces, in which the wave cannot arrive" in caplog.text


def test_a_clock_that_is_off_loses_no_trace_whose_arrival_is_seen(caplog):
    assert np.isfinite(traces(start_time=-1e-3).scattered).sum() == 12 * 11
    assert "it is taken to begin late" in caplog.text
