"""The images that a config describes: the true target, and the model to start from."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.config.materials import material
from dctmc_cli.config.presets import PAPER_TARGETS, austria
from dctmc_cli.config.scene import Scene
from dctmc_cli.config.schema import Config
from dctmc_cli.config.shapes import Box, Shape, paint
from dctmc_cli.config.target import Mask, Region, Target
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.importing.models import read_mask
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array
from dctmc_cli.runner.setup.diffusion import painted_tissue
from dctmc_cli.runner.setup.model_files import UNLIKELY, Conversion, ModelReader
from dctmc_cli.runner.setup.stacks import StackReader
from dctmc_cli.scenes.bodies import BODIES, bodies
from dctmc_cli.scenes.pictures import picture
from dctmc_cli.scenes.textures import texture

log = logging.getLogger(__name__)

#: The maps of materials should stand for a starting model to within this, relatively.
MAPS_MISFIT = 0.1
#: A random body whose material is not stated is this range of times as permittive as its medium.
USUAL_PERMITTIVITY = 1.1, 1.5


def _shape_chi(config: Config, target: Target, shape: Shape, conversion: Conversion) -> complex:
    if conversion.stated and (shape.permittivity is not None or shape.loss()):
        if shape.permittivity is None or shape.loss():
            raise ValueError("with medium.permittivity, a shape's loss is part of its permittivity")
        outside, hertz = conversion.stated
        return complex(material(shape.permittivity).at(hertz) / outside.at(hertz) - 1) / (4 * np.pi)
    chi = shape.chi(target.contrast, conversion.speed)
    if (stated := shape.loss()) is None:
        return chi
    loss = config.medium.law(stated[0], conversion.speed, conversion.unit)
    speed = conversion.speed or 1.0
    hertz = (conversion.phase_speed or 1.0) * conversion.k.real / (2 * np.pi)
    lossless = 2 * np.pi * hertz / speed * np.sqrt(np.array(1 + 4 * np.pi * chi, complex))
    return complex((loss.applied(stated[1], lossless, hertz) / conversion.k) ** 2 - 1) / (4 * np.pi)


def _painted(
    config: Config, target: Target, grid: Grid, conversion: Conversion
) -> tuple[Array, Array | None]:
    if conversion.tissue:
        return painted_tissue(target, grid, conversion.tissue)
    shapes, unit = target.shapes or [], config.medium.density or 1
    for key in (key for shape in shapes for key in shape.given("absorption", "scattering")):
        raise ValueError(f"{key} is for diffuse light; add medium.diffuse")
    around = (1 if target.contrast is None else target.contrast) * (target.background or 0)
    chi = paint(grid, around, [(s, _shape_chi(config, target, s, conversion)) for s in shapes])
    if not any(shape.density for shape in shapes):
        return chi, None
    if config.medium.density is None and any((s.density or 1) > UNLIKELY for s in shapes):
        raise ValueError(
            "a density is relative to the background's, unless medium.density gives that"
        )
    return chi, paint(grid, 1, [(s, (s.density or unit) / unit) for s in shapes]).real


def _contrast(
    config: Config, scene: Scene, conversion: Conversion, random: np.random.Generator
) -> complex | None:
    """χ₀, from whichever key states the material. A range gives a new draw each time."""
    share = random.random()
    for key in scene.given("permittivity", "wave_speed"):
        if isinstance(stated := getattr(scene, key), list):
            stated = stated[0] + share * (stated[-1] - stated[0])
        with config.blaming(f"target.{key}"):
            return _shape_chi(config, scene, Box(kind="box", size=[1], **{key: stated}), conversion)
    if scene.contrast is not None or scene.family in (None, "images"):
        return scene.contrast
    return float(np.interp(share, (0, 1), USUAL_PERMITTIVITY) - 1) / (4 * np.pi)


def _pattern(reader: ModelReader, grid: Grid) -> Array:
    """What χ₀ multiplies. Where that is a material's, the file's largest value stands for it."""
    target = reader.target
    stated = isinstance(target, Scene) and target.given("permittivity", "wave_speed")
    return reader.chi(grid, pattern=bool(stated))


def _drawn(
    config: Config, scene: Scene, grid: Grid, medium: Medium, conversion: Conversion
) -> Array:
    """χ of a random target. Its geometry and its materials have random numbers of their own, so
    that a sweep over the one leaves the other as it is."""
    places, materials = (np.random.default_rng([scene.seed or 0, stream]) for stream in (2, 3))

    def contrast() -> complex:
        found = _contrast(config, scene, conversion, materials)
        return 1 if found is None else found

    if scene.family == "images":
        return contrast() * _pattern(StackReader(config, "target", medium, conversion), grid)
    try:
        if scene.family in BODIES:
            return paint(grid, 0, [(body, contrast()) for body in bodies(scene, grid, places)])
        pattern = texture if scene.family == "textures" else picture
        return contrast() * pattern(scene, grid, places)
    except ValueError as error:
        raise InputError(f"{config.source}: target.{error}") from None


def _image(
    config: Config, key: str, grid: Grid, medium: Medium, conversion: Conversion
) -> tuple[Array, Array | None]:
    """χ and ρ in the shape of the config's grid, or of a refinement of it."""
    target, density = getattr(config, key), None
    if isinstance(target, Scene) and target.kind != "random":
        stated = _contrast(config, target, conversion, np.random.default_rng(0))
        target = target.model_copy(update={"contrast": stated})
    if target.kind == "austria":
        shapes = austria(grid, config.grid.unit)
        target = target.model_copy(update={"kind": "shapes", "shapes": shapes})
    contrast = 1 if target.contrast is None else target.contrast
    if target.kind == "random":
        chi = _drawn(config, target, grid, medium, conversion)
    elif target.kind == "file":
        reader = ModelReader(config, key, medium, conversion)
        chi, density = contrast * _pattern(reader, grid), reader.density(grid)
    elif target.kind == "shapes":
        with config.blaming(f"{key}.shapes"):
            chi, density = _painted(config, target, grid, conversion)
    else:
        paper = PAPER_TARGETS[target.kind]
        if (factor := paper.refinement(grid.shape)) is None:
            raise config.error(
                "grid.shape",
                f"the {target.kind} target needs {list(paper.shape)} or a whole multiple; for "
                "another grid, build the target from shapes",
            )
        chi = (paper.contrast if target.contrast is None else contrast) * np.kron(
            paper.theta(), np.ones((factor,) * 3)
        )
    if (medium.te or (key == "initial" and not medium.plain)) and chi.real.min() <= -1 / (
        4 * np.pi
    ):
        raise config.error(key, "has a permittivity of 0 or less, which this medium cannot have")
    if medium.diffuse and (chi.imag.any() or chi.real.min() < -1 / (4 * np.pi)):
        raise config.error(
            key, "1 + 4πχ is μa over the bulk's, so it must be real and not negative"
        )
    return chi if chi.imag.any() else chi.real.astype(float), density


