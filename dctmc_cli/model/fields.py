"""A model: named real fields on the voxels. It is the one type of every image and start."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.parametrisation import CHI, Fields, Parametrisation, parts_of
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array

#: The fields that no parametrisation of χ has: ρ over the background's, and the mask of metal.
DENSITY, CONDUCTOR = "density", "conductor"


@dataclass(frozen=True, eq=False)
class Model(Mapping[str, Array]):
    """Real `fields` of one shape, by name. A field that is missing is as in the background.

    The `parametrisation` turns its own fields into χ at each frequency. By default those are `chi`
    and `absorption`, the real and the imaginary part of χ.
    """

    fields: Fields
    parametrisation: Parametrisation = CHI

    def __post_init__(self) -> None:
        own = self.parametrisation.names
        if self.keys() - {*own, DENSITY, CONDUCTOR} or not self.keys() & own:
            raise InputError(f"model: has the fields {[*self]}; give some of {[*own]}")

    @classmethod
    def of(
        cls, chi: Array, density: Array | None = None, conductor: Array | None = None
    ) -> "Model":
        others = {DENSITY: density, CONDUCTOR: conductor}
        model = cls(parts_of(chi) | {name: f for name, f in others.items() if f is not None})
        # Solvers know a factorization by the identity of the χ that it was made for.
        vars(model)["chi"] = chi
        return model

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or self.fields.keys() != other.fields.keys():
            return False
        alike = self.parametrisation == other.parametrisation
        return alike and all(np.array_equal(self[name], other[name]) for name in self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the fields alone, and not χ as well."""
        return Model, (self.fields, self.parametrisation)

    @cached_property
    def chi(self) -> Array:
        """χ at the highest frequency. It is real if the model has no field that absorbs."""
        return self.parametrisation.chi(self.fields)

    @property
    def density(self) -> Array | None:
        return self.fields.get(DENSITY)

    @property
    def conductor(self) -> Array | None:
        return self.fields.get(CONDUCTOR)

    def field(self, name: str) -> Array:
        """That field, or the background's value in its place: 1 for the density, and else 0."""
        if name in self.fields:
            return self.fields[name]
        return np.full(next(iter(self.values())).shape, float(name == DENSITY))

    def with_fields(self, **fields: Array) -> "Model":
        return replace(self, fields={**self.fields, **fields})

    def mapped(self, function: Callable[[Array], Array]) -> "Model":
        """With the function applied to each field."""
        return replace(self, fields={name: function(own) for name, own in self.items()})

    def resampled(self, own: Grid, grid: Grid, hold: bool) -> "Model":
        """From fields in the shape of its `own` grid, to their means over another grid's voxels.

        Beyond its own grid lies the background, or with `hold` the edge values go on.
        """
        fields = {}
        for name, values in self.items():
            outside = float(name == DENSITY)
            means = outside + resampled(
                values - outside, own.steps, np.array(own.center), grid, hold
            )
            fields[name] = means > 0.5 if name == CONDUCTOR else means
        return replace(self, fields=fields)

    def expressed_in(self, parametrisation: Parametrisation) -> "Model":
        """The nearest model that has the fields of that parametrisation."""
        if parametrisation == self.parametrisation:
            return self
        others = {name: self[name] for name in (DENSITY, CONDUCTOR) if name in self}
        return Model(parametrisation.fitted(self.parametrisation, self) | others, parametrisation)
