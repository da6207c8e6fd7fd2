"""YAML to plain values, remembering the line of each key.

Values are built from the parser's events and no constructor ever runs. Scalars follow YAML 1.2,
in which `1e-3` is a number and `010` is ten.
"""

import re
from collections.abc import Iterator
from typing import Any, NoReturn

import yaml

from dctmc_cli import limits
from dctmc_cli.errors import InputError

Key = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {".nan": float("nan"), ".inf": float("inf"), "-.inf": float("-inf")}  # type: ignore[dict-item]
_STANDARD_TAG = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return float(text)
    return text


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    def __init__(self, events: Iterator[Any], source: str) -> None:
        self.events = events
        self.source = source
        self.lines: dict[Key, int] = {}
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.count = 0
        self.deepest = 0

    def refuse(self, event: Any, message: str) -> NoReturn:
        raise InputError(f"{self.source}, line {_line(event)}: {message}")

    def value(self, event: Any, key: Key) -> Any:
        before, outer, self.deepest = self.count, self.deepest, len(key)
        self.count += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self.refuse(event, f"the alias *{event.anchor} has no finished anchor before it")
            value, size, depth = self.anchors[event.anchor]
            self.count += size
            self.deepest += depth
        if self.deepest > limits.CONFIG_DEPTH:
            self.refuse(event, f"nesting is deeper than the limit of {limits.CONFIG_DEPTH} levels")
        if self.count > limits.CONFIG_VALUES:
            self.refuse(
                event,
                f"with its aliases expanded, this is over the limit of {limits.CONFIG_VALUES:,} "
                "values; put large arrays in a file",
            )
        if not isinstance(event, yaml.AliasEvent):
            value = self._fresh(event, key)
            if event.anchor:
                self.anchors[event.anchor] = (value, self.count - before, self.deepest - len(key))
        self.deepest = max(outer, self.deepest)
        return value

    def _fresh(self, event: Any, key: Key) -> Any:
        if event.tag and not _STANDARD_TAG.fullmatch(event.tag):
            self.refuse(event, f"the tag {event.tag} is not allowed; write plain values")
        if isinstance(event, yaml.ScalarEvent):
            text = event.style or (event.tag or "").endswith("str")
            return event.value if text else _scalar(event.value)
        if isinstance(event, yaml.MappingStartEvent):
            return self._mapping(key)
        items: list[Any] = []
        while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
            self.lines[*key, len(items)] = _line(item)
            items.append(self.value(item, (*key, len(items))))
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                self.refuse(event, "a key must be a plain name")
            name = event.value.strip().lower()
            if name in own:
                first = self.lines[*key, name]
                self.refuse(
                    event,
                    f"{dotted((*key, name))}: duplicate key, first given on line {first}; keep one",
                )
            self.lines[*key, name] = _line(event)
            own[name] = self.value(next(self.events), (*key, name))
        merged = own.pop("<<", [])
        inherited: dict[str, Any] = {}
        for other in reversed(merged) if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                self.refuse(event, "'<<' merges mappings only")
            inherited.update(other)
        return inherited | own


def dotted(key: Key) -> str:
    return ".".join(str(part) for part in key)


def parse_yaml(text: str, source: str) -> tuple[Any, dict[Key, int]]:
    """The one document in `text`, and its keys' lines. Keys are put in lower case."""
    events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    builder, document = _Builder(events, source), None
    try:
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = builder.value(next(events), ())
                if value is not None and document is not None:
                    builder.refuse(event, "a second YAML document starts here; keep one a file")
                document = document if value is None else value
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        cure = "check its brackets, colons and indentation"
        if "nesting" in str(error.problem):
            cure = f"keep within the limit of {limits.CONFIG_DEPTH} levels"
        elif "\t" in "".join(text.split("\n")[line : line + 1]):
            cure = "indent with spaces, not tabs"
        elif error.context_mark and error.context_mark.line != line:
            cure += f", from line {error.context_mark.line + 1} on"
        raise InputError(f"{source}, line {line + 1}: not YAML ({error.problem}); {cure}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{source}: holds control characters; save it as plain text") from None
    return document, builder.lines
