"""HTML in which users' text stays text: a string is escaped unless it is `Markup`."""

import base64
import hashlib
import html
import json
from importlib import resources
from typing import Any

from dctmc_cli import __version__


class Markup(str):
    """Text that is HTML already."""


ETA_CHI, ETA_PHI = (Markup(f"<i>η</i><sub>{index}</sub>") for index in "χΦ")


def tag(name: str, /, *content: object, **attributes: object) -> Markup:
    """An element. In the name of an attribute, _ stands for -, or is dropped at its end."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    opening = name + "".join(f' {key}="{html.escape(str(value))}"' for key, value in pairs)
    inside = "".join(
        part if isinstance(part, Markup) else html.escape(str(part)) for part in content
    )
    return Markup(
        f"<{opening}>"
        if name in ("img", "input", "meta", "link")
        else f"<{opening}>{inside}</{name}>"
    )


def encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


def picture(png: bytes, description: str, **attributes: object) -> Markup:
    return tag("img", src=f"data:image/png;base64,{encoded(png)}", alt=description, **attributes)


def number(value: object) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _asset(name: str) -> Markup:
    return Markup((resources.files("dctmc_cli.report") / name).read_text("utf-8"))


def page(title: str, body: list[Markup], script: str, data: dict[str, Any] | None = None) -> bytes:
    """The browser is told to run only our `script`, and to fetch nothing."""
    code = _asset(script)
    digest = encoded(hashlib.sha256(code.encode()).digest())
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", _asset("style.css")),
    )
    values = Markup(json.dumps(data or {}).replace("<", "\\u003c"))
    footer = tag("footer", f"Made by dctmc {__version__}")
    scripts = tag("script", values, type="application/json", id="values"), tag("script", code)
    whole = tag(
        "html", head, tag("body", tag("main", tag("h1", title), *body, footer), *scripts), lang="en"
    )
    return f"<!DOCTYPE html>\n{whole}\n".encode(errors="replace")
