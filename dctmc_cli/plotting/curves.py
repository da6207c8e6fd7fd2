"""How runs are told apart: colour follows one setting that varies, and the dash another.

Each colour has its own lightness and its own marker, so the curves stay apart in grey.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np

from dctmc_cli.config.sweep import as_text
from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.labels import described, settings_of, unique_labels, varying_keys
from dctmc_cli.studies.runs import is_number
from dctmc_cli.text import counting_key, suggestion

DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
MARKERS = "osv^DpP*<>"
#: From dark to light, for settings that have no order.
COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
#: What users call the settings that a legend names otherwise.
_NAMES = {"": "method", "χ₀": "contrast", "ε": "permittivity", "c": "wave_speed"}

Style = dict[str, Any]


@dataclass(frozen=True)
class Curves:
    """A style for each result, and the legend's entries."""

    styles: list[Style]
    legend: list[tuple[str, Style]]


def _key(flag: str, name: str, keys: list[str]) -> str:
    known = {_NAMES.get(key, key).replace(" ", "."): key for key in keys}
    word = name.lower().replace("-", "_")
    for full in (word, word.removeprefix("solver."), word.removeprefix("target.")):
        if (full := {"variant": "method", "noise": "noise.level"}.get(full, full)) in known:
            return known[full]
    raise InputError(
        f"--{flag}: {name!r} does not vary among these runs; {suggestion(word, known)}"
    )


def _levels(settings: list[dict[str, Any]], keys: list[str]) -> tuple[list[str], list[int]]:
    """The names of the values that those keys take together, in order, and each run's number."""

    def name(run: dict[str, Any]) -> str:
        return described(run, keys) or f"default {keys[0]}"

    def order(run: dict[str, Any]) -> list[Any]:
        values = [run.get(key) for key in keys]
        return [(0, v) if is_number(v) else (1, counting_key(as_text(v))) for v in values]

    names = list(dict.fromkeys(map(name, sorted(settings, key=order))))
    return names, [names.index(name(run)) for run in settings]


def _independent(settings: list[dict[str, Any]], keys: list[str]) -> list[str]:
    """Without the keys that tell no runs apart beyond the earlier ones, such as a method's own."""
    kept: list[str] = []
    for key in keys:
        if len(_levels(settings, [*kept, key])[0]) > (
            len(_levels(settings, kept)[0]) if kept else 1
        ):
            kept.append(key)
    return kept


def _colours(count: int, ordered: bool) -> list[Any]:
    cycle = matplotlib.rcParams["axes.prop_cycle"]
    if cycle != matplotlib.rcParamsDefault["axes.prop_cycle"] and "color" in cycle.keys:
        return [f"C{index}" for index in range(count)]
    if count <= len(COLOURS) and not ordered:
        return list(COLOURS[:count])
    return list(matplotlib.colormaps["plasma"](np.linspace(0, 0.85, count)))


def _coloured(count: int, ordered: bool) -> list[Style]:
    return [
        {"color": colour, "marker": MARKERS[index % len(MARKERS)]}
        for index, colour in enumerate(_colours(count, ordered))
    ]


def one_by_one(names: list[str]) -> Curves:
    styles = [
        style | {"linestyle": DASHES[index % len(DASHES)]}
        for index, style in enumerate(_coloured(len(names), False))
    ]
    return Curves(styles, list(zip(names, styles, strict=True)))


def _default_dash(settings: list[dict[str, Any]], keys: list[str]) -> list[str]:
    """The keys that have no order, such as the method; or else the one with the fewest values."""
    words = [key for key in keys if not all(is_number(run.get(key)) for run in settings)]
    choices = [words, *sorted(([key] for key in keys), key=lambda k: len(_levels(settings, k)[0]))]
    few = (
        c for c in choices if 0 < len(c) < len(keys) and len(_levels(settings, c)[0]) <= len(DASHES)
    )
    return next(few, [])


def curves_for(
    results: Sequence[StoredResult], labels: Sequence[str], colour: str | None, dash: str | None
) -> Curves:
    """`colour` and `dash` name settings. What neither names goes with the one that is not given."""
    settings = [settings_of(result) for result in results]
    varying = varying_keys(settings)
    by_colour = [_key("colour", colour, varying)] if colour else []
    by_dash = [_key("dash", dash, varying)] if dash else []
    if labels and (colour or dash):
        raise InputError("--label names each run by itself; drop it, or --colour and --dash")
    if colour and by_colour == by_dash:
        raise InputError("--colour and --dash name the same setting; drop one")
    keys = _independent(settings, list(dict.fromkeys([*by_colour, *by_dash, *varying])))
    if not (colour or dash):
        if labels or not keys or len(_levels(settings, keys)[0]) < len(results):
            return one_by_one(list(labels) or unique_labels(results))
        by_dash = _default_dash(settings, keys)
    elif not dash:
        by_dash = [key for key in keys if key not in by_colour]
    by_colour = by_colour or [key for key in keys if key not in by_dash]
    styles: list[Style] = [{"color": COLOURS[0], "linestyle": DASHES[0]} for _ in results]
    legend: list[tuple[str, Style]] = []
    if by_colour:
        names, numbers = _levels(settings, by_colour)
        marks = _coloured(len(names), all(is_number(run.get(by_colour[0])) for run in settings))
        styles = [style | marks[n] for style, n in zip(styles, numbers, strict=True)]
        legend += zip(names, marks, strict=True)
    if by_dash:
        names, numbers = _levels(settings, by_dash)
        if len(names) > len(DASHES):
            raise InputError(
                f"--dash: there are {len(DASHES)} dashes, and these runs need {len(names)}; let "
                "--colour follow that setting, or give fewer runs"
            )
        lines = [{"linestyle": DASHES[n]} for n in range(len(names))]
        styles = [style | lines[n] for style, n in zip(styles, numbers, strict=True)]
        legend += [
            (name, line | {"color": "0.25"}) for name, line in zip(names, lines, strict=True)
        ]
    return Curves(styles, legend)
