"""From one scan's traces, in however many files, to its fields: repaired, gated, transformed."""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.data.picks import Picks, in_two_wells
from dctmc_cli.errors import InputError
from dctmc_cli.importing.joining import joined
from dctmc_cli.importing.positions import flattened, section
from dctmc_cli.importing.raw import ImportOptions, RawData, Timing
from dctmc_cli.importing.signals.arrivals import first_arrivals, may_be_picked
from dctmc_cli.importing.signals.clipping import Declipper, EchoDeclipper
from dctmc_cli.importing.signals.dipoles import check_same_wave, with_stated_dipoles
from dctmc_cli.importing.signals.echoes import (
    TAPER,
    close_frequencies,
    echo_band,
    hold_echoes,
    is_profile,
)
from dctmc_cli.importing.signals.gather import shown_gather
from dctmc_cli.importing.signals.gating import Gate, direct_gate, echo_mute
from dctmc_cli.importing.signals.pulse import Sample
from dctmc_cli.importing.signals.reach import check_reach, unreached
from dctmc_cli.importing.signals.relative import check_flags
from dctmc_cli.importing.traces import Traces
from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS

log = logging.getLogger(__name__)

#: No position or time is this large, in any unit.
ABSURD = 1e30
#: For 3D spreading each frequency has a twin this much higher, which shows each wave's delay.
TWIN = 3e-3


