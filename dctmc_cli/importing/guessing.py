"""The flags that would import a file of arrays, from its variables' names, shapes and values.

What the file does not tell is left in capitals, or is named in a doubt.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from dctmc_cli.data.unwrapping import frame
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.importing.signals.holograms import find_carrier
from dctmc_cli.numerics import Array

#: The names that people give to each role, in the last part of a variable's name.
_NAMES = {
    "sources": r"(sources?|src|tx|transmitters?|emitters?)_?(pos\w*|xy\w*|coords?)?",
    "detectors": r"(detectors?|det|rx|rec|receivers?)_?(pos\w*|xy\w*|coords?)?",
    "positions": r"pos\w*|elements?\w*|xy\w*",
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
#: A trace has at least so many samples.
FEWEST_SAMPLES = 50
#: A sample rate under this is more likely to be in kHz or MHz than in Hz.
LEAST_RATE = 500
#: A variable's values are looked at if it has at most so many.
LOOKED_AT = 5 * 10**7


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


class _Variables:
    def __init__(self, file: ArrayFile, shapes: dict[str, str]) -> None:
        self.file, self.kinds = file, shapes
        self.shapes = {
            name: tuple(int(n) for n in re.findall(r"\d+", text.split(")")[0]) if n != "1")
            for name, text in shapes.items()
            if not re.search(r"cell|char|<U|\|S|object", text)
        }

    def named(self, role: str, *ndims: int) -> str | None:
        """A variable that has that role's name, and so many axes that are longer than 1."""
        matching = (n for n in self.shapes if re.fullmatch(_NAMES[role], n.split(".")[-1], re.I))
        return next((name for name in matching if len(self.shapes[name]) in ndims), None)

    def values(self, name: str) -> Array | None:
        try:
            return self.file.read(name, "") if math.prod(self.shapes[name]) <= LOOKED_AT else None
        except InputError:
            return None

    def is_complex(self, name: str) -> bool:
        # MATLAB's listing calls a complex array double.
        unsure = self.file.format == "mat" and re.search("double|single", self.kinds[name])
        values = self.values(name) if unsure else None
        return "complex" in self.kinds[name] or (values is not None and np.iscomplexobj(values))

    def positions(self) -> list[str]:
        x, y = (next((n for n in self.shapes if n.split(".")[-1].lower() == a), None) for a in "xy")
        shared = self.named("positions", 2) or (x and y and f"{x},{y}")
        ends = {role: self.named(role, 2, 3) or shared for role in ("sources", "detectors")}
        if (
            ends["detectors"]
            and (single := self.named("sources", 1))
            and max(self.shapes[single]) < 4
        ):
            ends["sources"] = single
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
    if variables.named("detectors", 2, 3) or not (any(views.values()) or tilts or empty):
        return None
    values, doubts = variables.values(stack), list[str]()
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
    shape, ends = (
        variables.shapes[name],
        [variables.named(role, 1) for role in ("senders", "receivers")],
    )
    counts = {variables.shapes[end][0] for end in ends if end}
    listed = len(shape) == 2 and all(ends) and len(counts) == 1 and counts <= set(shape)
    time = 1 - shape.index(*counts) if listed else shape.index(max(shape))
    axes = ["p"] if listed else ["s", "d"][3 - len(shape) :]
    axes.insert(time, "t")
    clock = _clock(variables, shape[time])
    flags = ["--traces", name, "--axes", "".join(axes), *(clock.flags or [])]
    flags += ["--pairs", f"{ends[0]},{ends[1]}"] * listed
    flags += ["--carrier", variables.named("carrier", 0) or "HZ"] * variables.is_complex(name)
    doubts = [*clock.doubts, "if the record does not begin with the pulse, add --start-time"]
    if len(shape) == 3:
        doubts.append("--axes takes the sources' axis to come before the detectors'")
    elif not listed:
        doubts.append(f"{name} is taken for one shot; a list of pairs needs --pairs, and p for d")
    return Guess([*flags, *variables.positions(), *SPEED], doubts)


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
    matches = any(not size or size[0] in shape for size in sized) and (is_complex or not timed)
    if (
        not matches
        and max(shape) >= FEWEST_SAMPLES
        and len(shape) < 4
        and (timed or (len(shape) == 3 and not is_complex))
    ):
        return _traces(variables, largest)
    if not (is_complex or matches):
        doubt = f"{largest} is real, and may be traces, images or a model; name it with its flag"
        return Guess(None, [doubt])
    total, incident = (variables.named(role, 2, 3) for role in ("total", "incident"))
    roles = {"total": total} if total else {"scattered": largest}
    roles |= (spectrum or {"frequencies": "NAME"}) | ({"incident": incident} if incident else {})
    flags = [word for role, name in roles.items() if name != role for word in (f"--{role}", name)]
    return Guess([*flags, *variables.positions(), *SPEED * ("wavenumbers" not in roles)])
