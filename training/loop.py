"""The training loop, which can be stopped and resumed."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from training.mining import HardNegatives
from training.network import Network
from training.optimizer import HALF, WARM_UP, Muon, schedule
from training.pictures import Crop
from training.simulator import Example, Simulator

# Small crops give more variety in a step. Large ones teach the network to use what lies far from a mark.
BATCHES = ((96, 22), (128, 12), (96, 22), (128, 12), (192, 6))  # the side of a crop, and their number
SAVE_SECONDS = 60


class Training:
    def __init__(self, simulator: Simulator, unmined: set[int], seed: int, rate: float = 1) -> None:
        torch.manual_seed(seed)
        self.simulator = simulator
        self.seed = seed
        self.step = 0
        self.network = Network().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.negatives = HardNegatives(unmined)
        own = {name: p for name, p in self.network.named_parameters() if not name.startswith("encoder.")}
        hidden = {name: p for name, p in own.items() if p.ndim == 4 and name != "head.weight"}
        self.optimizers = [
            Muon(list(hidden.values()), 0.006, 0.03, relative=False),
            torch.optim.Adam([p for name, p in own.items() if name not in hidden], 0.003, (0.9, 0.99)),
            Muon([p for p in self.network.encoder.parameters() if p.ndim == 4], 0.002, 0.01, relative=True),
            torch.optim.Adam([p for p in self.network.encoder.parameters() if p.ndim == 1], 0.0005, (0.9, 0.99)),
        ]
        self.rates = [rate * optimizer.param_groups[0]["lr"] for optimizer in self.optimizers]

    def run(self, steps: int, frozen: int, checkpoint: Path) -> Iterator[float]:
        """Train until step `steps`, the encoder only after step `frozen`, and give each step's loss."""
        self.network.train()
        saved = time.monotonic()
        with ThreadPoolExecutor(1) as background:
            coming = background.submit(self._batch, self.step, *self._crops(self.step))
            while self.step < steps:
                examples, showings = coming.result()
                coming = background.submit(self._batch, self.step + 1, *self._crops(self.step + 1))
                self.network.encoder.requires_grad_(self.step >= frozen)
                loss = self._learn(examples, showings, schedule(self.step, steps), (self.step - frozen + 1) / WARM_UP)
                self.step += 1
                if self.step == steps or time.monotonic() > saved + SAVE_SECONDS:
                    self.save(checkpoint)
                    saved = time.monotonic()
                yield loss

    def save(self, path: Path) -> None:
        state = {
            "step": self.step,
            "network": self.network.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self.optimizers],
            "negatives": [(*map(float, crop), shown) for crop, shown in self.negatives.places],
        }
        torch.save(state, partial := path.with_name(path.name + ".partial"))
        partial.replace(path)

    def load(self, path: Path) -> None:
        state = torch.load(path)
        self.step = state["step"]
        self.network.load_state_dict(state["network"])
        for optimizer, own in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(own)
        count = len(self.simulator.pictures.paths)
        self.negatives.places = [
            (Crop(int(n), y, x, z), shown) for n, y, x, z, shown in state["negatives"] if n < count
        ]

    def _crops(self, step: int) -> tuple[int, list[tuple[Crop | None, int]]]:
        rng = np.random.default_rng([self.seed, step, 0])
        (side, count) = BATCHES[step % len(BATCHES)]
        return side, [self.negatives.take(rng, side) if index % 4 == 1 else (None, 0) for index in range(count)]

    def _batch(self, step: int, side: int, crops: list[tuple[Crop | None, int]]) -> tuple[list[Example], list[int]]:
        rng = np.random.default_rng([self.seed, step, 1])
        return [self.simulator.example(rng, side, crop) for crop, _ in crops], [shown for _, shown in crops]

    def loss(self, examples: list[Example]) -> tuple[Tensor, Tensor]:
        """Weighted cross-entropy for damage, and a small term for its polarity. Also gives the logits of damage."""
        scan, damage, weight, brighter = (
            torch.from_numpy(np.stack(part)) for part in list(zip(*examples, strict=True))[:4]
        )
        with torch.autocast("cpu", HALF, enabled=HALF is not torch.float32):
            found, bright = self.network(scan.permute(0, 3, 1, 2)).float().unbind(dim=1)
        # What it marks in a picture with damage of its own may well be that damage, and counts neither way.
        own = torch.tensor([each.crop is not None and each.crop.picture in self.negatives.unmined for each in examples])
        weight = weight * ~(own[:, None, None] & (found > -1) & (damage == 0))
        entropy = functional.binary_cross_entropy_with_logits
        return 20 * entropy(found, damage, weight) + entropy(bright, brighter, weight * damage), found

    def _learn(self, examples: list[Example], showings: list[int], rate: float, thawed: float) -> float:
        loss, logits = self.loss(examples)
        self.network.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1)
        for optimizer, full in zip(self.optimizers, self.rates, strict=True):
            optimizer.param_groups[0]["lr"] = full * rate * (min(thawed, 1) if optimizer in self.optimizers[2:] else 1)
            optimizer.step()
        self.negatives.note(examples, showings, logits.detach().numpy())
        return loss.item()
