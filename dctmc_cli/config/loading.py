"""From a YAML file and `--set` overrides to a checked config, or to a message that says why not."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from dctmc_cli import limits
from dctmc_cli.config.fields import is_file
from dctmc_cli.config.presets import with_presets
from dctmc_cli.config.schema import Config
from dctmc_cli.config.solver import Method
from dctmc_cli.config.target import FILE_KEYS, regions
from dctmc_cli.config.yaml_reader import Key, dotted, parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.priors import PRIORS
from dctmc_cli.text import read_text, suggestion


@dataclass(frozen=True)
class Document:
    """A config's values before they are checked, and where each key came from."""

    values: dict[str, Any]
    source: str = "config"
    origins: dict[Key, str] = field(default_factory=dict)

    def with_value(self, path: str, value: Any, origin: str) -> "Document":
        """A copy with the dotted `path` set. A number in the path picks an entry of a list."""
        parts = path.strip().lower().split(".")
        if len(parts) > 1 and parts[0] == "sweep":
            # The sweep's own keys have dots in them.
            parts = ["sweep", ".".join(parts[1:])]
        if not all(parts) or len(parts) > limits.CONFIG_DEPTH:
            raise InputError(f"{self.source}, {origin}: {path!r} is not a key such as grid.spacing")
        key = tuple(int(part) if re.fullmatch("[0-9]{1,9}", part) else part for part in parts)

        def changed(node: Any, depth: int) -> Any:
            if depth == len(key):
                return value
            part = key[depth]
            if isinstance(node, list) and isinstance(part, int) and part < len(node):
                return [*node[:part], changed(node[part], depth + 1), *node[part + 1 :]]
            if node is not None and not isinstance(node, dict):
                raise InputError(
                    f"{self.source}, {origin}: {dotted(key[:depth])} has no entry {part!r}; "
                    "set it as a whole"
                )
            return (node or {}) | {str(part): changed((node or {}).get(part), depth + 1)}

        origins = {k: v for k, v in self.origins.items() if k[: len(key)] != key} | {key: origin}
        for depth in range(1, len(key)):
            origins.setdefault(key[:depth], origin)
        return replace(self, values=changed(self.values, 0), origins=origins)

    def with_overrides(self, overrides: Iterable[str]) -> "Document":
        """A copy with each `key.path=value` applied; the value is YAML."""
        document = self
        for override in overrides:
            path, equals, text = override.partition("=")
            if not equals:
                raise InputError(f"--set {override}: write it as key.path=value")
            document = document.with_value(path, parse_yaml(text, f"--set {path}")[0], "--set")
        return document

    def where(self, key: Key) -> str:
        """The file, with the line of the key or of the nearest section around it."""
        known = (key[:depth] for depth in range(len(key), 0, -1) if key[:depth] in self.origins)
        origin = self.origins.get(next(known, ()))
        return f"{self.source}, {origin}" if origin else self.source

    def check(self) -> Config:
        values = with_presets(self.values)
        try:
            config = Config.model_validate(values)
        except ValidationError as failure:
            problems = [_explain(error, values) for error in failure.errors()[:5]]
            lines = [f"{self.where(key)}: {dotted(key)}: {text}" for key, text in problems]
            raise InputError("\n".join(dict.fromkeys(lines))) from None
        config._source = self.source
        return config


def _explain(error: Any, values: Any) -> tuple[Key, str]:
    """The key as the user wrote it, without the names of pydantic's unions, and the cure."""
    key: list[str | int] = []
    node, context, kind, given = values, error.get("ctx", {}), error["type"], error["input"]
    for part in error["loc"]:
        if (isinstance(node, dict) and part in node) or (
            isinstance(node, list) and isinstance(part, int)
        ):
            key.append(part)
            node = node[part]
    shown = repr(given) if len(repr(given)) < 50 else repr(given)[:47] + "..."
    if kind == "at_key":
        return (*key, context["key"]), context["message"]
    if kind == "missing":
        return (*key, error["loc"][-1]), "is missing; add it (`dctmc init` writes an example)"
    if kind == "union_tag_not_found":
        return (*key, "kind"), "is missing; add it (`dctmc schema` lists the kinds)"
    if kind in ("union_tag_invalid", "literal_error"):
        choices = re.findall(r"'([^']*)'", context.get("expected_tags") or context["expected"])
        word = str(context.get("tag", given))
        return (*key, "kind") if "tag" in context else tuple(
            key
        ), f"{word!r} is unknown; {suggestion(word, choices)}"
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return tuple(key), f"must be a mapping such as {{key: value}}, not {shown}"
    if kind == "value_error":
        return tuple(key), str(context["error"])
    if isinstance(given, float) and not abs(given) < float("inf"):
        return tuple(key), f"must be a finite number, not {shown}"
    message = error["msg"].replace("Input should", "must").replace(" after validation", "")
    message = re.sub(r"1(0{12,})\b", lambda zeros: f"1e{len(zeros[1])}", message)
    return tuple(key), message if kind.startswith("too_") else f"{message}, not {shown}"


