"""A result as Python users get it: the stored fields, with the ways to look at them."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dctmc_cli.files import result_file
from dctmc_cli.files.export import labelled
from dctmc_cli.files.result import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(StoredResult):
    """An inversion's outcome.

    Attributes:
        chi: χ in the grid's shape. `grid.axes()` gives the voxels' centres.
        model: The image's real fields by name, for `operator`: `chi` and perhaps `absorption`,
            `density` and `conductor`, or the four maps of dispersive materials.
        uncertainty: One standard deviation of Re χ, or None. `absorption_uncertainty` and
            `density_uncertainty` are those of Im χ and of ρ.
        resolution: The point-spread function's width (axes, …), in the grid's unit.
        status, reason, exit_code: The verdict, in a word, in a sentence, and as the command's.
        caveats: What to know before believing the image.
        method, methods: The one that was asked for, and those that made the image, in order.
        misfit, noise_level: Both relative to the data.
        validation_misfit: The misfit on data that the fit had not yet seen, or None.
        plan: What was decided before the run, as `--dry-run` prints it.
        eta_chi, eta_phi: The paper's errors of the image, where the truth is known, and of Φ.
        history: An array for each column, with a row for each step.
        data, predicted: The data set, with its truth on this grid, and the image's Φ. An
            interrupted run has no Φ.
        calibration, alignment: What was fitted of the transducers, or of a camera.
        calibrated, left_out: The data as they were fitted, and a mask of the unused entries.
        active, conductor: Masks of the voxels that were free, and of metal.
        density, initial: ρ where that varies, and the χ of the user's own model.
        maps: Of dispersive materials, their maps (maps, …). `at(hertz)` gives the result with χ at
            any frequency, for `plot` and `to_xarray`.
        config, fingerprint: The settings, and a digest of them with the data.
        memory_limit: The bytes that the run was planned for.
    """

    @classmethod
    def of(cls, found: StoredResult) -> "Result":
        return cls(**{field.name: getattr(found, field.name) for field in fields(found)})

    def __repr__(self) -> str:
        figures = {"misfit": self.misfit, "η_χ": self.eta_chi}
        facts = [f"{'×'.join(map(str, self.grid.shape))} voxels"]
        facts += [f"{name} {value:.3g}" for name, value in figures.items() if value is not None]
        facts += [f"caveat {caveat.code}" for caveat in self.caveats]
        return f"<Result of {self.method}: {self.status}, {', '.join(facts)}>"

    def to_xarray(
        self,
        quantity: str | None = None,
        wave_speed: float | None = None,
        increment: float | None = None,
    ) -> Any:
        """The image as an `xarray.Dataset` over x, y and perhaps z, with the summary as attributes.

        Args:
            quantity: As for `dctmc export`. By default χ, and for a camera the refractive index.
            wave_speed: The background's, if the data lack it.
            increment: For `dry-mass`, in mL/g.

        Returns:
            The quantity, as `wave_speed` say, and `wave_speed_uncertainty`; and where there are
            any, the start, the truth, the density and the conductor.

        Raises:
            InputError: If the quantity is unknown or needs a wave speed, or xarray is missing.
        """
        return labelled(self, self.quantity(quantity, wave_speed, increment))

    def plot(
        self,
        quantity: str | None = None,
        wave_speed: float | None = None,
        increment: float | None = None,
    ) -> "Figure":
        """The figure of `dctmc plot slices`, as a Matplotlib figure.

        Args:
            quantity: As for `dctmc export`. By default χ, and for a camera the refractive index.
            wave_speed: The background's, if the data lack it.
            increment: For `dry-mass`, in mL/g.

        Raises:
            InputError: If the quantity is unknown or needs a wave speed.
        """
        # Matplotlib takes a second to load, which no other use of a result should wait for.
        from dctmc_cli.plotting.layout import drawing
        from dctmc_cli.plotting.slices import slices_figure
        from dctmc_cli.plotting.view import View

        with drawing():
            return slices_figure([self], View(quantity, wave_speed, increment))


def read_result(path: str | Path) -> Result:
    """Read a result file, or the checkpoint of a job that has not written it yet.

    Raises:
        InputError: If it is missing, damaged, or of a later format.
    """
    return Result.of(result_file.read_result(path))
