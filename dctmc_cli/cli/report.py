"""`report`."""

from pathlib import Path

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content


@click.command()
@click.argument("path", metavar="FILE_OR_DIR", type=options.PATH)
@options.output("The page to write; by default NAME.html, here.", False)
@option("--title", help="The page's title.")
@options.quiet
def report(path: Path, output: Path | None, force: bool, title: str | None) -> None:
    """Write one self-contained HTML page for a result or a sweep's folder.

    \b
    Examples:
      dctmc report result.h5 -o result.html
      dctmc report study -o study.html
    """
    from dctmc_cli.report import writing

    output = output or Path(f"{path.resolve().stem}.html")
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: a page's name must end in .html")
    with new_output(output, force, [path]):
        replace_content(output, writing.report(path, title))
    click.echo(output)
