"""What the config's `target` and `initial` sections share, and the second of them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dctmc_cli.config.fields import (
    Complex,
    Count,
    Point,
    Positive,
    Section,
    key_error,
    kinded,
    listed,
    names,
)
from dctmc_cli.config.presets import PAPER_TARGETS
from dctmc_cli.config.shapes import Ball, Box, Cylinder, Gaussian, Lengths, Polygon, Shape

#: The keys that name a file, which is relative to the config.
FILE_KEYS = ("path", "density_path")
#: The keys that only some kinds read.
OWN_KEYS: dict[str, tuple[str, ...]] = {
    "shapes": ("shapes", "background"),
    "file": (
        *FILE_KEYS,
        "variable",
        "quantity",
        "scale",
        "shape",
        "axes",
        "flip",
        "spacing",
        "center",
    ),
}
Kind = Literal["tiny", "small", "large", "austria", "shapes", "file"]


class Target(Section):
    """A model of the body."""

    kind: Kind = "shapes"
    """The first three are the paper's targets."""
    contrast: Complex | None = None
    """χ₀, the factor on `value`, `background` and a file's array. It scales η_χ and η_Φ. By default
    it is the largest |χ|; for the paper's targets 0.3, 0.175 and 0.2."""
    shapes: list[Shape] | None = None
    """Each covers those before it, so `value: 0` makes a hollow."""
    background: Complex | None = None
    """The value of the voxels that no shape covers."""
    path: str | None = None
    """A .npy, .npz, .mat, HDF5, SEG-Y or raw float32 file, relative to the config."""
    variable: str | None = None
    """Which array, if the file has several."""
    quantity: Literal["chi", "wave-speed", "permittivity", "refractive-index", "auto"] | None = None
    """What the file holds: `chi` by default. With `auto`, wave speeds are recognised."""
    scale: Positive | None = None
    """A factor on the file's values, such as 1000 for km/s."""
    density_path: str | None = None
    """A file of densities, laid out like the other."""
    shape: Annotated[list[Count], Field(min_length=2, max_length=3)] | None = None
    """Of a raw float32 file, whose last axis varies fastest. Either byte order is read."""
    axes: Literal["xy", "yx", "xyz", "xzy", "yxz", "yzx", "zxy", "zyx"] | None = None
    """The order of the file's axes."""
    flip: Annotated[list[Literal["x", "y", "z"]], BeforeValidator(names)] | None = None
    """The axes along which the file runs backwards. A SEG-Y trace runs downwards."""
    spacing: Lengths | None = None
    """Of the file's own grid. By default that covers the same region as ours."""
    center: Point | None = None
    """Of the file's own grid."""

    own_keys: ClassVar = OWN_KEYS

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, values: Any) -> Any:
        return (
            {"kind": "file"} | values if isinstance(values, dict) and "path" in values else values
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for kind, keys in self.own_keys.items():
            own = self.own_keys.get(self.kind, ())
            if extra := [key for key in self.given(*keys) if key not in own]:
                raise key_error(extra[0], f"belongs to kind: {kind}, not to kind: {self.kind}")
        if self.kind == "file" and self.path is None:
            raise key_error("path", "is missing; give the file that holds χ")
        if self.kind == "shapes" and not self._is_stated():
            kinds = ", ".join([*PAPER_TARGETS, "austria"])
            raise key_error("kind", f"give shapes, a path, or a kind: {kinds}")
        return self

    def _is_stated(self) -> bool:
        return bool(self.given("shapes", "background"))

    def files(self) -> list[str]:
        return [getattr(self, key) for key in self.given(*FILE_KEYS)]


class Mask(Section):
    """The voxels that are not zero in an array of the grid's shape."""

    kind: Literal["file"]
    path: str
    """A .npy, .npz, .mat, HDF5 or TIFF file, relative to the config."""
    variable: str | None = None
    """Which array, if the file has several; `mask` by default."""


def regions(value: Any) -> Any:
    """As a list, in which a bare path or a mapping with a `path` is a `Mask`."""
    parts = [{"path": part} if isinstance(part, str) else part for part in listed(value) or []]
    return [
        {"kind": "file"} | part if isinstance(part, dict) and "path" in part else part
        for part in parts
    ]


Region = Annotated[
    Box | Ball | Cylinder | Polygon | Gaussian | Mask,
    Field(discriminator="kind"),
    BeforeValidator(kinded),
]


class Initial(Target):
    """Where the inversion starts."""

    fixed: Annotated[list[Region], BeforeValidator(regions)] | None = None
    """Shapes, or files with a mask, whose voxels keep their initial value. A shape with `value: 0`
    that lies mostly inside those before it makes a hollow."""
    smoothing: Positive | None = None
    """The width of a Gaussian that blurs the voxels that are not fixed."""

    def _is_stated(self) -> bool:
        return super()._is_stated() or bool(self.fixed)

    def files(self) -> list[str]:
        masks = [part.path for part in self.fixed or [] if isinstance(part, Mask)]
        return super().files() + masks
