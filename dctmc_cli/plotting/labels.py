"""Names for results that are shown together, from what differs between them."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult

#: The symbol and the quantity of each key that states the material of a whole target.
MATERIALS = {"permittivity": ("ε", "permittivity"), "wave_speed": ("c", "wave-speed")}


def stated_material(data: Dataset) -> str | None:
    """The key of `MATERIALS` that the data's target has, if any."""
    return next((key for key in MATERIALS if key in data.config.get("target", {})), None)


def strength_of(data: Dataset) -> dict[str, Any]:
    """The target's material as its config states it, or else its χ₀, by its symbol."""
    if key := stated_material(data):
        return {MATERIALS[key][0]: data.config["target"][key]}
    return {"χ₀": float(f"{data.truth.contrast:.6g}")} if data.truth else {}


def method_of(result: StoredResult) -> str:
    """Echoes are migrated, whichever method was asked for."""
    return result.methods[-1] if result.data.relative else result.method


def settings_of(result: StoredResult) -> dict[str, Any]:
    """The settings of the data and of the solver, under short names."""
    settings: dict[str, Any] = {"": method_of(result)} | strength_of(result.data)
    settings |= {
        k: v for k, v in result.config.get("solver", {}).items() if k not in ("method", "variant")
    }
    made = result.data.config
    settings |= {f"noise {key}": value for key, value in made.get("noise", {}).items()}
    target = made.get("target", {})
    settings["target"] = target.get("family", target.get("kind"))
    settings["target seed"] = target.get("seed")
    settings["sources"] = len(result.data.measurements.survey.sources)
    return settings


def varying_keys(settings: list[dict[str, Any]]) -> list[str]:
    """Those whose value is not the same in all the runs' `settings`."""
    keys = dict.fromkeys(key for run in settings for key in run)
    return [key for key in keys if any(run.get(key) != settings[0].get(key) for run in settings)]


def described(run: dict[str, Any], keys: list[str]) -> str:
    """Those of the `keys` that the run's settings state, with their values."""
    # That loads the config's schema, which a figure of one result does not need.
    from dctmc_cli.studies.runs import setting_text

    stated = [key for key in keys if run.get(key) is not None]
    return ", ".join(f"{key} = {setting_text(run[key])}" if key else run[key] for key in stated)


def distinct_labels(results: Sequence[StoredResult], ignore: Collection[str] = ()) -> list[str]:
    """For each result, the settings that are not the same in all; its method if there are none."""
    settings = [settings_of(result) for result in results]
    keys = [key for key in varying_keys(settings) if key not in ignore]
    return [described(run, keys) or run[""] for run in settings]


def unique_labels(results: Sequence[StoredResult]) -> list[str]:
    """As `distinct_labels`, falling back on the files' names when the settings do not differ."""
    for labels in (distinct_labels(results), [Path(result.source).stem for result in results]):
        if len(set(labels)) == len(results):
            return labels
    return [result.source for result in results]
