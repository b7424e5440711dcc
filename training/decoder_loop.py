"""Training the decoder on a bank of scenes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from training import bank
from training.decoder import Decoder
from training.optimizer import HALF, Muon, schedule

TOKENS_ACROSS, BATCH = 12, 16  # a step learns from so many squares of so many tokens a side
SAVE_STEPS = 200
LIVE = -3  # the small network's logit below which a prior cannot matter


class DecoderTraining:
    """Scenes in which the decoder marked something sound are shown more often, which is hard negative mining."""

    def __init__(self, scenes: Sequence[bank.Stored], seed: int) -> None:
        torch.manual_seed(seed)
        self.scenes = scenes
        self.seed = seed
        self.step = 0
        self.network = Decoder().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.sides = np.array([scene.side for scene in scenes])
        self.mistakes = np.full(len(scenes), 0.5)  # the highest probability on a sound pixel, at the last showings
        hidden = [p for p in self.network.parameters() if p.ndim == 4 and len(p) > 8]
        rest = [p for p in self.network.parameters() if not (p.ndim == 4 and len(p) > 8)]
        self.optimizers = [Muon(hidden, 0.008, 0.06, relative=False), torch.optim.Adam(rest, 0.003, (0.9, 0.99))]
        self.rates = [optimizer.param_groups[0]["lr"] for optimizer in self.optimizers]

    def run(self, steps: int, checkpoint: Path) -> Iterator[float]:
        """Train until step `steps`, and give each step's loss."""
        self.network.train()
        while self.step < steps:
            rng = np.random.default_rng([self.seed, self.step])
            torch.manual_seed(int(rng.integers(2**31)))
            odds = self.sides * (0.5 + self.mistakes)
            numbers = rng.choice(len(odds), BATCH, p=odds / odds.sum())
            loss, mistakes = self.loss([_square(rng, self.scenes[number].read()) for number in numbers])
            self.mistakes[numbers] += 0.6 * (mistakes.numpy() - self.mistakes[numbers])
            self.network.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1)
            for optimizer, rate in zip(self.optimizers, self.rates, strict=True):
                optimizer.param_groups[0]["lr"] = rate * schedule(self.step, steps)
                optimizer.step()
            self.step += 1
            if self.step == steps or self.step % SAVE_STEPS == 0:
                self.save(checkpoint)
            yield loss.item()

    def loss(self, entries: Sequence[bank.Entry]) -> tuple[Tensor, Tensor]:
        """Give the weighted cross-entropy of all outputs, and each entry's worst false mark."""
        batch = bank.Entry(*map(np.stack, zip(*entries, strict=True)))
        tokens, scan, labels = (torch.from_numpy(part).permute(0, 3, 1, 2) for part in batch[:3])
        with torch.autocast("cpu", HALF, enabled=HALF is not torch.float32):
            logits, priors, coarse = self.network(scan.float().div_(255), tokens.to(HALF).mul_(bank.TOKEN_STEP))
        entropy = functional.binary_cross_entropy_with_logits
        own = labels[:, 0].contiguous()
        damage = (own & 1).float()
        weight = (own >> 2).float().mul_(bank.WEIGHT_STEP)
        found = logits[:, 0].contiguous()
        loss = 20 * entropy(found, damage, weight)
        at = (own & 1).nonzero(as_tuple=True)
        loss += entropy(logits[:, 1][at], (own[at] >> 1 & 1).float(), weight[at], reduction="sum") / own.numel()
        under_tokens = functional.avg_pool2d((damage * weight)[:, None], 16)
        loss += 0.5 * entropy(coarse, (under_tokens * 25).clamp(max=1))
        loss += 10 * _loss_of_priors(priors, batch.logits, batch.labels) / own.numel()
        peaks = functional.max_pool2d(found.detach()[:, None], 16)
        return loss, torch.sigmoid(peaks.masked_fill(under_tokens > 0, -99).amax(dim=(1, 2, 3)))

    def save(self, path: Path) -> None:
        state = {
            "step": self.step,
            "network": self.network.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self.optimizers],
            "mistakes": torch.from_numpy(self.mistakes),
        }
        torch.save(state, partial := path.with_name(path.name + ".partial"))
        partial.replace(path)

    def load(self, path: Path) -> None:
        state = torch.load(path)
        self.step = state["step"]
        self.mistakes = state["mistakes"].numpy()
        self.network.load_state_dict(state["network"])
        for optimizer, own in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(own)


def _loss_of_priors(priors: Tensor, small: NDArray[np.int8], labels: NDArray[np.uint8]) -> Tensor:
    """Sum the cross-entropy of the small network's logits plus the priors, wherever those logits are not low."""
    places = np.flatnonzero(small > LIVE / bank.LOGIT_STEP)
    n, y, x, kind = np.unravel_index(places, small.shape)
    logits = torch.from_numpy(small.ravel()[places]) * bank.LOGIT_STEP + priors[n, kind, y // 4, x // 4]
    chosen = torch.from_numpy(labels.ravel()[places])
    damage = (chosen & 1).float()
    weight = (chosen >> 2) * bank.WEIGHT_STEP
    return functional.binary_cross_entropy_with_logits(logits, damage, weight, reduction="sum")


def _square(rng: np.random.Generator, entry: bank.Entry) -> bank.Entry:
    spare = len(entry.tokens) - TOKENS_ACROSS
    row, column = rng.integers(-1, spare + 2, 2).clip(0, spare)
    return entry.cut(row, column, TOKENS_ACROSS)
