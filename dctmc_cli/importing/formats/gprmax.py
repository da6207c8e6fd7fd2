"""The output of gprMax, which holds one shot.

A 2D model is one cell thick for TM waves, and two for TE waves. Its scalar field is the component
across the plane: of E for TM, and of H for TE. Sources and components are named here as in Ez, for
an electric dipole or field along z, and Hz for a magnetic one.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.clock import time_axis
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces, all_pairs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import counting_key

log = logging.getLogger(__name__)

#: A component whose energy is under EMPTY·the strongest one's is round-off, or the walls' echo.
EMPTY = 1e-6


def is_gprmax(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with reading(path) as reader:
        return reader.attribute("gprMax") is not None


def _driven_sources(reader: Reader) -> list[str]:
    """An antenna that only listens is a source whose waveform is zero."""
    groups = "srcs", "tls", "frills"
    sources = [f"{group}/{name}" for group in groups for name in reader.names(group)]
    waveforms = (
        reader.optional(f"{own}/{'Vinc' if reader.has(f'{own}/Vinc') else 'excitation/samples'}")
        for own in sources
    )
    return [own for own, sent in zip(sources, waveforms, strict=True) if sent is None or sent.any()]


def _stated_axis(reader: Reader, source: str) -> str | None:
    """x, y or z. Versions before 4 do not state it."""
    holders = filter(reader.has, (source, f"{source}/excitation"))
    stated = (reader.attribute("Polarisation", of=holder) for holder in holders)
    return next((axis for axis in stated if axis in ("x", "y", "z")), None)


def _per_axis(reader: Reader, *keys: str) -> Array:
    """(3,), or zeros. Older versions join the keys with commas."""
    stated = reader.attribute("_".join(keys), reader.attribute(", ".join(keys), [0, 0, 0]))
    return np.reshape(stated, 3).astype(float)


def _thin_axis(reader: Reader) -> int | None:
    """The axis across a 2D model."""
    thin = np.flatnonzero(np.isin(_per_axis(reader, "nx", "ny", "nz"), (1, 2)))
    return int(thin[0]) if len(thin) == 1 else None


def _energies(reader: Reader, receivers: list[str], field: str) -> Array:
    """(receivers, 3) of the `field` E or H, with 0 for a component that was not stored."""
    found = (reader.optional(f"{own}/{field}{axis}") for own in receivers for axis in "xyz")
    energies = [0 if trace is None else np.sum(np.square(trace, dtype=float)) for trace in found]
    return np.reshape(energies, (-1, 3))


def _likely_axis(energies: Array, offsets: Array) -> int:
    """That for which a dipole's far field, p − (p·r)r, shares its energy among the components as
    the receivers do."""
    if (stored := energies.any(axis=0)).sum() == 1:
        return int(stored.argmax())
    outwards = offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-30)
    fields = np.eye(3)[:, None] - outwards.T[:, :, None] * outwards
    sizes = np.maximum(np.linalg.norm(fields, axis=2), 1e-30)
    shares = np.sqrt(energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-300))
    # Of axes that are alike, z is taken.
    return 2 - int(np.argmax(np.sum(np.sum(np.abs(fields) * shares, axis=2) / sizes, axis=1)[::-1]))


def _dipole(reader: Reader, source: str, receivers: list[str], offsets: Array) -> str:
    """The source's kind and axis. One that no model of ours has is refused."""
    field = "H" if reader.attribute("Type", of=source) == "MagneticDipole" else "E"
    stated, thin = _stated_axis(reader, source), _thin_axis(reader)
    if thin is None:
        if field == "H":
            raise InputError(
                f"{reader.path}: its source is a magnetic dipole, and in 3D only electric ones are "
                "modelled; simulate it with #hertzian_dipole, or as a 2D TE model"
            )
        return field + (stated or "xyz"[_likely_axis(_energies(reader, receivers, "E"), offsets)])
    across = "xyz"[thin]
    # Versions before 4 have only TM waves, which a magnetic dipole sends if it lies in the plane.
    if stated != across and (stated or field == "H"):
        kind, cure = ("a magnetic", "hertzian") if field == "H" else ("an electric", "magnetic")
        raise InputError(
            f"{reader.path}: its source is {kind} dipole in the plane of a 2D "
            f"{'TM' if field == 'H' else 'TE'} model, and only sources that send alike in all "
            f"directions are modelled; simulate it with #{cure}_dipole along {across}"
        )
    return field + across


