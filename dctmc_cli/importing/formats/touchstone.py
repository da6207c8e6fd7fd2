"""Touchstone 1 and 2, as the IBIS Open Forum specifies them. S[i, j] is port i's with j driven.

scikit-rf's reader misreads some valid files without a word, and refuses others.
"""

import logging
import re
from array import array
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.channels import read_positions
from dctmc_cli.importing.formats.numbers import line_error
from dctmc_cli.importing.joining import joined
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.numerics import Array
from dctmc_cli.text import text_lines
from dctmc_cli.units import FREQUENCY_UNITS

log = logging.getLogger(__name__)

SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)
#: The numbers in a file's name that are its band's, and no antenna's.
_BAND = re.compile(r"band[-_ ]?\d+|[\d.]+(-[\d.]+)? ?[kmg]hz", re.IGNORECASE)
_CURE = "check that it was copied in full, and that its suffix gives its number of ports"


@dataclass
class _File:
    """The option line's words, each keyword's, and all the numbers of the network data."""

    options: list[str] | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)
    numbers: "array[float]" = field(default_factory=lambda: array("d"))

    def option(self, choices: tuple[str, ...]) -> str:
        """The first choice is the default."""
        return next((word for word in self.options or [] if word in choices), choices[0])


def _scanned(path: Path, encoding: str | None, ports: int) -> _File:
    file, section = _File(), "network data"
    for number, line in enumerate(text_lines(path, limits.TEXT_BYTES, encoding), 1):
        # Nearly all lines are only numbers, and need none of the tests below.
        if section == "network data" and ports != 2:
            try:
                file.numbers.fromlist([*map(float, line.split())])
                continue
            except ValueError:
                pass
        line = line.split("!")[0].strip().lower()
        if keyword := re.match(r"\[(.*?)\](.*)", line):
            name, line = " ".join(keyword[1].split()), keyword[2]
            if section != "begin information" or name == "end information":
                section, file.keywords[name] = name, []
        if line.startswith("#") and section != "begin information":
            file.options = line[1:].split() if file.options is None else file.options
        elif section != "network data":
            file.keywords.setdefault(section, []).extend(line.split())
        elif words := line.split():
            try:
                values = list(map(float, words))
            except ValueError:
                fault = "is not a whole Touchstone file: this is not numbers with decimal points"
                raise line_error(path, number, f"{fault}; mend it") from None
            # In version 1, a two-port's noise follows it unannounced, from a lower frequency.
            whole = ports == 2 and "version" not in file.keywords and len(file.numbers) % 9 == 0
            if whole and file.numbers and len(values) == 5 and values[0] <= file.numbers[-9]:
                break
            file.numbers.extend(values)
    return file


def _square(file: _File, values: Array, ports: int) -> Array:
    form = (file.keywords.get("matrix format") or ["full"])[0]
    if form == "full":
        by_columns = ports == 2 and file.keywords.get("two-port data order") != ["12_21"]
        return (
            values.reshape(-1, ports, ports).mT if by_columns else values.reshape(-1, ports, ports)
        )
    rows, columns = (np.triu_indices if form == "upper" else np.tril_indices)(ports)
    matrices = np.empty((len(values), ports, ports), complex)
    matrices[:, rows, columns] = matrices[:, columns, rows] = values
    return matrices


def _as_s(file: _File, matrices: Array) -> Array:
    """Version 1 holds Y and Z over the reference already, and version 2 in siemens and ohms."""
    kind, words = file.option(("s", "y", "z")), file.options or []
    if kind == "s":
        return matrices
    if "version" in file.keywords:
        ohms = file.keywords.get("reference") or (
            words[words.index("r") + 1 :][:1] if "r" in words else ["50"]
        )
        roots = np.array(ohms, float) ** (0.5 if kind == "y" else -0.5)
        matrices = roots[:, None] * matrices * roots
    unit = np.eye(matrices.shape[1])
    return np.linalg.solve(unit + matrices, unit - matrices) * (1 if kind == "y" else -1)


