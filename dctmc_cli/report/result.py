"""The page of one result: what may be said of the image comes before the image."""

import yaml
from matplotlib.figure import Figure

from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.calibration import calibration_figure
from dctmc_cli.plotting.canvas import drawing, rendered
from dctmc_cli.plotting.convergence import convergence_figure
from dctmc_cli.plotting.data import data_figure
from dctmc_cli.report.page import Markup, number, page, picture, tag
from dctmc_cli.report.viewer import viewer

_FIGURES = {
    "method": "method",
    "misfit": "misfit",
    "noise_level": "noise",
    "eta_chi": "η_χ",
    "eta_phi": "η_Φ",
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


def _verdict(result: StoredResult) -> Markup:
    summary, headline = result.summary(), _HEADLINES.get(result.status, "do not rely on this image")
    caveats = [tag("li", tag("strong", c.code), ": ", c.message) for c in result.caveats]
    figures = [
        tag("div", tag("dt", name), tag("dd", number(summary[key])))
        for key, name in _FIGURES.items()
        if summary[key] is not None
    ]
    return tag(
        "section",
        tag("h2", f"{result.status.replace('_', ' ').capitalize()}: {headline}"),
        tag("p", result.reason[:1].upper() + result.reason[1:] + "."),
        tag("ul", *caveats)
        if caveats
        else tag("p", "No caveats.")
        if result.exit_code == 0
        else "",
        tag("dl", *figures),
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
        figures = [
            _figure(
                "Fit to the data", data_figure(result.calibrated, result.predicted, None, None)
            ),
            _figure("Errors against time", convergence_figure([result], "seconds")),
        ]
        if result.calibration is not None:
            figures.append(_figure("Calibration", calibration_figure(result, None)))
    texts = [_text("Config", result.config)]
    if result.data.config and result.data.config != result.config:
        texts.append(_text("How the data were made", result.data.config))
    record = tag("section", tag("h2", "Record"), *texts, _text("Versions", versions))
    return page(title, [_verdict(result), images, *figures, record], "viewer.js", values)
