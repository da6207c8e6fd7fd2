"""The runs of a study, each with its settings and its scores, and the choice among them."""

import json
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

#: The sections that say how a run inverts its data. All others say what the scene is.
OF_METHOD = ("solver", "initial", "calibration")

Settings = dict[str, Any]
#: The swept values, as text, and the settings of each run of a sweep that has a result.
Finished = list[tuple[dict[str, str], Settings]]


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


def of_method(key: str) -> bool:
    return key.split(".")[0] in OF_METHOD


def _settings(values: dict[str, Any]) -> Settings:
    """By dotted key. A list of one, such as a single frequency, stands for its entry."""
    pairs = ((key, value) for key, value in flattened(values) if value is not None)
    return {key: v[0] if isinstance(v, list) and len(v) == 1 else v for key, v in pairs}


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
        plan = json.loads(reader.attribute("plan", "{}"))
    name, _, variant = method.partition(" ")
    solver = config.get("solver", {}) | {"method": name, "variant": variant or None}
    # Where the data decide on absorption, the stored constraint is an outcome and no setting.
    if "absorption" in plan.get("stages", []):
        solver["constraint"] = "transparent"
    # The data say how they were made, whatever else the inversion's config may have.
    own = {key: config.get(key) for key in ("grid", *OF_METHOD)} | {"import": None}
    settings = _settings(made | own | {"solver": solver | {"version": plan.get("version")}})
    metrics = {name: float(value) for name, value in figures.items() if value is not None}
    return Run(path, status, settings, {} if status in UNFINISHED else metrics)


def _stated(values: dict[str, str]) -> Settings:
    return _settings({key: _parsed(text) for key, text in values.items()})


def _supposed(values: dict[str, str], finished: Finished, method: bool) -> Settings:
    """The `method`'s settings, or else the scene's, of a run with swept `values` and no result.

    They are those of a finished run that differs from it in seeds alone. Failing that, the swept
    keys have their values, and the others those that all the finished runs share.
    """
    own = {key: text for key, text in values.items() if of_method(key) == method}
    seeds = {key: text for key, text in own.items() if is_seed(key)}
    alike = (s for v, s in finished if all(v.get(k) == own[k] for k in own.keys() - seeds.keys()))
    if (peer := next(alike, None)) is not None:
        return {k: v for k, v in peer.items() if of_method(k) == method} | _stated(seeds)
    first, sections = finished[0][1] if finished else {}, tuple(f"{key}." for key in own)
    shared = {
        key: value
        for key, value in first.items()
        if of_method(key) == method and not key.startswith(sections)
        if all(settings.get(key) == value for _, settings in finished)
    }
    settings = {METHOD: "dctmc"} if method else {}
    settings |= shared | _stated(own)
    return settings | {k: fields.name(settings[k]) for k in (METHOD, VARIANT) if k in settings}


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
    swept = [(row["values"], run) for run, row in zip(runs, rows.values(), strict=True)]
    finished = [(values, run.settings) for values, run in swept if run.settings]
    for values, run in swept:
        own = run.settings or _supposed(values, finished, False) | _supposed(values, finished, True)
        # The swept keys come first. Where a result has their values, those are in standard form.
        yield replace(run, settings=_stated(values) | own)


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
    """The method first, and its other keys last, since those may follow the scene's."""
    keys = dict.fromkeys([METHOD, *(key for run in runs for key in run.settings)])
    return sorted(keys, key=lambda key: key != METHOD and of_method(key))


def varying(runs: Sequence[Run]) -> list[str]:
    return [key for key in all_keys(runs) if len({run.values([key]) for run in runs}) > 1]


def telling(runs: Sequence[Run], beside: Sequence[str]) -> list[str]:
    """The keys other than seeds that tell runs apart which those `beside` them do not.

    A method never stands for its scene, or methods that were given unlike data would look alike.
    """
    keys = list(beside)
    for key in varying(runs):
        known = [own for own in keys if of_method(key) or not of_method(own)]
        before, after = ({run.values(own) for run in runs} for own in (known, [*known, key]))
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
