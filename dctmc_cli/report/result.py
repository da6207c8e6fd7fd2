"""The page of one result: the image under its status, and then what may be said of it."""

import yaml
from matplotlib.figure import Figure

from dctmc_cli.appraisal.verdict import figures, percent
from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.calibration import calibration_figure
from dctmc_cli.plotting.canvas import rendered
from dctmc_cli.plotting.convergence import Histories, convergence_figure
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import drawing
from dctmc_cli.report.page import ETA_CHI, ETA_PHI, Markup, number, page, picture, tag
from dctmc_cli.report.viewer import viewer

_FIGURES = {
    "method": "method",
    "misfit": "misfit",
    "validation_misfit": "on held-out data",
    "noise_level": "noise",
    "eta_chi": ETA_CHI,
    "eta_phi": ETA_PHI,
    "iterations": "iterations",
    "seconds": "seconds",
}
_HEADLINES = {
    "converged": "the image explains the data",
    "iteration_limit": "the method gives no verdict",
    "interrupted": "the image is unfinished",
}


def standing(status: str, doubted: bool) -> str:
    """The class that colours a status."""
    if status not in ("converged", "iteration_limit"):
        return "failed"
    return "doubted" if doubted or status == "iteration_limit" else "good"


def _headline(result: StoredResult) -> str:
    words = _HEADLINES.get(result.status, "do not rely on this image")
    return f"{result.status.replace('_', ' ').capitalize()}: {words}"


def _status(result: StoredResult) -> Markup:
    """One line over the image, since a failed image looks like any other."""
    count = len(result.caveats)
    text = _headline(result) + f", with {count} caveat{'s' * (count > 1)}" * bool(count)
    return tag("p", text, id="status", class_=standing(result.status, bool(count)))


def _sentence(result: StoredResult) -> str:
    """The reason, with the numbers where an earlier release or a paper's variant stored none."""
    reason = result.reason[:1].upper() + result.reason[1:]
    if "The misfit is" not in reason:
        held_out = (result.plan or {}).get("held_out") or "data"
        numbers = result.misfit, result.validation_misfit, held_out, result.noise_level
        reason = f"{reason}. {figures(*numbers)}"
    return f"{reason}."


def _figure_text(key: str, value: object) -> str:
    is_fraction = key in ("misfit", "validation_misfit", "noise_level")
    return percent(value) if is_fraction and isinstance(value, float) else number(value)


def _verdict(result: StoredResult) -> Markup:
    summary = result.summary()
    caveats = [tag("li", tag("strong", c.code), ": ", c.message) for c in result.caveats]
    numbers = [
        tag("div", tag("dt", name), tag("dd", _figure_text(key, summary[key])))
        for key, name in _FIGURES.items()
        if summary[key] is not None
    ]
    if widths := result.typical_resolution:
        factor, unit = Frame.of(result).shown
        text = " × ".join(f"{factor * width:.3g}" for width in widths)
        numbers.insert(1, tag("div", tag("dt", "resolution"), tag("dd", f"{text} {unit or ''}")))
    none = tag("p", "No caveats.") if result.exit_code == 0 else ""
    return tag(
        "section",
        tag("h2", "Verdict"),
        tag("p", _sentence(result)),
        tag("ul", *caveats) if caveats else none,
        tag("dl", *numbers),
        id="verdict",
        class_=standing(result.status, bool(caveats)),
    )


def _figure(heading: str, figure: Figure) -> Markup:
    image = picture(rendered(figure, "png", 90), heading)
    return tag("section", tag("h2", heading), tag("div", image, class_="scroll"))


def _text(heading: str, values: object) -> Markup:
    text = yaml.safe_dump(values, default_flow_style=None, sort_keys=False, allow_unicode=True)
    return tag("details", tag("summary", heading), tag("pre", text), open="")


def result_page(result: StoredResult, title: str, versions: dict[str, object]) -> bytes:
    """`versions` are those of the programs that made the result."""
    images, values = viewer(result)
    with drawing():
        plots = [
            _figure(
                "Fit to the data",
                data_figure(result.calibrated, result.predicted, None, None, result.grid),
            ),
            _figure("Errors against time", convergence_figure([result], Histories("seconds"))),
        ]
        if result.calibration is not None or (result.alignment and result.alignment.blocks):
            plots.append(_figure("Calibration", calibration_figure(result, None)))
    texts = [_text("Config", result.config)]
    if result.data.config and result.data.config != result.config:
        texts.append(_text("How the data were made", result.data.config))
    record = tag("section", tag("h2", "Record"), *texts, _text("Versions", versions))
    body = [_status(result), images, _verdict(result), *plots, record]
    return page(title, body, "viewer.js", values)
