"""HTML reports: as text, and behind a marker in a real browser."""

import os
import re
import shutil
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from conftest import solve

from dctmc_cli import api
from dctmc_cli.files.dataset import Truth
from dctmc_cli.model.grid import Grid
from dctmc_cli.report import viewer

NASTY = '</script><b id=x>&"'
SWEEP = "sweep disc.yaml -o study --set sweep.target.contrast=[0.02,0.1,0.003,oops]"


def elements(path):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda name, attributes: found.append((name, dict(attributes)))
    parser.feed(Path(path).read_text("utf-8"))
    return found


@pytest.fixture(scope="module")
def tiny():
    result = solve({"target": {"kind": "tiny"}, "grid": {"unit": NASTY}}, "medium.wave_speed=1500")
    return replace(result, caveats=(api.Caveat(NASTY, NASTY),))


def test_a_page_is_self_contained_and_text_stays_text(cli, tiny):
    api.write_result("r.h5", tiny)
    cli("report r.h5 -o r.html --title", NASTY)
    found, text = elements("r.html"), Path("r.html").read_text("utf-8")
    assert "b" not in [name for name, _ in found]
    assert re.search(r"The misfit is [\d.e-]+", text)
    links = [tag[key] for _, tag in found for key in ("src", "href") if key in tag]
    assert links and all(link.startswith("data:") for link in links)
    order = [
        text.index(word)
        for word in (
            'id="status"',
            'id="panels"',
            'id="verdict"',
            "Fit to",
            "against time",
            "numpy",
        )
    ]
    assert order == sorted(order)
    assert "--force" in cli("report r.h5 -o r.html", code=2).stderr
    assert ".html" in cli("report r.h5 -o r.pdf", code=2).stderr


@pytest.mark.slow
def test_a_large_result_gives_a_small_page(cli, tiny):
    grid, noise = Grid((64, 64, 32), 1.0, (0.0,) * 3), np.random.default_rng(0).random((64, 64, 32))
    data = replace(tiny.data, truth=Truth(noise + 1j * noise, grid, 1.0))
    large = replace(
        tiny,
        chi=noise + 0.5j,
        grid=grid,
        active=noise > 0,
        uncertainty=noise,
        broad_share=noise,
        resolution=np.array([noise] * 3),
        initial=noise,
        data=data,
    )
    api.write_result("r.h5", large)
    cli("report r.h5")
    assert Path("r.html").stat().st_size < 10**7


def test_a_page_with_too_many_values_shows_fewer_and_says_so(tiny, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_VALUES", 3 * 4 * 4 * 2)
    section, values = viewer.viewer(tiny)
    assert "one voxel in 2 along each axis and only some" in section
    assert [len(axis["places"]) for axis in values["axes"]] == [4, 4, 2]
    ((image, *_),) = (panels.values() for panels in values["quantities"])
    stored = image["low"] + image["step"] * np.frombuffer(b64decode(image["steps"]), "<u2")
    speeds = tiny.image_as(tiny.quantity("wave-speed")).real
    np.testing.assert_allclose(stored, speeds[::2, ::2, ::2].ravel(), atol=image["step"])


def test_a_sweeps_page_has_every_run_whatever_became_of_it(cli):
    cli(SWEEP, code=1)
    next(Path("study").glob("contrast-0.1*.h5")).write_bytes(b"damaged")
    cli("report study")
    names = [name for name, _ in elements("study.html")]
    assert names.count("tr") == 5 and names.count("img") == 2
    assert "2 converged, 1 unreadable, 1 failed" in Path("study.html").read_text("utf-8")
    Path("empty").mkdir()
    assert "no results" in cli("report empty", code=2).stderr


@pytest.fixture
def visit():
    """Open a page, and afterwards check that it logged no error and asked for nothing."""
    from playwright.sync_api import sync_playwright

    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "install Chromium, or name it in CHROMIUM"
    errors, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page()
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))

        def open_page(name):
            page.goto(Path(name).absolute().as_uri())
            return page

        yield open_page
    assert not errors and len([url for url in requests if not url.startswith("data:")]) == 1


@pytest.mark.browser
def test_the_slider_and_the_pointer_read_the_image(cli, tiny, visit):
    chi = np.arange(256).reshape(8, 8, 4) / 1000
    api.write_result("r.h5", replace(tiny, chi=chi))
    cli("report r.h5")
    page = visit("r.html")
    canvas = page.locator("#panels canvas").first
    for label, layer, expected in (
        ("χ", 1, chi),
        ("χ", 3, chi),
        ("relative permittivity ε", 0, 1 + 4 * np.pi * chi),
    ):
        page.select_option("#quantity", label=label)
        page.locator("#slice-z").fill(str(layer))
        side = canvas.bounding_box()["width"] / 8
        canvas.hover(position={"x": 2.5 * side, "y": 1.5 * side})
        readout = page.inner_text("#readout")
        assert readout.startswith(f"x = −1.5 {NASTY}, y = 2.5")
        assert float(re.search(r"image ([\d.]+)", readout)[1]) == pytest.approx(
            expected[2, 6, layer], rel=3e-3
        )
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.browser
def test_three_slices_are_linked_and_have_axes_in_a_fitting_unit(cli, tiny, visit):
    chi = np.arange(256).reshape(8, 8, 4) / 1000
    grid, data = Grid((8, 8, 4), 1e-6, (0.0,) * 3), replace(tiny.data, length_unit="m", truth=None)
    api.write_result("r.h5", replace(tiny, chi=chi, grid=grid, data=data))
    cli("report r.h5")
    page = visit("r.html")
    page.select_option("#quantity", label="χ")
    slices, levels = page.locator(".main .frame canvas"), page.locator(".main .level")

    def pictures():
        return np.array(slices.evaluate_all("all => all.map(canvas => canvas.toDataURL())"))

    assert page.locator(".main .across.label").all_inner_texts() == ["x (µm)", "x (µm)", "y (µm)"]
    assert slices.first.bounding_box()["y"] < 250 < slices.first.bounding_box()["width"]
    for name, moved in zip("zyx", np.eye(3, dtype=bool), strict=True):
        before = pictures()
        page.locator(f"#slice-{name}").fill("1")
        assert np.array_equal(pictures() != before, moved)
    before, side = pictures(), slices.first.bounding_box()["width"] / 8
    slices.first.click(position={"x": 5.5 * side, "y": 1.5 * side})
    assert (pictures() != before).tolist() == [False, True, True]
    assert levels.all_inner_texts() == ["z = −0.5 µm", "y = 2.5 µm", "x = 1.5 µm"]
    assert f"image {chi[5, 6, 1]:g}," in page.inner_text("#readout")


@pytest.mark.browser
def test_the_table_sorts(cli, visit):
    cli(SWEEP, code=1)
    cli("report study")
    page = visit("study.html")
    for order in (["0.003", "0.02", "0.1", "oops"], ["oops", "0.1", "0.02", "0.003"]):
        page.get_by_role("button", name="target.contrast").click()
        assert page.locator("tbody td:nth-child(2)").all_inner_texts() == order
