"""Muon (Jordan and others, 2024): momentum whose singular values are all set to about 1.

The weights at the network's ends are no maps between features, and take Adam's steps instead.
All are PyTorch's tensors.
"""

from collections import defaultdict
from typing import Any

from dctmc_cli.numerics import namespace

MOMENTUM = 0.9
#: Adam's rate over Muon's, and the most steps over which it averages the gradient's square.
ADAM_SHARE, ADAM_MEMORY = 0.1, 100
#: Each step shrinks a weight by DECAY times the rate, since steps of one size would let it grow.
DECAY = 0.05
#: Jordan's Newton-Schulz iteration: ROUNDS times, X ← aX + b(XXᵀ)X + c(XXᵀ)²X.
NEWTON_SCHULZ, ROUNDS = (3.4445, -4.775, 2.0315), 4
ENDS = "in", "out", "condition"


def _orthogonalised(matrices: Any) -> Any:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    x, (a, b, c) = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-20), NEWTON_SCHULZ
    for _ in range(ROUNDS):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon:
    def __init__(self, weights: dict[str, Any]) -> None:
        self.weights, self.steps = weights, 0
        self._momenta = {name: 0 * weight.data for name, weight in weights.items()}
        self._squares = {
            name: 0 * own for name, own in self._momenta.items() if name.startswith(ENDS)
        }
        self._alike = defaultdict(list)
        for name in (name for name in weights if name not in self._squares):
            self._alike[weights[name].shape].append(name)

    def step(self, loss: Any, rate: float) -> None:
        xp, weights, momenta = namespace(loss), self.weights, self._momenta
        slopes = xp.autograd.grad(loss, [*weights.values()])
        # Every batch counts alike, and one whose loss has overflowed does not count.
        size = xp.stack([slope.norm() for slope in slopes]).norm()
        if not 0 < float(size) < xp.inf:
            return
        self.steps += 1
        slope = {name: own / size for name, own in zip(weights, slopes, strict=True)}
        for name, momentum in momenta.items():
            momentum.lerp_(slope[name], 1 - MOMENTUM)
        for names in self._alike.values():
            ahead = xp.stack([slope[name].lerp(momenta[name], MOMENTUM) for name in names])
            for name, change in zip(names, _orthogonalised(ahead), strict=True):
                weights[name].data.mul_(1 - DECAY * rate).sub_(change, alpha=rate)
        for name, square in self._squares.items():
            square.lerp_(slope[name] ** 2, 1 / min(self.steps, ADAM_MEMORY))
            weights[name].data.sub_(
                momenta[name] / (square.sqrt() + 1e-12), alpha=ADAM_SHARE * rate
            )
