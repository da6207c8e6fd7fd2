"""Options that are given more than once. Left to itself, Click keeps the last value in silence."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from dctmc_cli.errors import InputError

#: Options that pick a part of an input. Those that name a file or a variable are inputs anyway.
_SELECTIONS = {"at", "band", "frequency", "panels", "quantity", "scan", "shard"}


class Option(click.Option):
    """Refuses different values for an input. For a setting, it says that the last value holds.

    A script may override a setting by appending it, but a second input means "this one too".
    """

    def add_to_parser(self, parser: Any, ctx: click.Context) -> None:
        collecting = copy.copy(self)
        collecting.multiple = True
        click.Option.add_to_parser(collecting, parser, ctx)

    def _as_typed(self, value: Any) -> str:
        if self.is_flag:
            return (self.opts if value else self.secondary_opts)[0]
        value = Path(value) if isinstance(self.type, click.Path) else value
        return f"{max(self.opts, key=len)} {' '.join(value) if self.nargs > 1 else value}"

    def consume_value(self, ctx: click.Context, opts: Mapping[str, Any]) -> Any:
        if self.multiple or not isinstance(values := opts.get(str(self.name)), list):
            return super().consume_value(ctx, opts)
        last = self._as_typed(values[-1])
        others = " and ".join(dict.fromkeys(t for t in map(self._as_typed, values) if t != last))
        if others and not ctx.resilient_parsing:
            named = self.metavar == "NAME" or (self.metavar or "").endswith("FILE")
            path = isinstance(self.type, click.Path) and self.name != "output"
            if named or path or self.name in _SELECTIONS:
                raise InputError(
                    f"{max(self.opts, key=len)} is taken only once, but there are {others} and "
                    f"{last}; keep one, or run the command for each"
                )
            if not isinstance(opts.get("quiet"), list):
                click.echo(f"warning: {last} overrides {others}", err=True)
        return super().consume_value(ctx, {str(self.name): values[-1]})
