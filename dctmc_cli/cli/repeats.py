"""Options that are given more than once. Left to itself, Click keeps the last value in silence."""

from pathlib import Path

import click

from dctmc_cli.errors import InputError

#: Options that name an input, or pick a part of one, although their values are no paths or texts.
_SELECTIONS = {"at", "band", "frequency", "panels", "quantity", "scan", "shard"}
#: Options that take a path or a text, but name no input.
_SETTINGS = {
    *("output", "scheduler", "title", "style", "colour", "dash"),
    *("axes", "carrier", "encoding", "permittivity", "sample_rate", "time_gain", "time_step"),
}


def _names_an_input(option: click.Option) -> bool:
    free = isinstance(option.type, click.Path) or option.type is click.STRING
    return option.name in _SELECTIONS or (free and option.name not in _SETTINGS)


def _collecting(option: click.Option) -> click.Option:
    """An option with the same flags that keeps every value, and converts none but paths."""
    flags = [str(option.name), *option.opts]
    if option.is_flag:
        opposites = [f" /{flag}" for flag in option.secondary_opts]
        return click.Option([*flags, *opposites], is_flag=True, multiple=True, default=())
    kind = (
        click.Path(path_type=Path, readable=False) if isinstance(option.type, click.Path) else str
    )
    return click.Option(flags, type=kind, nargs=option.nargs, multiple=True)


def _as_typed(option: click.Option, value: object) -> str:
    if option.is_flag:
        return (option.opts if value else option.secondary_opts)[0]
    words = value if isinstance(value, tuple) else (value,)
    return " ".join([max(option.opts, key=len), *map(str, words)])


def check_repeats(command: click.Command, arguments: list[str]) -> None:
    """Refuse different values for an input. For a setting, say that the last value holds.

    A script may override a setting by appending it, but a second input means "this one too".
    """
    if isinstance(command, click.Group):
        if arguments and arguments[0] in command.commands:
            check_repeats(command.commands[arguments[0]], arguments[1:])
        return
    options = [param for param in command.params if isinstance(param, click.Option)]
    collector = click.Command(command.name, params=[*map(_collecting, options)])
    # Every other mistake is left for the command itself to report.
    given = collector.make_context(command.name, list(arguments), resilient_parsing=True).params
    for option in options:
        values = given.get(str(option.name)) or ()
        if option.multiple or len(set(values)) < 2:
            continue
        typed = [_as_typed(option, value) for value in values]
        if _names_an_input(option):
            raise InputError(
                f"{max(option.opts, key=len)} is taken only once, but there are "
                f"{' and '.join(dict.fromkeys(typed))}; keep one, or run the command for each"
            )
        if not given.get("quiet"):
            dropped = " and ".join(dict.fromkeys(text for text in typed if text != typed[-1]))
            click.echo(f"warning: {typed[-1]} overrides {dropped}", err=True)