class Conditioning:
    """A scan shares one set of frequencies and one gate with the `others`, which are its reference
    and its baseline. `table` holds the user's picks. Its own `options` have what it has found out:
    whether the traces hold echoes, the wave speed of their first arrivals, and the antennas'
    orientations."""

    def __init__(
        self,
        path: Path,
        files: list[Traces],
        others: dict[str, list[Traces]],
        options: ImportOptions,
        table: Array | None = None,
    ) -> None:
        self._files = {"scan": files} | others
        self._change(lambda own: replace(own, plane_waves=options.plane_waves))
        files, like = self._files["scan"], self._files["scan"][0]
        for own in itertools.chain(*self._files.values()):
            if own.samples < 8:
                raise InputError(
                    f"{own.path}: a trace has only {own.samples} samples; check --axes"
                )
            if not all(
                np.all(np.abs(v) < ABSURD) for v in (own.sources, own.detectors, own.starts)
            ):
                raise InputError(f"{own.path}: a position or a start time is not finite; mend it")
        for own in files:
            if not np.isclose(own.rate, like.rate, 1e-6, 0):
                raise InputError(
                    f"{own.path}: its sample rate is not that of {like.path}; resample it"
                )
        check_same_wave(files, [*others.values()])
        if options.time_convention == "plus" and not like.carrier:
            raise InputError(f"{path}: traces have no time convention; drop --time-convention")
        may_echo = options.echoes is None and not options.calibrate
        profile = may_echo and options.picks in (None, "none") and is_profile(files)
        options = replace(options, echoes=True) if profile else options
        self.samples = {role: Sample(own) for role, own in self._files.items()}
        purest = self.samples.get("reference", self.samples["scan"])
        metres = LENGTH_UNITS.get(options.length_unit or like.unit or "", 1.0)
        speed = options.wave_speed
        if options.permittivity:
            hertz, amplitude = self.samples["scan"].spectrum
            speed = (
                LIGHT / np.sqrt(options.permittivity.at(hertz[1:][np.argmax(amplitude[1:])])).real
            )
        self.slowness = metres / speed if speed else 0.0
        timed = self.slowness and not options.plane_waves
        self.pulse = purest.pulse(self.slowness) if timed and not options.echoes else None
        faults = purest.faults(self.slowness) if timed and not options.echoes else []
        # A fatal fault already says by what factor the positions or the clock are off.
        sound = bool(timed) and not any(fault.fatal for fault in faults)
        # First arrivals in the ground may be far quicker than the stated speed.
        if sound and options.picks in (None, "none"):
            confirmed = bool(self.pulse) and purest.moves_out(self.slowness)
            check_reach(path, files, self.slowness, metres, confirmed)
        self._picks: Array | None = None
        if may_be_picked(path, files, self.pulse, options) and (
            options.picks or in_two_wells(*self._all_placed(path, options))
        ):
            self._picks, self.slowness = first_arrivals(
                path, files, self.samples["scan"], self.slowness, table, options
            )
            options, timed = replace(options, wave_speed=metres / self.slowness), False
        open_question = may_echo and self.slowness and not (profile or self.pulse)
        found = bool(
            open_question
            and self._picks is None
            and hold_echoes(files, self.samples["scan"], self.slowness)
        )
        options = replace(options, echoes=True) if found else options
        # Migration and travel times take no account of orientations.
        oriented = like.dipole_axes and not options.relative and self._picks is None
        if oriented and self._all_placed(path, options)[0].shape[1] == 3:
            options = with_stated_dipoles(path, files, options)
        self.options = options
        self.faults = faults if timed and not options.echoes else []
        # The model has a direct wave in every pair, unless only echoes or picks are used.
        self._needs_direct_wave = bool(sound and timed and not options.echoes)
        if options.relative:
            self._change(Traces.as_spreads)
        if options.echoes:
            self._change(lambda own: replace(own, tapered=TAPER))
            self.gate, self.notes = echo_mute(self.samples["scan"], self.slowness, options)
        else:
            diameter = max(own.distances.max() for own in files)
            self.gate, self.notes = direct_gate(
                path, purest, self.pulse, diameter, options, "reference" in others
            )
        if found or profile:
            check_flags(path, options)
            why = "are a profile of one pair" if profile else "hold no direct wave"
            self.notes.append(f"the traces {why}, and are taken as --echoes")
        if not self.gate.open:
            self.samples["scan"].gated(self.gate.window)
        starts = np.concatenate([own.starts for own in files])
        self._record = float(starts.min()), float(starts.max() + like.times[-1])
        self.hertz = self._frequencies(path, like)
        self._twinned = options.spreading == "3d" and self._picks is None
        if self._twinned:
            self.hertz = np.append(self.hertz, self.hertz * (1 + TWIN))

    def _change(self, changed: Callable[[Traces], Traces]) -> None:
        self._files = {role: [*map(changed, files)] for role, files in self._files.items()}

    def _all_placed(self, path: Path, options: ImportOptions) -> tuple[Array, Array]:
        """The sources and the detectors of all the scan's files."""
        sources, detectors = (
            np.vstack([getattr(own, side) for own in self._files["scan"]])
            for side in ("sources", "detectors")
        )
        return self._placed(path, sources, detectors, options)

    def _placed(
        self, path: Path, sources: Array, detectors: Array, options: ImportOptions
    ) -> tuple[Array, Array]:
        """In 2D, if a file's three coordinates lie in a plane."""
        like = self._files["scan"][0]
        listed = detectors.ndim == 2 or options.relative
        if listed and (like.section or like.format in ("gprmax", "k-wave")):
            sources, placed = (section if like.section else flattened)(
                path, sources, detectors.reshape(-1, detectors.shape[-1]), options.dimensions
            )
            return sources, placed.reshape(*detectors.shape[:-1], -1)
        return sources, detectors

    def _frequencies(self, path: Path, like: Traces) -> Array:
        options = self.options
        band = options.band and (options.band[0] * options.hertz, options.band[1] * options.hertz)
        chosen = options.hertz * np.array(options.at)
        if options.at:
            hertz = chosen
            self.samples["scan"].check_chosen(path, hertz)
        elif options.relative:
            sample, echoes = self.samples["scan"], bool(options.echoes)
            signal = echo_band(path, sample, band) if echoes else sample.band(path, band)
            pairs = sum(math.prod(own.shape) for own in self._files["scan"])
            hertz = close_frequencies(path, signal, np.ptp(self._record), echoes, pairs)
        else:
            hertz = self.samples["scan"].frequencies(path, band)
        if (away := np.abs(hertz - like.carrier)).max() > like.rate / 2:
            raise InputError(
                f"{path}: {hertz[away.argmax()]:g} Hz is over half of the sample rate, "
                f"{like.rate:g} Hz{', from the carrier' * bool(like.carrier)}; check --at and "
                "--sample-rate"
            )
        return hertz

    def _file(self, own: Traces, declip: Declipper) -> RawData:
        check_declared_size(f"{own.path}: Φ", 2 * len(self.hertz) * own.shape[0] * own.shape[1])
        pulse, gates = self.pulse, {"total": self.gate}
        if pulse:
            gates["arrival"] = Gate.around(pulse, pulse.before, pulse.after)
        sums = {name: np.zeros((*own.shape, len(self.hertz)), complex) for name in gates}
        counts = np.zeros((*own.shape, 1), int)
        missed = self._needs_direct_wave & unreached(own, self.slowness, pulse)
        self._missed += int(missed.sum())
        for numbers, values in own.blocks():
            values = own.levelled(declip(values))
            whole = np.isfinite(values).all(axis=1) & ~missed[numbers]
            # A pair that was recorded several times gets the mean of its traces.
            np.add.at(counts, pairs := tuple(own.pairs[:, numbers[whole]]), 1)
            for name, gate in gates.items():
                kept = values
                if not gate.open:
                    kept = values * gate.window(
                        own.distances[numbers], own.starts[numbers, None] + own.times
                    )
                field = own.transform(numbers, kept, self.hertz)
                np.add.at(sums[name], pairs, field[whole])
        with np.errstate(invalid="ignore"):
            fields = {name: np.moveaxis(total / counts, -1, 0) for name, total in sums.items()}
        self._stacked += int(np.sum(counts > 1))
        ends = own.sources, own.detectors
        raw = RawData(own.format, fields, *ends, self.hertz, True, own.unit, "hz", calibrate="fit")
        return replace(raw, polarization=own.polarization)

    def fields(self, path: Path, role: str) -> RawData:
        """Of the `scan`, its `reference` or its `baseline`."""
        files, options, other = self._files[role], self.options, role != "scan"
        recorded, self._stacked, self._missed = self.samples[role].raw, 0, 0
        echoes = self.samples["scan"].values
        declip = EchoDeclipper(recorded, echoes) if options.echoes else Declipper(recorded)
        parts = [self._file(own, declip) for own in files]
        if self._picks is not None:
            ends_of_files = np.cumsum([own.pairs.shape[1] for own in files])[:-1]
            for own, part, picks in zip(
                files, parts, np.split(self._picks, ends_of_files, axis=1), strict=True
            ):
                # The picks are joined as a field is, with the error as the imaginary part.
                part.fields["picks"] = np.full_like(part.fields["total"], np.nan * 1j)
                known = np.isfinite(picks[0])
                part.fields["picks"][:, *own.pairs[:, known]] = ([1, 1j] @ picks)[known]
        raw = joined(path, parts, options.relative)
        arrivals = raw.fields.pop("picks", None)
        ends = self._placed(path, raw.sources, raw.detectors, options)
        notes = [] if other else [*self.notes]
        notes += declip.note("traces" + f" of the {role}" * other)
        if self._missed:
            log.warning(
                "%s: left out %d traces, in which the wave cannot arrive within the record; check "
                "their positions, and add --start-time if the record begins late",
                *(path, self._missed),
            )
        if self._stacked:
            log.info(
                "%s: %d pairs were recorded more than once, and are stacked", path, self._stacked
            )
        timing = Timing(
            raw.fields.pop("arrival", None),
            not isinstance(options.gate, tuple) and self.gate.last[0] < np.inf,
            tuple(notes),
            tuple(self.faults),
            None if other else shown_gather(files[0], self.gate, self.slowness, self.pulse),
            self._twinned,
            self._record if options.relative else None,
            None if arrivals is None else Picks(arrivals[0].real, arrivals[0].imag),
            self.gate.first[0] - self.gate.flank if options.echoes and not self.gate.open else None,
        )
        return replace(raw, sources=ends[0], detectors=ends[1], timing=timing)