def s_parameters(path: Path, encoding: str | None = None) -> tuple[Array, Array]:
    """The frequencies in Hz, and S (frequencies, ports, ports)."""
    ports = int((SUFFIX.fullmatch(path.suffix) or [0, 0])[1] or 0)
    file = _scanned(path, encoding, ports)
    words, keywords = file.options or [], file.keywords
    known = {*FREQUENCY_UNITS, "s", "y", "z", "ma", "db", "ri", "r"}
    if strange := [w for w in words if w not in known and not re.fullmatch(r"[\d.e+-]+", w)]:
        raise InputError(
            f"{path}: its option line has {strange[0]!r}, which is not read; save S-parameters"
        )
    if any(word[0] != "s" for word in keywords.get("mixed-mode order", [])):
        raise InputError(
            f"{path}: has mixed-mode ports, and each antenna needs its own; save it single-ended"
        )
    if not file.numbers:
        raise InputError(f"{path}: holds no S-parameters; check that it was copied in full")
    try:
        ports = int(keywords.get("number of ports", [ports])[0])
        full = keywords.get("matrix format", ["full"]) == ["full"]
        table = np.frombuffer(file.numbers).reshape(
            -1, 1 + ports * (2 * ports if full else ports + 1)
        )
        if (declared := int(keywords.get("number of frequencies", [len(table)])[0])) != len(table):
            raise ValueError(f"it declares {declared} frequencies, and has {len(table)}")
        # The segments of a sweep may share their ends, but a misread table has no order at all.
        repeats = len(set(table[:, 0])) < len(table)
        falls = np.sum(np.diff(table[:, 0]) < 0)
        if not ports or (repeats and falls > len(table) / 4) or not table[:, 0].min() >= 0:
            raise ValueError("its rows do not start with frequencies")
        first, second, form = table[:, 1::2], table[:, 2::2], file.option(("ma", "db", "ri"))
        sizes = 10 ** (np.minimum(first, 2000) / 20) if form == "db" else first
        values = first + 1j * second if form == "ri" else sizes * np.exp(1j * np.radians(second))
        matrices = _as_s(file, _square(file, values, ports))
        order = np.argsort(
            [int(word[1:]) for word in keywords.get("mixed-mode order", [])] or range(ports)
        )
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: is not a whole Touchstone file ({error}); {_CURE}") from None
    hertz = table[:, 0] * FREQUENCY_UNITS[file.option(("ghz", *FREQUENCY_UNITS))]
    matrices = matrices[:, order[:, None], order]
    if not repeats:
        return hertz, matrices
    log.info("%s: a frequency that is there more than once gets the mean of its rows", path)
    each = np.unique(hertz)
    return each, np.array([matrices[hertz == own].mean(axis=0) for own in each])


def read_touchstone(paths: list[Path], options: ImportOptions) -> RawData:
    """Files with fewer ports than there are antennas have their antennas' numbers in their
    names."""
    table = read_positions(paths[0], options)
    networks = [s_parameters(p, options.encoding) for p in paths]
    channels, one_port = [], all(matrices.shape[1] == 1 for _, matrices in networks)
    for path, (_, matrices) in zip(paths, networks, strict=True):
        ports = matrices.shape[1]
        named = [int(n) for n in re.findall(r"\d+", _BAND.sub("", path.stem))]
        if len(paths) == 1 or ports == len(table.points):
            named = []
        elif len(set(named := named[-ports:])) < ports:
            raise InputError(
                f"{path}: its name must end with its {ports} antennas' numbers, as in ant3_ant7; "
                "rename it"
            )
        channels.append(np.array(named))
    used, parts = np.unique(np.concatenate(channels)), []
    places = table.of(paths[0], used) if len(used) else table.points
    for path, own, (hertz, matrices) in zip(paths, channels, networks, strict=True):
        ports = np.arange(matrices.shape[1])
        points = (
            places[np.searchsorted(used, own)]
            if len(own)
            else table.of(path, ports + 1, every=True)
        )
        # A port's own reflection is mostly that of its antenna, but one port has nothing else.
        if not one_port:
            matrices[:, ports, ports] = np.nan
        # An analyser that drives only its first port, as a NanoVNA does, writes zeros for the rest.
        matrices[:, ~matrices.any(axis=0)] = np.nan
        conventions = table.unit, "hz", None, "plus", "fit"
        raw = RawData("touchstone", {"total": matrices}, points, points, hertz, True, *conventions)
        parts.append(replace(raw, echoes=one_port))
    return joined(paths[0].parent, parts, one_port or options.relative)
