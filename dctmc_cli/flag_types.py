"""The kinds of value that a flag takes. This loads before NumPy may, so it must not import it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import click


class Parsed(click.ParamType):
    """A value read by a function that raises ValueError with the cure."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


class Names(click.Choice):
    """A choice of names, in any letter case and with _ for -."""

    def __init__(self, *choices: str) -> None:
        super().__init__(choices, case_sensitive=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if (name := str(value).strip().lower().replace("_", "-")) not in self.choices:
            self.fail(f"{value!r} is not known; give one of {', '.join(self.choices)}", param, ctx)
        return name


def numbers(
    name: str,
    wanted: str,
    holds: Callable[..., bool] = lambda *found: True,
    count: int | None = 1,
    separator: str = ",",
) -> Parsed:
    """`count` finite numbers, or any count for None, of which `holds` is true. One is no tuple."""

    def parse(text: str) -> float | tuple[float, ...]:
        with contextlib.suppress(ValueError):
            found = tuple(map(float, text.split(separator)))
            if count in (None, len(found)) and all(map(math.isfinite, found)) and holds(*found):
                return found[0] if count == 1 else found
        raise ValueError(f"{text!r} is not {wanted}")

    return Parsed(name, parse)


POSITIVE = numbers("number", "a positive number", lambda value: value > 0)