def build_target(
    config: Config, grid: Grid, medium: Medium, survey: Survey, wavenumbers: Array
) -> Truth:
    if config.target is None:
        raise config.error("target", "is missing; add one, as in target: {kind: small}")
    section, blank = config.medium, Measurements(survey, wavenumbers, np.empty(0))
    data = Dataset(blank, None, config.grid.unit, section.wave_speed, permittivity=section.material)
    chi, density = _image(config, "target", grid, medium, Conversion.of(config, data))
    if not chi.any() and (density is None or np.all(density == 1)):
        raise config.error(
            "target", "is zero in every voxel; check its contrast, and that it lies inside the grid"
        )
    return Truth(chi, grid, float(abs(config.target.contrast or np.abs(chi).max() or 1)), density)


class StartingModel(NamedTuple):
    """χ, ρ and the mask of the fixed voxels, each (N,) or None."""

    chi: Array | None = None
    density: Array | None = None
    fixed: Array | None = None


def _covered(region: Region, grid: Grid) -> Array:
    """The voxels (N,) of a shape or of a mask. Raises ValueError if it does not suit the grid."""
    if not isinstance(region, Mask):
        return region.cover(grid.points()) >= 0.5
    mask = read_mask(Path(region.path), grid.ndim, region.variable)
    if mask.shape != grid.shape:
        raise ValueError(f"{region.path} has shape {mask.shape}; give the grid's, {grid.shape}")
    return np.nan_to_num(mask).ravel() != 0


def _fixed_voxels(config: Config, regions: list[Region], grid: Grid) -> Array:
    fixed = np.zeros(grid.size, bool)
    for number, region in enumerate(regions):
        with config.blaming(f"initial.fixed.{number}"):
            covered = _covered(region, grid)
        if not covered.any():
            cure = (
                "the mask is all zero" if isinstance(region, Mask) else "check its center and size"
            )
            raise config.error(f"initial.fixed.{number}", f"holds no voxel; {cure}")
        # Elsewhere, a shape of value 0 has always marked voxels that are known to be empty.
        hollow = not isinstance(region, Mask) and region.value == 0 and fixed[covered].mean() > 0.5
        fixed[covered] = not hollow
    if regions and fixed.all():
        raise config.error("initial.fixed", "holds every voxel, so nothing is left to find")
    if regions and not fixed.any():
        raise config.error("initial.fixed", "is all hollow; make the wall at least a voxel thick")
    return fixed


def build_initial(config: Config, medium: Medium, conversion: Conversion) -> StartingModel:
    if (initial := config.initial) is None:
        return StartingModel()
    grid = config.grid.build()
    chi, density = _image(config, "initial", grid, medium, conversion)
    fixed = _fixed_voxels(config, initial.fixed or [], grid)

    def blurred(image: Array) -> Array:
        if not initial.smoothing:
            return image.ravel()
        free = 1.0 * ~fixed.reshape(grid.shape)
        width = np.minimum(initial.smoothing / grid.steps, max(grid.shape))
        sums = [
            ndimage.gaussian_filter(v, width, mode="nearest").ravel() for v in (free * image, free)
        ]
        return np.where(fixed, image.ravel(), sums[0] / np.maximum(sums[1], 1e-300))

    return StartingModel(
        blurred(chi), None if density is None else blurred(density), fixed if fixed.any() else None
    )


def initial_materials(config: Config, medium: Medium, data: Dataset) -> Model:
    """The starting model as the maps (N,) of materials, fitted at the data's frequencies."""
    dispersion, measured = medium.parametrisation, data.measurements
    assert isinstance(dispersion, Dispersion)
    # A model file holds its values at the highest frequency, and a shape has a law for all.
    top, material = Conversion.of(config, data), dispersion.background
    hertz = np.asarray(data.hertz)
    each = (
        replace(top, k=complex(k), stated=(material, float(own)))
        for k, own in zip(measured.wavenumbers, hertz, strict=True)
    )
    chi = np.array([build_initial(config, medium, own).chi for own in each], complex)
    maps = dispersion.maps_for(hertz, chi)
    left = np.array([dispersion.laws_at(own) for own in hertz]) @ maps - chi
    if (misfit := np.linalg.norm(left) / np.linalg.norm(chi)) > MAPS_MISFIT:
        log.warning(
            "initial: no passive material has this permittivity at all the frequencies, and the "
            "nearest differs by %.0f%%; state it with its poles and conductivity",
            100 * misfit,
        )
    return Model(dict(zip(dispersion.names, maps, strict=True)), dispersion)
