"""Writes the pages in docs/reference from the source. `make docs` runs it."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from pydantic import BaseModel

from dctmc_cli import api
from dctmc_cli.cli.main import dctmc

NOTICE = (
    "<!-- Written by docs/reference.py from the source. Edit the source, and run `make docs`. -->"
)


def _table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def _option(option: click.Option) -> list[str]:
    value = "" if option.is_flag else option.metavar or option.type.name.split()[0].upper()
    meaning = option.help or ""
    if isinstance(option.type, click.Choice):
        value, meaning = "NAME", f"{meaning} One of `{'`, `'.join(option.type.choices)}`."
    names = ", ".join([*option.opts, *option.secondary_opts])
    return [f"`{f'{names} {value}'.strip()}`", meaning + " Required." * option.required]


def _command(command: click.Command, name: str, seen: dict[tuple, str]) -> Iterator[str]:
    arguments = [p.human_readable_name for p in command.params if isinstance(p, click.Argument)]
    yield f"## {' '.join([name, *arguments])}"
    for part in inspect.cleandoc(command.help or "").split("\n\n"):
        yield f"```text\n{part[2:]}\n```" if part.startswith("\b") else part
    rows = [tuple(_option(p)) for p in command.params if isinstance(p, click.Option)]
    if known := [f"`{row[0].strip('`').split(' ')[0].rstrip(',')}`" for row in rows if row in seen]:
        yield f"As above: {', '.join(known)}."
    yield _table(["Option", "Meaning"], [list(row) for row in rows if row not in seen])
    seen |= dict.fromkeys(rows, name)
    for key, inner in getattr(command, "commands", {}).items():
        yield from _command(inner, f"{name} {key}", seen)


def commands() -> Iterator[str]:
    yield "# Commands"
    yield from _command(dctmc, "dctmc", {})


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for inner in get_args(annotation):
            yield from _parts(inner)


def _choices(annotation: Any) -> list[str]:
    return [v for part in _parts(annotation) if get_origin(part) is Literal for v in get_args(part)]


def _models(annotation: Any) -> list[type[BaseModel]]:
    classes = (p for p in _parts(annotation) if isinstance(p, type) and get_origin(p) is None)
    return [own for own in classes if issubclass(own, BaseModel)]


def _section(model: type[BaseModel], path: str, seen: dict[Any, str]) -> Iterator[str]:
    """Its own keys; those that it shares with an earlier section are only named."""
    fields, title = dict(model.model_fields), path
    if "kind" in fields and len(kinds := _choices(fields["kind"].annotation)) == 1:
        title = f"{'sources, detectors' if path == 'sources' else path}: {kinds[0]}"
        del fields["kind"]
    seen[model] = title
    yield f"## {title}"
    yield inspect.cleandoc(model.__doc__ or "")
    rows, shared = [], []
    for key, field in fields.items():
        owner = next(c for c in model.__mro__ if key in vars(c).get("__annotations__", {}))
        if (owner, key) in seen and len(vars(owner)["__annotations__"]) > 1:
            shared.append(f"`{key}`")
            continue
        seen[owner, key] = title
        if not field.description:
            raise ValueError(f"{model.__name__}.{key} has no docstring")
        default = "required" if field.is_required() else field.get_default()
        default = None if field.default_factory else default
        values = ", ".join(f"`{value}`" for value in _choices(field.annotation))
        shown = "" if default is None else str(default).lower().replace("'", "")
        rows.append([f"`{key}`", shown, f"{values}. {field.description}".removeprefix(". ")])
    yield _table(["Key", "Default", "Meaning"], rows)
    yield f"As above: {', '.join(shared)}." if shared else ""
    for key, field in fields.items():
        for inner in _models(field.annotation):
            if inner not in seen:
                yield from _section(inner, f"{path}.{key}", seen)


def config() -> Iterator[str]:
    yield "# Config keys"
    yield "[Configuration](../configuration.md) has the rules, and how the keys work together."
    seen: dict[Any, str] = {}
    for key, field in api.Config.model_fields.items():
        if field.description:
            yield f"## {key}\n\n{field.description}"
        for model in _models(field.annotation):
            if model not in seen:
                yield from _section(model, key, seen)


def _docstring(value: Any) -> str:
    """Google's sections as Markdown lists."""

    def section(found: re.Match) -> str:
        items = re.split(r"\n(?=\S)", textwrap.dedent(found[2]).strip())
        parts = (" ".join(item.split()).partition(": ") for item in items)
        named = (f"`{names.replace(', ', '`, `')}`: {meaning}" for names, _, meaning in parts)
        if found[1] == "Returns":
            return f"Returns: {' '.join(found[2].split())}\n"
        return f"{found[1]}:\n\n" + "".join(f"- {item}\n" for item in named)

    pattern = r"^(Args|Returns|Raises|Attributes):\n((?: {4}.*\n?)+)"
    return re.sub(pattern, section, inspect.getdoc(value) or "", flags=re.M).strip()


def _signature(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    plain = [p for p in plain if p.name != "self"]
    return f"`{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}`"


#: The methods that are public, beside the attributes in each class's docstring.
METHODS = {
    "Result": ["summary", "to_xarray", "plot"],
    "ForwardOperator": ["__call__", "linearize", "subset"],
    "Linearization": ["jvp", "vjp", "as_linear_operator"],
    "SolverProblem": ["project", "matrices"],
    "PaperMatrices": ["radiate", "polarizability", "susceptibility", "total_fields"],
}


def python() -> Iterator[str]:
    yield "# Python API"
    yield "Everything here is in `dctmc_cli.api`. [Python](../python.md) shows it in use."
    for name in sorted(api.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(api, name)
        yield f"## {name}"
        yield "" if inspect.isclass(value) else _signature(name, value)
        yield _docstring(value)
        for method in METHODS.get(name, []):
            yield f"### {_signature(f'{name}.{method}', getattr(value, method))}"
            yield _docstring(getattr(value, method))


def pages() -> dict[Path, str]:
    folder = Path(__file__).parent / "reference"
    return {
        folder / f"{page.__name__}.md": "\n\n".join(filter(None, [NOTICE, *page()])) + "\n"
        for page in (commands, config, python)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
