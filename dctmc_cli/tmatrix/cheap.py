"""The paper's iteration in its cheap form: a `Tangent` stands in for T[D] for many iterations."""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.frequency import overall_misfit
from dctmc_cli.model.fields import Model
from dctmc_cli.model.polarizability import polarizability
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Image
from dctmc_cli.tmatrix.solver import SINGLE_MISFIT, SINGLE_VOXELS, DctmcSolver, DctmcState
from dctmc_cli.tmatrix.tangent import Tangent

#: The anchor moves once the field's relative change reaches DRIFT, or after OLDEST iterations.
DRIFT, OLDEST = 0.15, 40
#: A domain of n > COSTLY_VOXELS voxels keeps its SVDs until it has fewer than SHRUNK·n.
COSTLY_VOXELS, SHRUNK = 3000, 0.8


class CheapSolver(DctmcSolver):
    """The anchor's voxels are the domain of the SVDs. Those pruned since are held at zero."""

    _tangents: tuple[Image, list[Tangent]] | None = None
    _mismatch: tuple[Image, Array] | None = None

    def _alpha(self, index: int, anchor: Image, chi: Array) -> Array:
        return polarizability(chi[anchor.voxels], self.frequencies[index].matrices.self_term)

    def _tangents_at(self, anchor: Image, single: bool) -> list[Tangent]:
        if self._tangents is None or self._tangents[0] is not anchor:
            self._tangents, blocks = None, self._known_blocks(anchor.voxels, single)
            tangents = [
                Tangent(b, self._alpha(n, anchor, anchor.chi)) for n, b in enumerate(blocks)
            ]
            self._tangents = anchor, tangents
        return self._tangents[1]

    def _anchored(self, before: DctmcState | None, voxels: Array, chi: Array) -> DctmcState:
        """A state for χ (N,) with the anchor that it needs, and as yet no misfit."""
        image = Image(Model.of(chi), 1.0, voxels)
        if before is None or before.anchor is None:
            return replace(self._state(image, len(voxels) > SINGLE_VOXELS), anchor=image)
        anchor, single = before.anchor, before.single
        tangent, domain = self._tangents_at(anchor, single)[-1], anchor.voxels
        if len(voxels) < len(domain) * (SHRUNK if len(domain) > COSTLY_VOXELS else 1):
            domain = voxels
        elif before.age < OLDEST and tangent.drift(self._alpha(-1, anchor, chi)) < DRIFT:
            return replace(self._state(image, single), anchor=anchor, age=before.age + 1)
        # The known block is whitened, so it needs double precision much later than the misfit.
        left = np.linalg.norm(tangent.mismatch(self._alpha(-1, anchor, chi))[0])
        block = tangent.block
        whole = np.linalg.norm(block.known * block.modes.core / block.products)
        single = bool(len(domain) > SINGLE_VOXELS and left > SINGLE_MISFIT * whole)
        return replace(self._state(image, single), anchor=replace(image, voxels=domain))

    def _evaluate(self, before: DctmcState | None, voxels: Array, chi: Array) -> DctmcState:
        state = self._anchored(before, voxels, self.problem.grid.image(voxels, chi))
        assert state.anchor is not None
        parts = [
            tangent.mismatch(self._alpha(index, state.anchor, state.image.chi))
            for index, tangent in enumerate(self._tangents_at(state.anchor, state.single))
        ]
        misfit = overall_misfit(self.frequencies, [residual for _, residual in parts])
        image = replace(state.image, misfit=misfit)
        self._mismatch = image, parts[0][0]
        return replace(state, image=image, best=image)

    def _iterate(self, state: DctmcState) -> Array:
        image, anchor = state.image, state.anchor or state.image
        chi, active = image.chi, np.isin(anchor.voxels, image.voxels)
        for index, tangent in enumerate(self._tangents_at(anchor, state.single)):
            alpha = self._alpha(index, anchor, chi)
            if index == 0 and self._mismatch is not None and self._mismatch[0] is image:
                mismatch = self._mismatch[1]
            else:
                mismatch = tangent.mismatch(alpha)[0]
            moved = self._constrained(
                index, anchor.voxels, alpha, alpha + tangent.step(alpha, mismatch)
            )
            chi = self.problem.grid.image(image.voxels, moved[active])
        return chi[image.voxels]
