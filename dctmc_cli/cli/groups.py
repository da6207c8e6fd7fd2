"""A group of commands that lists them in full, and knows a file where a command belongs."""

import os

import click


class Group(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """In the order in which they were added. Click would cut each sentence to one line."""
        rows = [(name, own.get_short_help_str(200)) for name, own in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self.commands and os.path.isfile(args[0]) and not ctx.resilient_parsing:
            ctx.fail(f"{args[0]} is a file; put one of these before it: {', '.join(self.commands)}")
        return super().resolve_command(ctx, args)
