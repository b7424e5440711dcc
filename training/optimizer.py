"""Muon (Jordan et al., 2024): momentum whose update is made orthogonal, which needs fewer steps than Adam.

PyTorch's own takes no convolutions, and always works in bfloat16, which many processors emulate slowly.
"""

from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
WARM_UP = 100  # steps
HALF = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: list[torch.nn.Parameter], lr: float, weight_decay: float, *, relative: bool) -> None:
        """If `relative`, a step is in proportion to each filter's norm, as pretrained filters of any scale need."""
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay, "relative": relative})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:  # it is frozen
                    continue
                average = self.state[weight].setdefault("average", torch.zeros_like(weight))
                average.lerp_(weight.grad, 1 - MOMENTUM)
                update = _orthogonal(weight.grad.lerp(average, MOMENTUM).flatten(1)).view(weight.shape)
                if group["relative"]:
                    norms = weight.flatten(1).norm(dim=1)
                    update = update * norms.clamp(min=0.3 * norms.mean())[:, None, None, None]
                weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])


def _orthogonal(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps, which bring every singular value near 1."""
    matrix = (matrix / (matrix.norm() + 1e-12)).to(HALF)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix.float()


def schedule(step: int, steps: int) -> float:
    """Give a share of the full learning rate: a short warm-up, a plateau, and a linear fall over the last 80%."""
    return min((step + 1) / min(WARM_UP, steps / 10 + 1), 1, 0.02 + (1 - step / steps) / 0.8)
