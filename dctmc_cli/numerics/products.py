"""A Jacobian whose row for a pair is the product of a detector's field and a source's."""

from typing import NamedTuple, Protocol

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map

#: Products are formed in blocks of BLOCK_ENTRIES entries, which stay in the cache.
BLOCK_ENTRIES = 2**16


class Sites(Protocol):
    """A real, linear map S from images (parts, N) to the M sites at which the fields meet."""

    def spread(self, images: Array) -> Array:
        """S·images (M,)."""

    def gathered(self, values: Array) -> Array:
        """Its transpose (r, parts, N), of `values` (r, M)."""


class Product(NamedTuple):
    """`factor` (detectors, sources), `seen` (detectors, M) and `lit` (sources, M)."""

    factor: Array
    seen: Array
    lit: Array


class PairProducts(NamedTuple):
    """Φ as `value`; δΦ(d, s) = Σ factor(d, s)·Σ_m seen[d, m]·lit[s, m]·(S·δx)[m] over `terms`."""

    value: Array
    terms: list[Product]
    sites: Sites

    def jvp(self, step: Array) -> Array:
        """For a real `step` (parts, N)."""
        change = self.sites.spread(step)
        changes = [
            f * ((seen * change.astype(seen.real.dtype)) @ lit.T) for f, seen, lit in self.terms
        ]
        return np.sum(changes, axis=0, dtype=complex)

    def vjp(self, residual: Array) -> Array:
        """Jᴴ·residual (parts, N)."""
        total = 0
        for factor, seen, lit in self.terms:
            mixing = factor * residual.conj()
            total += np.einsum("sm,sm->m", mixing.T @ seen, lit)
        return self.sites.gathered(np.conj(total)[None])[0]

    def summed_rows(self, mixing: Array, detectors: Array, sources: Array, wanted: Array) -> Array:
        """Σ mixing(d, s)·J's row (n, parts, N), over the pairs between each two groups.

        `detectors` and `sources` number each one's group. Of those pairs of groups in C order, the
        `wanted` ones (n,) are returned.
        """
        dtype = np.result_type(*(term.lit for term in self.terms))
        counts, size = (detectors.max() + 1, sources.max() + 1), self.terms[0].lit.shape[1]
        # The work grows with the inner side's groups, so that is the side which has fewer.
        step = 1 if counts[0] >= counts[1] else -1
        (outer, inner), places = (
            (detectors, sources)[::step],
            np.unravel_index(wanted, counts)[::step],
        )
        members = [np.flatnonzero(inner == group) for group in range(min(counts))]
        adding = np.equal.outer(np.arange(max(counts)), outer).astype(np.finfo(dtype).dtype)
        terms = []
        for factor, *sides in self.terms:
            weights = (mixing * factor if dtype.kind == "c" else (mixing * factor).real).astype(
                dtype
            )
            terms.append((weights if step == 1 else weights.T, *sides[::step]))
        rows = np.zeros((len(wanted), size), dtype)

        def fill(sites: slice) -> None:
            for group, own in enumerate(members):
                mine = np.flatnonzero(places[1] == group)
                for weights, first, second in terms:
                    products = weights[:, own] @ second[own, sites]
                    products *= first[:, sites]
                    sums = adding[places[0][mine]] @ products.view(adding.dtype)
                    rows[mine, sites] += sums.view(dtype)

        width = max(BLOCK_ENTRIES // len(outer), 256)
        threaded_map(fill, [slice(start, start + width) for start in range(0, size, width)])
        return self.sites.gathered(rows)
