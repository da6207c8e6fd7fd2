"""The runs of a study, each with its settings and its scores, and the choice among them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dctmc_cli.config import fields
from dctmc_cli.config.sweep import as_text, flattened
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.files.result import EXIT_CODES
from dctmc_cli.files.result_file import is_result, latest
from dctmc_cli.studies.scores import SCORES, scores
from dctmc_cli.studies.summaries import read_summaries, result_names
from dctmc_cli.text import counting_key, suggestion

log = logging.getLogger(__name__)

METHOD, VARIANT = "solver.method", "solver.variant"
METRICS = (*SCORES, "seconds", "misfit", "eta_chi", "eta_phi", "iterations")
#: The states of a run that has yet to end, whose image so far is not scored.
UNFINISHED = ("pending", "interrupted", "busy")

Settings = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """`settings` are by dotted key. A run has `metrics` if it has ended with an image."""

    path: Path
    status: str
    settings: Settings
    metrics: dict[str, float] = field(default_factory=dict)

    @property
    def failed(self) -> bool:
        return EXIT_CODES.get(self.status) != 0

    @property
    def has_image(self) -> bool:
        """Finished or not."""
        return self.status in EXIT_CODES

    def values(self, keys: Sequence[str]) -> tuple[str, ...]:
        return tuple(setting_text(self.settings.get(key)) for key in keys)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def setting_text(value: Any) -> str:
    """The same for 2 and for 2.0, and empty for a setting that is not stated."""
    if isinstance(value, list):
        return f"[{', '.join(map(setting_text, value))}]"
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else as_text(value)


def is_seed(key: str) -> bool:
    return key.split(".")[-1] == "seed"


def _parsed(text: str) -> Any:
    """A swept value from its text in a summary. A file's name need not be YAML."""
    try:
        return parse_yaml(text, "")[0]
    except InputError:
        return text


def _of_result(path: Path) -> Run:
    """Only its attributes and two images are read, in a fifth of the time of a whole result."""
    with reading(latest(path)) as reader:
        if not reader.has("reconstruction/chi"):
            raise InputError(f"{path}: is not a result; give results, or the folder of a sweep")
        figures = {name: reader.attribute(name) for name in METRICS}
        if reader.has("truth/chi") and not reader.attribute("relative", of="data"):
            figures |= scores(reader.array("reconstruction/chi"), reader.array("truth/chi"))
        status, method = (str(reader.attribute(key)) for key in ("status", "method"))
        config, made = reader.config(), reader.data_config()
    # The data say how they were made, whatever else the inversion's config may have.
    own = {key: config.get(key) for key in ("grid", "solver", "initial", "calibration")}
    settings = dict(flattened(made | own | {"import": None}))
    settings[METHOD], _, variant = method.partition(" ")
    settings = {k: v for k, v in (settings | {VARIANT: variant or None}).items() if v is not None}
    metrics = {name: float(value) for name, value in figures.items() if value is not None}
    return Run(path, status, settings, {} if status in UNFINISHED else metrics)


def _swept(run: Run, values: dict[str, str], usual: Settings) -> Run:
    """With its swept values. A run with no result takes the rest from the `usual` settings."""
    swept = {key: _parsed(text) for key, text in values.items()}
    stated = dict(flattened(swept))
    if run.settings:
        # The swept keys come first. Where the result has their values, those are in standard form.
        return replace(run, settings=stated | run.settings)
    sections = tuple(f"{key}." for key in swept)
    kept = {key: value for key, value in usual.items() if not key.startswith(sections)}
    settings = stated | {METHOD: "dctmc"} | kept | stated
    words = {key: fields.name(settings[key]) for key in (METHOD, VARIANT) if key in settings}
    return replace(run, settings=settings | words)


def _of_folder(folder: Path) -> Iterator[Run]:
    rows, names = read_summaries(folder), result_names(folder)
    if not rows:
        paths = (folder / name for name in sorted(names, key=counting_key))
        yield from map(_of_result, filter(is_result, paths))
        return
    if others := names - rows.keys():
        log.warning(
            "%s: %d results are not of its latest sweep, and are left out; to take them too, give "
            "the files themselves",
            folder,
            len(others),
        )
    runs = [
        # A run that has failed may have left an earlier sweep's result in place.
        _of_result(folder / name)
        if name in names and row["status"] != "failed"
        else Run(folder / name, "failed" if row["status"] == "failed" else "pending", {})
        for name, row in rows.items()
    ]
    first, *rest = [run.settings for run in runs if run.settings] or [{}]
    usual = {key: value for key, value in first.items() if all(s.get(key) == value for s in rest)}
    for run, row in zip(runs, rows.values(), strict=True):
        yield _swept(run, row["values"], usual)


