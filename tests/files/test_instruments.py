"""What real instruments do to the signal: each habit is mended, and each mistake is named."""

import json
from pathlib import Path

import numpy as np
import pytest
from instruments import HABITS, MISTAKES, Ring, save

from dctmc_cli import api

RING = Ring()
QUICK = "no-reference", "clipped"


def invert(cli, scene, habits, code=0):
    warnings = cli(f"import {save(scene, habits)} -o data.h5").stderr
    Path("grid.yaml").write_text(json.dumps(scene.grid))
    cli("invert grid.yaml --data data.h5 -o result.h5", code=code)
    return api.read_result("result.h5"), warnings


@pytest.mark.parametrize(
    "habit", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in HABITS]
)
def test_a_habit_gives_a_clean_image(cli, habit):
    result, warnings = invert(cli, RING, [habit])
    assert RING.error(result) < 0.08 and result.caveats == ()
    assert HABITS[habit] in " ".join(result.summary()["corrections"])
    assert ("warning" in warnings) == bool(HABITS[habit])


@pytest.mark.parametrize("habit", sorted(set(HABITS) - {"points", "faces", "no-reference"}))
def test_a_habit_leaves_the_field_as_it_is(cli, habit):
    fields = []
    for name in ("clean", habit):
        message = cli(f"import {save(RING, [name])} --at 6e4,1e5 -o data.h5 --force").stderr
        fields.append(api.read_data("data.h5").scattered)
    assert np.nanmean(np.abs(fields[1] - fields[0]) ** 2) < 0.05**2 * np.nanmean(
        np.abs(fields[0]) ** 2
    )
    assert HABITS[habit] in message and np.isnan(fields[1]).sum() == 2 * RING.count


@pytest.mark.slow
def test_five_habits_at_once_in_another_ring(cli):
    scene = Ring(23, 3.3, 1.2, 0.955, (-0.2, 0.3))
    result, _ = invert(cli, scene, ["walls", "crosstalk", "reversed", "jitter", "iq-pairs"])
    assert scene.error(result) < 0.1


@pytest.mark.parametrize(
    "mistake",
    [pytest.param(m, marks=[pytest.mark.slow] * ("points" in m)) for m in MISTAKES],
)
def test_the_import_names_a_mistake(cli, mistake):
    message = cli(f"import {save(RING, [mistake])} -o data.h5").stderr
    (fault,) = api.read_data("data.h5").faults
    assert MISTAKES[mistake] in fault.sentence and MISTAKES[mistake] in message


@pytest.mark.slow
@pytest.mark.parametrize("habits", [["shuffled", "no-reference"], ["recessed"], ["normalised"]])
def test_the_result_has_that_cause_and_no_other(cli, habits):
    result, _ = invert(cli, RING, habits, code=3)
    assert result.reason == result.data.faults[0].sentence and MISTAKES[habits[0]] in result.reason


def test_a_gate_of_ones_own_is_drawn_with_the_traces(cli):
    from dctmc_cli.plotting.data import data_figure

    cli(f"import {save(RING, ['walls', 'no-reference'])} --gate 25e-6:70e-6 -o data.h5")
    gather = (data := api.read_data("data.h5")).gather
    peaks = gather.times[np.abs(gather.values).argmax(axis=1)]
    np.testing.assert_allclose(peaks[1:], gather.arrival[1:], atol=7e-6)
    np.testing.assert_allclose(gather.gate - gather.arrival[:, None], [[-25e-6, 70e-6]] * 20)
    legend = data_figure(data, None, None, None).subfigs[0].axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["expected direct arrival", "gate"]


@pytest.mark.slow
def test_magnitudes_are_inverted_if_they_are_called_so(cli):
    k = 2 * np.pi * np.array([0.6, 1.0])
    direct, scattered = np.abs(np.cumsum([RING._wave(own, "lines") for own in k], 1)).swapaxes(0, 1)
    ends = {"sources": 0.015 * RING.points, "detectors": 0.015 * RING.points}
    np.savez("scan.npz", total=scattered, incident=direct, wavenumbers=k / 0.015, **ends)
    assert "--magnitude-only" in cli("import scan.npz -o real.h5").stderr
    cli("import scan.npz -o data.h5 --magnitude-only --wave-speed 1500")
    assert RING.error(api.invert(api.load_config(RING.grid), api.read_data("data.h5"))) < 0.25


def test_an_instrument_file_holds_the_flags_and_the_command_line_wins(cli):
    Path("lab").mkdir()
    cli(f"import {save(RING, ['clean'], 'lab')} --at 8e4 -o first.h5")
    keys = "traces: p\nsample_rate: fs\naxes: sdt\nwave-speed: 1400\nreference: water.npz\n"
    keys += "band: [1, 2]\n"
    Path("lab/ring.yaml").write_text(keys)
    line = "import lab/scan.npz --instrument lab/ring.yaml --wave-speed 1500 --at 8e4 -o second.h5"
    assert cli.json(line)["data_digest"] == api.read_data("first.h5").digest()
    Path("lab/ring.yaml").write_text(keys + "gates: auto\n")
    assert "line 7: gates: is no flag" in cli(line, "--force", code=2).stderr


@pytest.mark.slow
def test_a_ring_that_passes_for_slower_water_keeps_its_warning(cli):
    result, _ = invert(cli, Ring.drawn(39), ["recessed", "no-reference"])
    assert result.calibrated.wave_speed == pytest.approx(1500 / 1.07, rel=0.01)
    assert any(MISTAKES["recessed"] in caveat.message for caveat in result.caveats)


def test_an_absorbing_background_is_not_taken_for_other_transducers(cli):
    total = RING._fields(2 * np.pi * (1 + 0.03j), RING.points, RING.points)[0]
    np.savez(
        "scan.npz", total=total, sources=RING.points, detectors=RING.points, wavenumbers=[2 * np.pi]
    )
    assert "background that absorbs" in cli("import scan.npz -o d.h5 --calibrate fit").stderr


@pytest.mark.slow
def test_a_frequency_that_is_left_out_after_the_calibration_starts_the_descent_again(cli):
    scene = Ring.drawn(87)
    cli(f"import {save(scene, ['shuffled', 'no-reference'], Path(), 87)} -o data.h5")
    Path("grid.yaml").write_text(json.dumps(scene.grid))
    cli("invert grid.yaml --data data.h5 -o result.h5", code=3)
    result = api.read_result("result.h5")
    assert "calibration" in result.history["stage"] and "frequenc" in result.caveats[0].message