def _component(reader: Reader, receivers: list[str], dipole: str, named: str | None) -> str:
    component = named or dipole
    modelled = ["Ex", "Ey", "Ez"] if _thin_axis(reader) is None else [dipole]
    if component not in modelled:
        raise InputError(
            f"{reader.path}: --traces: {component} is not modelled, and the wave is in "
            f"{', '.join(modelled)}; drop the flag"
        )
    if not all(reader.has(f"{name}/{component}") for name in receivers):
        cure = ", or name another component with --traces" * (len(modelled) > 1)
        raise InputError(f"{reader.path}: its receivers lack {component}; have #rx store it{cure}")
    energies = _energies(reader, receivers, component[0]).sum(axis=0)
    if energies["xyz".index(component[1])] < EMPTY * energies.max():
        raise InputError(
            f"{reader.path}: {component} is next to nothing, and the wave is in "
            f"{component[0]}{'xyz'[energies.argmax()]}; give that with --traces"
        )
    return component


def _within_cell(reader: Reader, component: str) -> Array:
    """From a cell's corner, which is the stated position, to where Yee's lattice has that
    component: E on the middle of an edge, and H on that of a face."""
    along = np.arange(3) == "xyz".index(component[1])
    return (along if component[0] == "E" else ~along) * _per_axis(reader, "dx", "dy", "dz") / 2


def read_gprmax(path: Path, options: ImportOptions) -> Traces:
    with reading(path) as reader:
        sources = _driven_sources(reader)
        receivers = [f"rxs/{name}" for name in sorted(reader.names("rxs"), key=counting_key)]
        places = [reader.attribute("Position", of=name) for name in sources + receivers]
        if len(sources) > 1:
            raise InputError(
                f"{path}: has {len(sources)} sources that send at once; simulate a shot for each"
            )
        if not sources or not receivers or None in places:
            raise InputError(
                f"{path}: needs one point source, and receivers with their positions; import "
                "gprMax's files as it wrote them, not merged"
            )
        stored = (f"{receivers[0]}/{name}" for name in reader.names(receivers[0]))
        longest = max((reader.dataset(name).size for name in stored), default=0)
        check_declared_size(str(path), longest * len(receivers), 8)
        sent, read = np.split(np.array(places, float), [1])
        dipole = _dipole(reader, sources[0], receivers, read - sent)
        component = _component(reader, receivers, dipole, options.names.get("traces"))
        sent, read = sent + _within_cell(reader, dipole), read + _within_cell(reader, component)
        (samples,) = reader.dataset(first := f"{receivers[0]}/{component}").shape
        rate, start = time_axis(path, options, samples, 1 / reader.attribute("dt"))
        start += float(reader.attribute("TimeSampleOffset", 0, of=first))
        polarization = axes = None
        if (thin := _thin_axis(reader)) is not None:
            sent, read = np.delete(sent, thin, 1), np.delete(read, thin, 1)
            polarization = "te" if dipole[0] == "H" else "tm"
        elif _stated_axis(reader, sources[0]):
            axes = "xyz".index(dipole[1]), "xyz".index(component[1])
        elif component != "Ez" and not options.names:
            log.info("%s: the source seems to be along %s, so %s is read", path, dipole[1], dipole)

    def blocks() -> Iterator[Block]:
        with reading(path) as reader:
            yield (
                np.arange(len(receivers)),
                np.array([reader.array(f"{n}/{component}") for n in receivers]),
            )

    own = sent, read, all_pairs(len(receivers), 1), samples, rate, start, blocks, "m"
    return Traces(path, "gprmax", *own, polarization=polarization, dipole_axes=axes)