def _named(runs: list[Run]) -> list[Run]:
    """With the variant as part of the method's name, unless it is `fast` throughout."""
    ours = [run.settings.get(METHOD) == "dctmc" for run in runs]
    variants = {run.settings.get(VARIANT) for run, own in zip(runs, ours, strict=True) if own}
    named = []
    for run, own in zip(runs, ours, strict=True):
        variant = (run.settings.get(VARIANT) or "fast") if own else None
        name = f"dctmc {variant}" if own and variants - {"fast", None} else run.settings.get(METHOD)
        named.append(replace(run, settings=run.settings | {METHOD: name, VARIANT: variant}))
    return named


def known_key(flag: str, name: str, runs: Sequence[Run]) -> str:
    """A dotted key from its last parts, such as `contrast`, if only one that varies ends so.

    The whole section `solver` goes by its method.
    """
    word, keys = name.strip().lower(), all_keys(runs)
    word = METHOD if word == "solver" else word
    for pool in (varying(runs), keys):
        ends = [word] if word in keys else [key for key in pool if key.endswith(f".{word}")]
        if len(ends) == 1:
            return ends[0]
    cure = suggestion(word, ends or varying(runs) or keys)
    raise InputError(f"{flag}: {name!r} is not one setting of these runs; {cure}")


def known_metric(flag: str, name: str) -> str:
    if (word := name.strip().lower().replace("-", "_")) not in METRICS:
        raise InputError(f"{flag}: {name!r} is unknown; {suggestion(word, METRICS)}")
    return word


def all_keys(runs: Sequence[Run]) -> list[str]:
    """The method first, and the solver's other keys last, since those may follow the scene's."""
    keys = dict.fromkeys([METHOD, *(key for run in runs for key in run.settings)])
    return sorted(keys, key=lambda key: key != METHOD and key.startswith("solver."))


def varying(runs: Sequence[Run]) -> list[str]:
    return [key for key in all_keys(runs) if len({run.values([key]) for run in runs}) > 1]


def telling(runs: Sequence[Run], beside: Sequence[str]) -> list[str]:
    """The keys other than seeds that tell runs apart which those `beside` them do not."""
    keys = list(beside)
    for key in varying(runs):
        before, after = ({run.values(own) for run in runs} for own in (keys, [*keys, key]))
        keys += [key] * (len(after) > len(before) and not is_seed(key))
    return keys[len(beside) :]


def _chosen(runs: list[Run], condition: str) -> list[Run]:
    name, equals, text = condition.partition("=")
    if not equals:
        raise InputError(f"--where {condition}: write it as key=value, or key=value,value")
    key, words = known_key("--where", name, runs), parse_yaml(f"[{text}]", "--where")[0]
    found = dict.fromkeys(run.values([key])[0] for run in runs)
    if key == METHOD:
        # A variant may go by its own name.
        words = [f"dctmc {word}" if f"dctmc {word}" in found else word for word in words]
    for word in (wanted := [setting_text(word) for word in words] or [""]):
        if word not in found:
            raise InputError(f"--where: no run has {key} = {word}; {suggestion(word, found)}")
    return [run for run in runs if run.values([key])[0] in wanted]


def read_runs(paths: Sequence[Path], where: Sequence[str] = ()) -> list[Run]:
    """Of sweeps' folders and of result files, those that meet each condition `key=value,…`."""
    runs: list[Run] = []
    for path in paths:
        runs += _of_folder(path) if path.is_dir() else [_of_result(path)]
    if not runs:
        raise InputError(f"{paths[0]}: holds no results; give results, or the folder of a sweep")
    runs = _named(list({run.path.resolve(): run for run in runs}.values()))
    for condition in where:
        runs = _chosen(runs, condition)
    if count := sum(run.status in UNFINISHED for run in runs):
        log.warning("%d of the runs are not finished, and so count as failed", count)
    return runs


def one_seed(runs: Sequence[Run], seed: int | None) -> tuple[list[Run], str]:
    """Those whose first seed that varies is `seed`, or its lowest; and a note that names it.

    Any further seeds take their lowest value among those runs. If no seed is asked for and no run
    repeats another, all are kept.
    """
    chosen, notes = list(runs), []
    seeds = sorted(filter(is_seed, varying(runs)), key=lambda key: key != "target.seed")
    others = [key for key in varying(runs) if key not in seeds]
    if seed is None and len({run.values(others) for run in runs}) == len(runs):
        return chosen, ""
    if seed is not None and not seeds:
        raise InputError("--seed: these runs do not differ in a seed; drop it")
    for key in seeds:
        found = sorted({run.settings[key] for run in chosen if is_number(run.settings.get(key))})
        wanted = seed if seed is not None and key == seeds[0] else min(found, default=None)
        if found and wanted not in found:
            raise InputError(f"--seed: no run has {key} = {seed}; choose from {found}")
        chosen = [run for run in chosen if run.settings.get(key) in (wanted, None)]
        notes += [f"{key} = {wanted}"] * (len(found) > 1)
    return chosen, ", ".join(notes)
