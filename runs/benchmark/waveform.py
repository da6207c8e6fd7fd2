"""Full-waveform inversion as it is usually done, for the race on a ring. Lengths are in voxels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.finite_difference.mesh import Mesh

Misfit = Callable[[Array], tuple[float, Array]]
#: L-BFGS starts with a step of length 1, which is then about this RMS change of χ.
FIRST_STEP = 1e-3


def _climb(misfits: list[Misfit], size: int, steps: int, record: Any) -> None:
    """L-BFGS: so many `steps` on each misfit in turn, and on the last until the time is up."""
    scaled, scale = np.zeros(size), FIRST_STEP * np.sqrt(size)
    for misfit in misfits:

        def value(scaled: Array, misfit: Misfit = misfit) -> tuple[float, Array]:
            energy, gradient = misfit(scale * scaled)
            return energy, scale * gradient

        scaled = optimize.minimize(
            value,
            scaled,
            jac=True,
            method="L-BFGS-B",
            callback=lambda scaled: record(scale * scaled),
            options={"ftol": 0, "gtol": 0, "maxiter": 10**6 if misfit is misfits[-1] else steps},
        ).x


def _frequency(grid: Grid, survey: Survey, k: float, data: Array) -> Misfit:
    """It has our stencil, and meshes only the target's box, not the water out to the ring."""
    mesh, voxels = Mesh(k + 0j, grid, Medium()), np.arange(grid.size)
    stencil, inside = mesh.stencil, np.zeros(mesh.tree.shape, bool)
    inside[tuple(map(slice, mesh.first, mesh.first + grid.shape))] = True
    inside = inside[1:-1, 1:-1].ravel()
    live = np.pad(np.ones(np.subtract(mesh.tree.shape, 2), bool), 1).ravel()
    empty = mesh.matrix(mesh.weights(1, np.ones(mesh.tree.shape)))[live][:, live]
    # Each transducer sends and receives, so A is Bᵀ.
    rows, energy = survey.detector_rows(k + 0j, grid, voxels), np.linalg.norm(data) ** 2

    def misfit(chi: Array) -> tuple[float, Array]:
        epsilon, diagonal = 1 + 4 * np.pi * chi, np.zeros(len(inside), complex)
        diagonal[inside] = beta = chi * stencil.chord(1, epsilon) / stencil.chord(1, 1)
        matrix = (empty - sparse.diags_array(stencil.coupling * diagonal)).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

        def total(incident: Array) -> Array:
            right = np.zeros((len(incident), len(inside)), complex)
            right[:, inside] = stencil.coupling * beta * incident
            return incident + factors.solve(right.T).T[:, inside]

        fields = total(rows)
        residual = data - rows @ (beta * fields).T
        slope = stencil.chord(epsilon, epsilon) / stencil.chord(1, 1)
        downhill = slope * np.einsum("sn,sn->n", total(residual.conj().T @ rows), fields)
        return np.linalg.norm(residual) ** 2 / energy, -2 * downhill.real / energy

    return misfit


def frequency_domain(given: Any, setting: str, record: Any) -> None:
    """SuperLU and adjoint-state L-BFGS, with `setting` steps at each of the lower frequencies."""
    grid = Grid(given["truth"].shape, 1.0, (0.0, 0.0))
    survey = Survey(given["sources"], given["detectors"])
    record.begin()
    pairs = zip(given["wavenumbers"], given["scattered"], strict=True)
    _climb([_frequency(grid, survey, *pair) for pair in pairs], grid.size, int(setting), record)


def time_domain(given: Any, setting: str, record: Any) -> None:
    """Deepwave with `setting` shots and a pulse for each frequency, on its own noise-free data."""
    import deepwave
    import torch

    truth, shots = given["truth"], int(setting)
    half = int(np.abs(given["detectors"]).max()) + 3
    pads = [half - n // 2 for n in truth.shape[::-1] for _ in "lr"]
    ring = torch.tensor(np.rint(given["detectors"]).astype(int) + half)
    dt, least = 0.36, int((2.1 * half + 3 * 2 * np.pi / given["wavenumbers"][0]) / 0.36)

    def traces(chi: Any, peak: float) -> Any:
        # The gradient needs five samples a period, and a whole number of them.
        every = int(0.2 / (peak * dt))
        steps = every * -(-least // every)
        speed = (
            torch.nn.functional.pad(chi.reshape(truth.shape), pads).mul(4 * np.pi).add(1) ** -0.5
        )
        return deepwave.scalar(
            speed,
            1.0,
            dt,
            source_amplitudes=deepwave.wavelets.ricker(peak, steps, dt, 1.2 / peak).repeat(
                shots, 1, 1
            ),
            source_locations=ring[:: len(ring) // shots, None][:shots],
            receiver_locations=ring.repeat(shots, 1, 1),
            pml_width=10,
            pml_freq=peak,
            max_vel=1.15,
            model_gradient_sampling_interval=every,
        )[-1]

    def misfit_at(peak: float) -> Misfit:
        data = traces(torch.tensor(truth, dtype=torch.float32), peak)
        energy = (data - traces(torch.zeros(truth.shape), peak)).square().sum()

        def misfit(chi: Array) -> tuple[float, Array]:
            model = torch.tensor(chi, dtype=torch.float32, requires_grad=True)
            loss = (traces(model, peak) - data).square().sum() / energy
            loss.backward()
            return loss.item(), model.grad.numpy().astype(float)

        return misfit

    # A Ricker pulse has useful energy up to about half as much again as its peak frequency.
    misfits = [misfit_at(k / (2 * np.pi) / 1.5) for k in given["wavenumbers"]]
    record.begin()
    _climb(misfits, truth.size, 4, record)
