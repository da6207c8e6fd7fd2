"""The text above a table: a title's words and unit, a row of units, and the unit of a caption."""

import re
from collections.abc import Collection
from pathlib import Path

from dctmc_cli.importing.formats.cells import QUANTITY
from dctmc_cli.importing.formats.numbers import line_error
from dctmc_cli.units import UNITS, plain, unit_name

#: A unit stands in brackets, after "in" or "unit", or on a title's end. It is a setting's own, and
#: not the table's, if a number follows as in "radius (mm): 50".
_CAPTION = re.compile(r'(?:^\W*(?=\S+$)|[(\[/_]|\bin |\bunits?\W+) *(?=([^][\s(),;:="]+)[])]?(.*))')
_SETTING = re.compile(r" *([:=]|is|was) *[-+.]?\d.*|\W*\d[\d.,e+-]*\W*")
#: A wavenumber's 1/mm is named by its length, and a dash is no unit.
_RECIPROCAL = re.compile(r"^(1|rad)/|\^?-1$|^-+$")


def _unit(text: str) -> str:
    """That of a bracket, which may go on as "in dB re 1" does."""
    first = unit_name(re.split(r"[ ,;]", text.strip().removeprefix("in "))[0])
    return first if first in UNITS and "/" not in text else _RECIPROCAL.sub("", unit_name(text))


def words_and_unit(
    title: str, units: Collection[str], names: Collection[str] = ()
) -> tuple[list[str], str | None]:
    """The unit is a later word that is one of the `units`, or else whatever stands in brackets.

    One of the `names` is a word even in brackets, as phi is in Re(phi).
    """
    title, found = plain(re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", title)), list[str]()
    for bracket in re.finditer(r"[(\[]([^()\[\]]*)[)\]]", title):
        if bracket[1].strip() not in names:
            title, found = title.replace(bracket[0], " "), [*found, _unit(bracket[1])]
    words = re.findall(r"[a-z0-9]+", title)
    prose = {"of", "for", "the", "per", "at", "with", "from"} & set(words)
    for n in range(len(words) - 1, 0, -1):
        bare = not prose and not words[n - 1].isdigit() and (words[n][1:] or not words[n + 1 :])
        if unit_name(words[n]) in units and (bare or words[n - 1] == "in"):
            found.insert(0, unit_name(words.pop(n)))
            break
    return words, max(found, key=UNITS.__contains__, default="") or None


def row_of_units(cells: list[str], width: int, commented: bool) -> list[str]:
    """What each of a table's `width` columns may state as its unit; nothing for a row of values."""
    if any(map(QUANTITY.fullmatch, cells)) or (commented and len(cells) != width):
        return []
    return [words_and_unit(c, UNITS)[1] or _RECIPROCAL.sub("", unit_name(c)) for c in cells]


def one_unit(path: Path, stated: dict[str, int], choices: Collection[str]) -> str | None:
    """`stated` gives the number of each unit's line."""
    if len(stated) > 1 or not {*stated} <= {*choices}:
        fault = f"the {'units are' if len(stated) > 1 else 'unit is'} {', '.join(sorted(stated))}"
        cure = f"use one of {', '.join(choices)} throughout"
        raise line_error(path, max(stated.values()), f"{fault}; {cure}")
    return next(iter(stated), None)


def caption_units(line: str) -> list[str]:
    """The words that stand where a unit would, as in "positions in mm, measured 2024"."""
    line = plain(re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", "_", line[:200])).strip(' \t\n,;"')
    return [_unit(word) for word, rest in _CAPTION.findall(line) if not _SETTING.fullmatch(rest)]
