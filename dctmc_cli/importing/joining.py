"""One scan in many files: a file for each shot, each pair of antennas or each frequency."""

import logging
from collections import Counter
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import RawData, in_order
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics.linalg import distinct

log = logging.getLogger(__name__)

#: The suffixes that name one format.
_FAMILIES = (".sgy", ".segy"), (".h5", ".hdf5", ".hdf"), (".seg2", ".sg2")
#: An instrument that writes one of these formats may well have measured a pair more than once.
_REPEATED = ("segy", "seg2", "touchstone", "mala")
#: In a folder these are not the scan, unless there is nothing else.
_ASIDE = (".yaml", ".yml", ".json", ".md", ".log", ".sh", ".py", ".m", ".in", ".png", ".pdf", ".db")


def _visible(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name[0] not in ".~"]


def _family(path: Path) -> str:
    """Files of one family are of one format. Seismographs may put the shot's number in the
    suffix."""
    suffix = path.suffix.lower()
    if suffix[1:].isdecimal():
        return ""
    return next((family[0] for family in _FAMILIES if suffix in family), suffix)


def _in_folder(folder: Path, aside: set[Path]) -> list[Path]:
    """Its files of the commonest format; or those of its folders, if it has none of its own."""

    def wanted(paths: list[Path]) -> list[Path]:
        files = [path for path in paths if path.is_file() and path.resolve() not in aside]
        return [path for path in files if path.suffix.lower() not in _ASIDE]

    folders = [p for p in _visible(folder) if p.is_dir() and p.resolve() not in aside]
    inside = wanted(_visible(folder)) or [p for own in folders for p in wanted(_visible(own))]
    if not inside:
        raise InputError(f"{folder}: holds no files of a scan; give the folder that has them")
    # A radar's survey is its file of traces, with others beside it.
    inside = [path for path in inside if path.suffix.lower() in (".rd3", ".rd7")] or inside
    families = Counter(sorted(map(_family, inside)))
    commonest = families.most_common(1)[0][0]
    skipped = [path.name for path in in_order(inside) if _family(path) != commonest]
    skipped += [f"{own.name}/" for own in in_order(folders) if inside[0].parent == folder]
    if skipped:
        log.warning(
            "%s: only its %d %s files are read, and not %s%s; name the files to choose others",
            *(folder, families[commonest], commonest or "numbered", ", ".join(skipped[:5])),
            f" and {len(skipped) - 5:,} more" * (len(skipped) > 5),
        )
    return [path for path in inside if _family(path) == commonest]


def scan_files(paths: list[Path], others: list[Path]) -> list[Path]:
    """In their natural order. Of a folder, the files of its commonest format, less the `others`."""
    aside = {path.resolve() for path in others}
    found = [p for path in paths for p in (_in_folder(path, aside) if path.is_dir() else [path])]
    if len(found) > limits.SCAN_FILES:
        raise InputError(
            f"{paths[0]}: has over the limit of {limits.SCAN_FILES:,} files; merge them"
        )
    if (ordered := in_order(found))[1:] and ordered != paths:
        log.info(
            "the files are taken in the order of their numbers: %s … %s", ordered[0], ordered[-1]
        )
    return ordered


def joined(path: Path, parts: list[RawData], migrated: bool = False) -> RawData:
    """Transducers at one position are the same one. What an instrument has measured in several
    files is stacked; any other two files may not hold the same measurement. In a scan that is to be
    `migrated`, receivers that move with the source always stay so."""
    first, *others = parts
    if not others:
        return first
    own = {"fields", "sources", "detectors", "spectrum"}
    for number, part in enumerate(others, 2):
        unlike = [
            f.name
            for f in fields(part)
            if f.name not in own and getattr(part, f.name) != getattr(first, f.name)
        ]
        unlike += ["fields"] * (part.fields.keys() != first.fields.keys())
        unlike += ["positions"] * (
            part.detectors.shape[1:] != first.detectors.shape[1:] or part.detectors.ndim != 2
        )
        if unlike:
            raise InputError(
                f"{path}: file number {number} differs from the first in its "
                f"{unlike[0].replace('_', ' ')}; import only the files of one scan together"
            )
    lists = [
        [p.spectrum.real[:, None] for p in parts],
        [p.detectors for p in parts],
        [p.sources for p in parts],
    ]
    found = [distinct(np.concatenate(own)) for own in lists]
    shape = tuple(len(values) for values, _ in found)
    alike = all(
        p.detectors.shape == first.detectors.shape and np.array_equal(p.spectrum, first.spectrum)
        for p in parts
    )
    if alike and shape[2] == sum(map(len, lists[2])) and shape[1] > 3 * len(first.detectors):
        spreads = np.concatenate([np.repeat(p.detectors[None], len(p.sources), 0) for p in parts])
        stacked = {name: np.dstack([p.fields[name] for p in parts]) for name in first.fields}
        if migrated or (
            spreads.shape[2] == 3
            and np.linalg.matrix_rank(found[1][0] - found[1][0][0], 1e-3 * np.ptp(spreads)) == 3
        ):
            return replace(first, fields=stacked, sources=found[2][0], detectors=spreads)
    check_declared_size(f"{path}: Φ of shape {shape}", int(np.prod(shape)) * len(first.fields))
    cubes = {name: np.zeros(shape, complex) for name in first.fields}
    counts = {name: np.zeros(shape, np.int32) for name in first.fields}
    numbers = [
        np.split(index, np.cumsum(list(map(len, own)))[:-1])
        for (_, index), own in zip(found, lists, strict=True)
    ]
    for number, (part, *places) in enumerate(zip(parts, *numbers, strict=True), 1):
        for name, cube in cubes.items():
            where, measured = np.ix_(*places), ~np.isnan(part.fields[name])
            if first.format not in _REPEATED and np.any(counts[name][where] * measured):
                raise InputError(
                    f"{path}: file number {number} has a source and a receiver that an earlier one "
                    "has too; give each shot its own position, and keep the reference apart"
                )
            cube[where] += np.where(measured, part.fields[name], 0)
            counts[name][where] += measured
    if repeated := max(np.any(own > 1, axis=0).sum() for own in counts.values()):
        log.warning(
            "%s: %d pairs are in more than one file, and are stacked; if those files are of "
            "different scans, import them apart",
            *(path, repeated),
        )
    for name, cube in cubes.items():
        cube /= np.maximum(counts[name], 1)
        cube[counts[name] == 0] = np.nan
    spectrum = np.concatenate([p.spectrum for p in parts])[np.unique(found[0][1], True)[1]]
    return replace(
        first, fields=cubes, spectrum=spectrum, detectors=found[1][0], sources=found[2][0]
    )
