"""The config's `target` section: any model that `initial` could hold, or a random one."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from dctmc_cli.config.fields import Count, Index, Positive, key_error, listed
from dctmc_cli.config.materials import Permittivity
from dctmc_cli.config.target import OWN_KEYS, Kind, Target

#: The keys that say what the whole target is made of.
MATERIALS = ("contrast", "permittivity", "wave_speed")
#: The keys that only some families read.
_FAMILY_KEYS = {
    "cylinders": ("count", "radius"),
    "polygons": ("count", "radius", "corners"),
    "textures": ("radius", "grain"),
    "triangles": ("count",),
    "squares": ("count",),
    "head": (),
    "images": ("path", "variable", "quantity", "scale", "axes", "flip", "spacing", "center"),
}
_OF_SOME_FAMILY = tuple(dict.fromkeys(key for keys in _FAMILY_KEYS.values() for key in keys))
if TYPE_CHECKING:
    Family = str
else:
    Family = Literal[tuple(_FAMILY_KEYS)]


def _ascending(ends: list[Any]) -> list[Any]:
    if len(ends) > 2 or ends != sorted(ends) or not ends:
        raise ValueError("give one number, or a range [low, high]")
    return ends


def _form(value: Any) -> str:
    return "(range)" if isinstance(value, list) else "(one)"


_RANGE = AfterValidator(_ascending), BeforeValidator(listed)
Range = Annotated[list[Positive], *_RANGE]
Counts = Annotated[list[Annotated[Count, Field(le=1000)]], *_RANGE]
One = TypeVar("One")
OneOrRange = Annotated[
    Annotated[One, Tag("(one)")] | Annotated[Range, Tag("(range)")], Discriminator(_form)
]


class Scene(Target):
    """The body that `simulate` scans."""

    kind: Literal[Kind, "random"] = "shapes"  # type: ignore[assignment]
    """The first three are the paper's. They and `austria` bring their own medium, grid and
    transducers."""
    permittivity: OneOrRange[Permittivity] | None = None
    """Instead of `contrast`: ε of every shape that states no material of its own, or of a file's
    largest value. In a random target it may be a range [low, high], from which each body draws."""
    wave_speed: OneOrRange[Positive] | None = None
    """The same as a wave speed."""
    family: Family | None = None
    """Of a random target. `images` are those of the stack (count, …) in `path`."""
    seed: Index | None = None
    """Of a random target, 0 by default; of `images`, the number of the image."""
    count: Counts | None = None
    """The bodies in a scene: a number or a range. By default 1 to 3; for `triangles` 1 to 10, and
    for `squares` 20."""
    radius: Range | None = None
    """Of each body: a length or a range. By default 0.15 to 0.4 of the grid's shortest half side,
    and for `textures` 0.5 to 0.8."""
    corners: Annotated[list[Annotated[Count, Field(ge=3, le=100)]], *_RANGE] | None = None
    """Of each polygon: a number or a range, by default 3 to 6."""
    grain: Positive | None = None
    """The correlation length of a texture; by default a twentieth of the grid's shortest side."""

    own_keys: ClassVar = OWN_KEYS | {"random": ("family", "seed", *_OF_SOME_FAMILY)}

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        kinds = {"family": "random", "path": "file"}
        return {"kind": next((kinds[key] for key in kinds if key in values), None)} | values

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if len(materials := self.given(*MATERIALS)) > 1:
            raise key_error(materials[1], f"give only one of {', '.join(MATERIALS)}")
        if stated := self.given("permittivity", "wave_speed"):
            self._check_material(stated[0])
        if self.kind != "random":
            return self
        if self.family is None:
            raise key_error("family", f"is missing; choose from {', '.join(_FAMILY_KEYS)}")
        for key in self.given(*_OF_SOME_FAMILY):
            if key not in _FAMILY_KEYS[self.family]:
                raise key_error(key, f"means nothing to the family {self.family}; remove it")
        if self.family == "images" and self.path is None:
            raise key_error("path", "is missing; give the file that holds the stack of images")
        return self

    def _check_material(self, key: str) -> None:
        if isinstance(getattr(self, key), list) and self.kind != "random":
            raise key_error(
                key, f"a range is for kind: random; for several runs, sweep target.{key}"
            )
        if self.quantity not in (None, "chi"):
            raise key_error(key, f"the file holds the {self.quantity} already; remove one")
        if self.scale is not None:
            raise key_error("scale", f"has no effect, as the file's largest value gets the {key}")
        own = [shape.given("permittivity", "wave_speed") for shape in self.shapes or []]
        if own and all(own) and not self.background:
            raise key_error(key, "each shape states a material of its own; remove those, or this")
