"""No option of any command drops a repeated value in silence."""

from pathlib import Path

import click
import pytest

from dctmc_cli.cli.main import dctmc
from dctmc_cli.errors import InputError


def check_repeats(command, words):
    """Take each option's value from the words, but convert none and run nothing."""
    while isinstance(command, click.Group):
        command, words = command.commands[words[0]], words[1:]
    context = click.Context(command)
    given = command.make_parser(context).parse_args(words)[0]
    for param in command.params:
        param.consume_value(context, given)


def single_options(command=dctmc, words=()):
    for name, inner in getattr(command, "commands", {}).items():
        yield from single_options(inner, (*words, name))
    for option in command.params:
        valued = isinstance(option, click.Option) and (not option.is_flag or option.secondary_opts)
        if valued and not option.multiple:
            yield words, option


def test_every_option_refuses_or_names_a_value_that_it_would_drop(capsys):
    refused = set()
    for words, option in single_options():
        first = [option.opts[0], *["1"] * option.nargs * (not option.is_flag)]
        second = option.secondary_opts or [option.opts[-1], *["2"] * option.nargs]
        check_repeats(dctmc, [*words, *first, *first])
        assert not capsys.readouterr().err
        try:
            check_repeats(dctmc, [*words, *first, *second])
            said = capsys.readouterr().err
            assert "overrides" in said
        except InputError as error:
            said = str(error)
            refused.add(option.opts[0])
        assert max(option.opts, key=len) in said
    files = {"--data", "--start", "--instrument", "--reference", "--phase", "--labels"}
    assert refused > files | {"--region", "--at", "--band", "--quantity", "--shard"}


@pytest.mark.parametrize(
    ("line", "both"),
    [
        ("invert disc.yaml -o r.h5 --data a.h5 --data=b.h5", "--data a.h5 and --data b.h5"),
        ("import a.npz -o r.h5 --at 1e9 --at 2e9", "--at 1e9 and --at 2e9"),
        ("plot slices a.h5 -o r.png --as q --quantity chi", "--quantity q and --quantity chi"),
    ],
)
def test_a_second_input_is_refused_before_any_work(cli, line, both):
    assert both in cli(line, code=2).stderr and not list(Path().glob("r.*"))


def test_the_last_of_a_setting_holds(cli):
    run = cli("simulate disc.yaml -o a.h5 --output b.h5")
    assert "--output b.h5 overrides --output a.h5" in run.stderr
    assert not cli("simulate disc.yaml -qo a.h5 -o c.h5").stderr
    assert sorted(path.name for path in Path().glob("*.h5")) == ["b.h5", "c.h5"]


def test_a_script_may_override_its_threads(cli, monkeypatch):
    counts = []
    monkeypatch.setattr("dctmc_cli.cli.options.limit_threads", counts.append)
    run = cli("simulate disc.yaml -o a.h5 --dry-run --threads 8 --threads 1")
    assert counts == [1] and "--threads 1 overrides --threads 8" in run.stderr


def test_what_only_looks_like_a_repeat_is_none(capsys):
    check_repeats(dctmc, ["invert", "--data", "a.h5", "--data", "./a.h5", "--force", "--force"])
    check_repeats(dctmc, ["report", "--title", "-o", "-o", "a.html", "--", "-o", "b.html"])
    assert not capsys.readouterr().err
