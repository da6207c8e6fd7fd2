"""One scan in many files: a file for each shot, each pair of antennas or each frequency."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import RawData, in_order
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics.linalg import distinct

#: In a folder these are not the scan, unless there is nothing else.
_ASIDE = (".yaml", ".yml", ".json", ".md", ".log", ".sh", ".py", ".m", ".in", ".png", ".pdf", ".db")


def scan_files(paths: list[Path], others: list[Path]) -> list[Path]:
    """In their natural order. Of a folder, the files of its commonest suffix, less the `others`."""
    found, aside = [], {path.resolve() for path in others}
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        inside = [p for p in path.iterdir() if p.is_file() and p.name[0] not in ".~"]
        inside = [p for p in inside if p.resolve() not in aside and p.suffix.lower() not in _ASIDE]
        if not inside:
            raise InputError(f"{path}: holds no files of a scan; give the folder that has them")
        # A radar's survey is its file of traces, with others beside it.
        inside = [p for p in inside if p.suffix.lower() in (".rd3", ".rd7")] or inside
        # Seismographs may put the shot's number in the suffix.
        kinds = [p.suffix.lower() if not p.suffix[1:].isdecimal() else "" for p in inside]
        commonest = max(sorted(set(kinds)), key=kinds.count)
        found += [p for p, kind in zip(inside, kinds, strict=True) if kind == commonest]
    if len(found) > limits.SCAN_FILES:
        raise InputError(
            f"{paths[0]}: has over the limit of {limits.SCAN_FILES:,} files; merge them"
        )
    return in_order(found)


def joined(path: Path, parts: list[RawData]) -> RawData:
    """Transducers at one position are the same one. No two files may hold the same measurement."""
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
        if (
            spreads.shape[2] == 3
            and np.linalg.matrix_rank(found[1][0] - found[1][0][0], 1e-3 * np.ptp(spreads)) == 3
        ):
            return replace(first, fields=stacked, sources=found[2][0], detectors=spreads)
    check_declared_size(f"{path}: Φ of shape {shape}", int(np.prod(shape)) * len(first.fields))
    cubes = {name: np.full(shape, np.nan + 0j) for name in first.fields}
    numbers = [
        np.split(index, np.cumsum(list(map(len, own)))[:-1])
        for (_, index), own in zip(found, lists, strict=True)
    ]
    for number, (part, *places) in enumerate(zip(parts, *numbers, strict=True), 1):
        for name, cube in cubes.items():
            earlier, new = cube[np.ix_(*places)], part.fields[name]
            if np.any(~np.isnan(earlier) & ~np.isnan(new)):
                raise InputError(
                    f"{path}: file number {number} has a source and a receiver that an earlier one "
                    "has too; give each shot its own position, and keep the reference apart"
                )
            cube[np.ix_(*places)] = np.where(np.isnan(new), earlier, new)
    spectrum = np.concatenate([p.spectrum for p in parts])[np.unique(found[0][1], True)[1]]
    return replace(
        first, fields=cubes, spectrum=spectrum, detectors=found[1][0], sources=found[2][0]
    )