def _under(folder: Path, section: Any) -> Any:
    if not isinstance(section, dict):
        return section
    paths = {key: section[key] for key in FILE_KEYS if isinstance(section.get(key), str)}
    section = section | {key: str(folder / Path(path).expanduser()) for key, path in paths.items()}
    masks = [_under(folder, part) for part in regions(section.get("fixed"))]
    has_masks = any(isinstance(part, dict) and "path" in part for part in masks)
    return section | {"fixed": masks} if has_masks else section


def with_files_under(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With the relative paths of model files, masks and a prior taken from that folder."""
    if isinstance(solver := values.get("solver"), dict) and is_file(solver.get("prior")):
        prior = folder / Path(solver["prior"]).expanduser()
        values = values | {"solver": solver | {"prior": str(prior)}}
    sections = [key for key in ("target", "initial") if key in values]
    return values | {key: _under(folder, values[key]) for key in sections}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def read_document(source: str | os.PathLike[str] | Mapping[str, Any]) -> Document:
    """The unchecked values of a YAML file, or of a mapping."""
    if isinstance(source, Mapping):
        try:
            return Document(json.loads(json.dumps(dict(source), default=_plain)))
        except (TypeError, ValueError) as error:
            raise InputError(f"config: {error}; give plain keys and values") from None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"config: is of type {type(source).__name__}; give a path or a mapping")
    values, lines = parse_yaml(read_text(Path(source), limits.CONFIG_BYTES), str(source))
    if not isinstance(values, dict):
        raise InputError(f"{source}: is not a config of keys and values; `dctmc init` writes one")
    values = with_files_under(values, Path(source).absolute().parent)
    return Document(values, str(source), {key: f"line {line}" for key, line in lines.items()})


def load_config(
    source: str | os.PathLike[str] | Mapping[str, Any] | Config,
    overrides: Iterable[str] | Mapping[str, Any] = (),
) -> Config:
    """Read and check a config.

    Args:
        source: The path of a YAML file, a mapping with the same keys, or another config.
        overrides: Each as for `--set`: "key.path=value". Or a mapping of such paths to values.

    Raises:
        InputError: With the file, the key and the cure.
    """
    if isinstance(source, Config):
        document = replace(read_document(source.restated()), source=source.source)
    else:
        document = read_document(source)
    if isinstance(overrides, Mapping):
        for path, value in read_document(overrides).values.items():
            document = document.with_value(path, value, "overrides")
        return document.check()
    texts = (
        [overrides] if isinstance(overrides, str) or not np.iterable(overrides) else [*overrides]
    )
    if not all(isinstance(text, str) for text in texts):
        raise InputError("overrides: give texts such as 'grid.spacing=2', or a mapping")
    return document.with_overrides(map(str, texts)).check()


def without_plugins(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A file's config, for what runs no solver and so needs none of the code that it names."""
    solver = dict(stored.get("solver", {}))
    for key, built_in in (("method", get_args(Method)), ("prior", PRIORS), ("options", ())):
        if key in solver and solver[key] not in [*built_in]:
            del solver[key]
    return {**stored, "solver": solver}


def json_schema() -> dict[str, Any]:
    """A JSON Schema for editors, widened by the shorthands that the loader accepts."""
    schema = Config.model_json_schema()
    sections = schema["$defs"]
    # A paper target supplies the grid and most of each plane.
    for section in (schema, sections["GridSection"], sections["Plane"]):
        del section["required"]
    single = {"Medium": ("wavenumber", "frequency", "attenuation"), "Box": ("size",)}
    single |= {"Scene": ("spacing", "flip", "count", "radius", "corners")}
    single |= {"Initial": ("spacing", "flip")}
    for section, keys in (single | {"Ball": ("radius",), "Gaussian": ("width",)}).items():
        properties = sections[section]["properties"]
        for key in keys:
            properties[key] = {"anyOf": [properties[key], {"type": ["number", "string"]}]}
    for key in ("sources", "detectors"):
        schema["properties"][key]["anyOf"].append(sections["Union"]["properties"]["parts"])
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema
