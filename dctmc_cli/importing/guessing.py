"""The flags that would import a file of arrays, from its variables' names, shapes and values.

What the file does not tell is left in capitals, or is named in a doubt.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from dctmc_cli.data.unwrapping import frame
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.importing.signals.holograms import find_carrier
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: The names that people give to each role, in the last part of a variable's name.
_NAMES = {
    "sources": r"(sources?|src|tx|transmitters?|emitters?)_?(pos\w*|xy\w*|coords?)?",
    "detectors": r"(detectors?|det|rx|rec|receivers?)_?(pos\w*|xy\w*|coords?)?",
    "positions": r"pos\w*|elements?\w*|xy\w*",
    "x": r"(el\w*_)?xc?|(x_?(pos|el)|(pos|el)\w*_?x)\w*",
    "y": r"(el\w*_)?yc?|(y_?(pos|el)|(pos|el)\w*_?y)\w*",
    "z": r"(el\w*_)?zc?|(z_?(pos|el)|(pos|el)\w*_?z)\w*",
    "steering": r"(steer\w*|tx_?)?(angles?|tilts?|theta)|steer\w*|directions?",
    "senders": r"(sources?|src|tx|transmit\w*|shots?)_?(n\w*|i\w*|el\w*|ch\w*)?",
    "receivers": r"(detectors?|det|rx|rec\w*)_?(n\w*|i\w*|el\w*|ch\w*)?",
    "frequencies": r"f|freqs?|frequency|frequencies",
    "wavenumbers": r"k|wavenumbers?",
    "sample-rate": r"fs|sampl\w*(rate|freq\w*)|rate",
    "time-step": r"dt|time_?step",
    "times": r"t|times?",
    "carrier": r"fc|f0|carrier\w*",
    "total": r"total\w*|e_?tot\w*",
    "incident": r"incident\w*|e_?inc\w*",
    "angles": r"angles?|phi|theta",
    "illumination": r"directions?|illum\w*",
    "tilts": r"(θ|theta|tilts?)\w*",
    "reference": r"(bg|background|ref)\w*",
}
SPEED = ["--wave-speed", "SPEED"]
OPTICS = ["--wavelength", "LENGTH", "--medium-index", "N", "--pixel-size", "LENGTH"]
#: An axis is taken for time only if it has at least FEWEST_SAMPLES entries.
FEWEST_SAMPLES = 50
#: A sample rate under this is more likely to be in kHz or MHz than in Hz.
LEAST_RATE = 500
#: A variable's values are read only if it has at most LOOKED_AT entries.
LOOKED_AT = 5 * 10**7
#: A record holds at least PERIODS periods of its strongest frequency, whose power is over
#: OVER_MEDIAN·the median. An image is strongest at its lowest frequencies, and noise nowhere.
PERIODS, OVER_MEDIAN = 4, 10
#: The spectrum is the mean over at most TRACES evenly spaced traces.
TRACES = 256


@dataclass
class Guess:
    """The `flags`, which are None if no import can be told, and sentences on what is in doubt."""

    flags: list[str] | None
    doubts: list[str] = field(default_factory=list)


def kind_of_images(first: Array, scaled: bool = False) -> tuple[str, list[str]]:
    """The flag for images like the `first`, which may be `scaled` grey levels, and any doubts."""
    if np.iscomplexobj(first):
        return "images", []
    values = np.nan_to_num(first).astype(np.float32)
    if not scaled and values.min() >= 0:
        if values.ndim == 2 and min(values.shape) >= 32 and find_carrier(values) is not None:
            return "holograms", []
        # A phase is near zero around the sample, and an intensity is bright there.
        if np.median(values[frame(values.shape)]) > values.mean() / 2:
            return "intensity", [
                "the images look like intensities; if they are a phase, use --phase"
            ]
    return "phase", ["the images look like a phase; if they are intensities, use --intensity"]


def oscillates(values: Array, axis: int) -> bool:
    """Whether the values swing about their mean along that axis, as those of traces do."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    rows = np.nan_to_num(rows[evenly(len(rows), TRACES)].real.astype(float))
    power = np.abs(fft.rfft(rows - rows.mean(axis=1, keepdims=True))) ** 2
    power = np.sum(power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300), axis=0)
    return bool(np.argmax(power) >= PERIODS and power.max() > OVER_MEDIAN * np.median(power))


class _Variables:
    def __init__(self, file: ArrayFile, shapes: dict[str, str]) -> None:
        self.file, self.kinds = file, shapes
        self._values: dict[str, Array | None] = {}
        self.shapes = {
            name: tuple(int(n) for n in re.findall(r"\d+", text.split(")")[0]) if n != "1")
            for name, text in shapes.items()
            if not re.search(r"cell|char|<U|\|S|object", text)
        }

    def named(self, role: str, *ndims: int) -> str | None:
        """A variable with that role's name, whose count of axes longer than 1 is in `ndims`."""
        matching = (n for n in self.shapes if re.fullmatch(_NAMES[role], n.split(".")[-1], re.I))
        return next((name for name in matching if len(self.shapes[name]) in ndims), None)

    def values(self, name: str) -> Array | None:
        """Without the axes of length 1. None if they are too many, or cannot be read."""
        if name not in self._values:
            self._values[name] = None
            if math.prod(self.shapes[name]) <= LOOKED_AT:
                with suppress(InputError):
                    self._values[name] = np.squeeze(self.file.read(name, ""))
        return self._values[name]

    def time_axis(self, name: str) -> int:
        """That which is as long as a variable of times, or else the last of the longest.

        A list of pairs or of places may be longer than its traces, and is passed over.
        """
        shape, times = self.shapes[name], self.named("times", 1)
        stated = self.shapes[times][0] if times else 0
        senders = self.named("senders", 1)
        listed = self.places("detectors"), senders and self.shapes[senders][0]
        free = [size for size in shape if size >= FEWEST_SAMPLES and size not in listed]
        length = stated if stated in shape and stated >= FEWEST_SAMPLES else max(free or shape)
        return len(shape) - 1 - shape[::-1].index(length)

    def like_traces(self, name: str) -> bool | None:
        """From the values alone; None if they cannot be looked at."""
        values, axis = self.values(name), self.time_axis(name)
        if self.shapes[name][axis] < FEWEST_SAMPLES:
            return False
        if values is None or values.shape != self.shapes[name]:
            return None
        return oscillates(values, axis)

    def is_complex(self, name: str) -> bool:
        # MATLAB's listing calls a complex array double.
        unsure = self.file.format == "mat" and re.search("double|single", self.kinds[name])
        values = self.values(name) if unsure else None
        return "complex" in self.kinds[name] or (values is not None and np.iscomplexobj(values))

    def _coordinates(self) -> str | None:
        """A variable for each axis, or for x alone. A probe lies at y = 0, and looks along z."""
        x, y, z = (self.named(axis, 1) for axis in "xyz")
        across = y and np.any(self.values(y))
        return x and ",".join([x, *filter(None, [y, z] if across else [z or y or "0"])])

    def steering(self) -> str | None:
        """The variable that gives plane waves, as their angles or as unit vectors."""
        name = self.named("sources", 2) or self.named("steering", 1, 2)
        if name is None or (values := self.values(name)) is None:
            return None
        if values.ndim == 1:
            # A ring has an angle for each of its transducers, all the way round.
            own = self.places("detectors") not in (None, len(values))
            return name if own and -90 < values.min() < 0 < values.max() < 90 else None
        vectors = values if values.shape[1] in (2, 3) else values.T
        # Points on a circle of radius 1 look all ways, and a probe's waves only ahead.
        units = np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-3)
        return name if units and np.all(vectors[:, -1] > 0) else None

    def places(self, role: str) -> int | None:
        """How many `sources` or `detectors` there are."""
        name = self.named(role, 2) or self.named("positions", 2) or self.named("x", 1)
        return max(self.shapes[name]) if name else None

    def positions(self, steering: str | None = None) -> list[str]:
        shared = self.named("positions", 2) or self._coordinates()
        ends = {role: self.named(role, 2, 3) or shared for role in ("sources", "detectors")}
        if (
            ends["detectors"]
            and (single := self.named("sources", 1))
            and max(self.shapes[single]) < 4
        ):
            ends["sources"] = single
        ends["sources"] = steering or ends["sources"]
        if not all(ends.values()):
            return ["--positions", "FILE"]
        return [
            word
            for role, name in ends.items()
            if name != role
            for word in (f"--{role}", name or "")
        ]


def _images(variables: _Variables, stack: str) -> Guess | None:
    """None if nothing points to a microscope."""
    views = {
        role: variables.named(role, *ndims)
        for role, ndims in (("angles", (1,)), ("illumination", (2,)))
    }
    tilts, empty = variables.named("tilts", 1), variables.named("reference", 2, 3)
    if not (any(views.values()) or tilts or empty):
        return None
    # Transducers on a ring have angles too, and so have steered waves. No microscope has these.
    others = {"detectors": (2, 3), "sample-rate": (0,), "carrier": (0,), "frequencies": (0, 1)}
    if any(variables.named(role, *ndims) for role, ndims in others.items()):
        return None
    values, doubts = variables.values(stack), list[str]()
    timed = variables.named("time-step", 0) or variables.named("times", 1)
    if variables.is_complex(stack) or values is None:
        # A time lapse has times too, but not as many as a trace has samples.
        shape = variables.shapes[stack]
        if timed and max(shape) > 2 * sorted(shape)[-2]:
            return None
    # Fringes oscillate as well, but a camera's counts are never negative.
    elif (timed or np.any(values < 0)) and variables.like_traces(stack):
        return None
    kind = "images" if variables.is_complex(stack) else "phase"
    if values is not None:
        single = values.ndim == 2 and not (any(views.values()) or tilts)
        kind, doubts = kind_of_images(values if single else values[0])
    if not (any(views.values()) or tilts or kind == "holograms"):
        return None
    named = {kind: stack, "reference": empty} | views
    flags = [word for role, name in named.items() if name for word in (f"--{role}", name)]
    if tilts and not any(views.values()):
        flags += ["--illumination", "FILE"]
        doubts.append(
            f"{tilts} may tilt the light, or turn the sample; for the latter give --angles {tilts}"
        )
    return Guess([*flags, *OPTICS], doubts)


def _clock(variables: _Variables, samples: int) -> Guess:
    if rate := variables.named("sample-rate", 0):
        if (value := np.max(np.abs(variables.file.read(rate, "")))) >= LEAST_RATE:
            return Guess(["--sample-rate", rate])
        return Guess(["--sample-rate", "HZ"], [f"{rate} is {value:g}, which may be in kHz or MHz"])
    if step := variables.named("time-step", 0):
        return Guess(["--time-step", step])
    times = variables.named("times", 1)
    return Guess(
        ["--times", times]
        if times and variables.shapes[times] == (samples,)
        else ["--sample-rate", "HZ"]
    )


def _traces(variables: _Variables, name: str) -> Guess:
    shape = variables.shapes[name]
    ends = [variables.named(role, 1) for role in ("senders", "receivers")]
    counts = {variables.shapes[end][0] for end in ends if end}
    listed = len(shape) == 2 and all(ends) and len(counts) == 1 and counts <= set(shape)
    time = 1 - shape.index(*counts) if listed else variables.time_axis(name)
    # With a trace for each source and for each detector, the pair was moved from place to place.
    places = {variables.places(role) for role in ("sources", "detectors")}
    moved = len(shape) == 2 and not listed and places == {shape[1 - time]}
    moved = moved and not variables.named("sources", 1)
    steering = variables.steering() if len(shape) == 3 else None
    axes = ["p"] if listed or moved else ["s", "d"][3 - len(shape) :]
    sizes = [size for axis, size in enumerate(shape) if axis != time]
    if len(shape) == 3 and sizes[0] == variables.places("detectors") != sizes[1]:
        axes.reverse()
    axes.insert(time, "t")
    clock = _clock(variables, shape[time])
    flags = ["--traces", name, "--axes", "".join(axes), *(clock.flags or [])]
    flags += ["--pairs", f"{ends[0]},{ends[1]}"] * listed
    flags += ["--carrier", variables.named("carrier", 0) or "HZ"] * variables.is_complex(name)
    doubts = [*clock.doubts]
    if "--times" not in flags:
        doubts.append("if the record does not begin with the pulse, add --start-time")
    if steering:
        flags.append("--plane-waves")
        doubts.append(f"{steering} is taken to steer plane waves, which pass the origin at time 0")
    if len(shape) == 3 and axes.index("s") < axes.index("d"):
        doubts.append("--axes takes the sources' axis to come before the detectors'")
    elif moved:
        doubts.append(f"{name} is taken for a profile; if it is one shot, put d for p")
    elif len(shape) == 2 and not listed:
        doubts.append(f"{name} is taken for one shot; a list of pairs needs --pairs, and p for d")
    return Guess([*flags, *variables.positions(steering), *SPEED], doubts)


def guessed(file: ArrayFile, shapes: dict[str, str]) -> Guess:
    variables = _Variables(file, shapes)
    beside = {
        variables.named(role, 1, 2, 3)
        for role in ("sources", "detectors", "positions", "incident", "reference")
    }
    rest = [
        name for name, shape in variables.shapes.items() if len(shape) > 1 and name not in beside
    ]
    if not rest:
        return Guess(None, ["no variable has the two or more axes of a scan"])
    largest = max(
        rest, key=lambda name: (len(variables.shapes[name]), math.prod(variables.shapes[name]))
    )
    if images := _images(variables, largest):
        return images
    spectrum = {
        role: name
        for role in ("frequencies", "wavenumbers")
        if (name := variables.named(role, 0, 1))
    }
    shape, is_complex = variables.shapes[largest], variables.is_complex(largest)
    timed = any(variables.named(role, 0, 1) for role in ("sample-rate", "time-step", "times"))
    sized = [variables.shapes[name] for name in spectrum.values()]
    matches = any(not size or size[0] in shape for size in sized)
    # Beside real traces, a frequency is that of their pulse.
    matches = matches and (is_complex or not (timed or variables.like_traces(largest)))
    if not matches and max(shape) >= FEWEST_SAMPLES and len(shape) < 4:
        seen = not (timed or is_complex) and variables.like_traces(largest)
        if timed or seen or (seen is None and len(shape) == 3):
            return _traces(variables, largest)
    if not (is_complex or matches):
        doubt = f"{largest} is real, and may be traces, images or a model; name it with its flag"
        return Guess(None, [doubt])
    total, incident = (variables.named(role, 2, 3) for role in ("total", "incident"))
    roles = {"total": total} if total else {"scattered": largest}
    roles |= (spectrum or {"frequencies": "NAME"}) | ({"incident": incident} if incident else {})
    flags = [word for role, name in roles.items() if name != role for word in (f"--{role}", name)]
    return Guess([*flags, *variables.positions(), *SPEED * ("wavenumbers" not in roles)])
