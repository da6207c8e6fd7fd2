"""Users' text files: the one place where their bytes become characters."""

import difflib
import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from dctmc_cli.errors import InputError
from dctmc_cli.memory import format_bytes

PathLike = str | os.PathLike[str]

#: The encoding is judged from the first _HEAD_BYTES, which cover any config.
_HEAD_BYTES = 4 * 2**20
#: A few numbers and a degree sign fit any code page, so only the usual one is a candidate.
_CODECS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
#: Word processors swap these in unasked.
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": ""})


def read_bytes(path: Path, limit: int) -> bytes:
    """At most `limit` bytes from the start of a file."""
    try:
        with open(path, "rb") as file:
            chunks = []
            while limit > 0 and (chunk := file.read(min(limit, 2**24))):
                chunks.append(chunk)
                limit -= len(chunk)
            return b"".join(chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _codec(head: bytes) -> str | None:
    """The encoding of a file that begins so; None if it is no text."""
    # Most configs are plain ASCII, and chardet takes a tenth of a second to load.
    if len(head) < _HEAD_BYTES and re.fullmatch(rb"[\t\n\r -~]+", head):
        return "utf-8"
    import chardet

    # DOS ends a text with Ctrl-Z, which is no part of it.
    found = chardet.detect(head.rstrip(b"\x1a"), max_bytes=len(head) + 1, include_encodings=_CODECS)
    return found["encoding"]


def text_lines(path: Path, limit: int, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file of at most `limit` bytes, with "\\n" for every kind of line end."""
    # A pipe or a device can be read only once, and has no size to go by.
    head = read_bytes(path, _HEAD_BYTES if (regular := path.is_file()) else limit + 1)
    if (path.stat().st_size if regular else len(head)) > limit:
        raise InputError(f"{path}: is larger than the limit of {format_bytes(limit)} for its kind")
    binary = InputError(f"{path}: is not a text file; check that it is the one you meant")
    if not (codec := encoding or _codec(head)):
        raise binary
    try:
        # A stray byte becomes U+FFFD, which no reader takes for part of a number.
        with (
            open(path, "rb") if regular else io.BytesIO(head) as raw,
            io.TextIOWrapper(raw, codec, "strict" if encoding else "replace") as file,
        ):
            for line in file:
                if "\0" in line:
                    raise binary
                # UTF-8's mark stays on a file to which a Windows-1252 program has added.
                line = line.removeprefix("ï»¿").replace("\x1a", "")
                yield line if line.isascii() else line.translate(_LOOKALIKES)
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not an encoding; try utf-8 or cp1252") from None
    except UnicodeError as error:
        fault = f"does not fit --encoding {encoding} ({error})"
        raise InputError(f"{path}: {fault}; drop the flag") from None


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    return "".join(text_lines(path, limit, encoding))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(choices) or 'none'}"


def counting_key(name: str) -> list[str]:
    """Sorts names as people count, with 2 before 10."""
    return [p.zfill(20) if p.isdecimal() else p for p in re.split(r"(\d+)", name.lower())]


def in_counting_order(names: Sequence[str]) -> list[int]:
    """The names' indices as people count, with −10 before −5, and 0.125 before 0.25.

    After a letter, a hyphen is a sign only if some name has a number there without one. A point is
    no decimal point if two names would then be equal, as run1.1 and run1.10 would.
    """
    names = [name.lower().replace("−", "-") for name in names]
    bare = {name[: found.start()] for name in names for found in re.finditer(r"\+?\d+", name)}

    def key(name: str, decimals: str) -> tuple[tuple[str, Decimal], ...]:
        parts, place = [], 0
        for found in re.finditer(rf"([-+]?)(\d+{decimals})", name):
            before, text = name[: found.start()], name[place : found.start()]
            signed = not before[-1:].isalnum() or (before[-1].isalpha() and before in bare)
            sign, text = (found[1], text) if signed else ("", text + found[1])
            parts.append((text, Decimal(sign + found[2])))
            place = found.end()
        return *parts, (name[place:], Decimal("-inf"))

    keys = [key(name, r"(?:\.\d+)?") for name in names]
    if len(set(keys)) < len(set(names)):
        keys = [key(name, "") for name in names]
    return sorted(range(len(names)), key=keys.__getitem__)


def plan_lines(plan: dict[str, Any]) -> list[str]:
    """A plan's summary for people, with a line for each decision."""
    blocks = [name + " (required)" * (name in plan["required"]) for name in plan["instrument"]]
    decisions = {
        "starts": ", then ".join(plan["starts"]),
        "optimiser": plan["optimiser"],
        "propagator": plan["propagator"],
        "prior": plan["prior"],
        "instrument": ", ".join(blocks),
        "held out": plan["held_out"],
    }
    lines = [f"{name}: {choice}" for name, choice in decisions.items() if choice]
    lines += [f"no {item['feature']}: {item['reason']}" for item in plan["off"]]
    return lines + [f"unused {item['setting']}: {item['reason']}" for item in plan["unused"]]


def rounded_to_error(value: float, error: float) -> tuple[str, str]:
    """Both, to the error's second digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:.2g}"
    last = int(f"{error:.1e}".split("e")[1]) - 1
    value, error = (round(number, -last) + 0 for number in (value, error))
    if max(abs(value), error) >= 1e-4:
        return f"{value:.{max(0, -last)}f}", f"{error:.{max(0, -last)}f}"
    digits = max(0, int(f"{value:e}".split("e")[1]) - last) if value else 0
    return f"{value:.{digits}e}", f"{error:.1e}"


def as_path(name: str, given: PathLike) -> Path:
    """For the argument `name` of a public function."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name}: is of type {type(given).__name__}; give a path")
    return Path(given)
