"""Users' text files: the one place where their bytes become characters."""

import codecs
import difflib
from collections.abc import Iterable
from pathlib import Path

from dctmc_cli.errors import InputError
from dctmc_cli.memory import format_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Word processors swap these in unasked.
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})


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


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with "\\n" for every kind of line end.

    Bytes that are not UTF-8 are read as Windows-1252. That guess cannot change a number or a
    key, since those are ASCII.
    """
    raw = b"" if path.is_file() and path.stat().st_size > limit else read_bytes(path, limit + 1)
    if len(raw) > limit or (not raw and path.stat().st_size > limit):
        raise InputError(f"{path}: is larger than the limit of {format_bytes(limit)} for its kind")
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not an encoding; try utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{path}: is not {encoding} text ({error}); save it as UTF-8"
            ) from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; check that it is the one you meant")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(choices) or 'none'}"
