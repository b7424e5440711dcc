"""The decoder, which turns the frozen encoder's tokens into a map of the damage.

Its branch on the pixels is shallow on purpose. It can place a crack's edges, but only the tokens can say that it is a
crack, and they carry over from simulated damage to real damage far better than pixels do.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from training.encoder import FEATURES
from training.network import Strips, convolution

WIDTH = 128
LOWEST_PRIOR, HIGHEST_PRIOR = -9, 3


class Decoded(NamedTuple):
    """All of these are log-odds."""

    logits: Tensor  # (n, 2, y, x): of damage, and of that damage being bright
    priors: Tensor  # (n, 2, y / 4, x / 4): to add to the small network's, at the same resolution and at a finer one
    coarse: Tensor  # (n, 1, y / 16, x / 16): of any damage under a token; it only helps the training


class Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.mix = nn.Sequential(nn.Conv2d(width, width, 3, 1, dilation, dilation, bias=False), nn.BatchNorm2d(width))

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu_(self.mix(x) + x)


class Decoder(nn.Module):
    """It takes (n, 3, y, x) values between 0 and 1, whose sides are multiples of 16, and their tokens."""

    def __init__(self) -> None:
        super().__init__()
        self.narrow = nn.Sequential(nn.Dropout2d(0.1), convolution(FEATURES, WIDTH, 1), nn.ReLU(inplace=True))
        self.context = nn.Sequential(Residual(WIDTH), Residual(WIDTH, 2))
        self.coarse = nn.Conv2d(WIDTH, 2, 1)
        self.fine = nn.Conv2d(3, 16, 6, 2, 2)
        self.less_fine = convolution(16, 32, stride=2)
        self.tones = nn.Sequential(nn.Conv2d(3, 32, 4, 4, bias=False), nn.BatchNorm2d(32))
        self.strips = Strips(64, 8, 15)
        self.least_fine = convolution(32, 64, stride=2)
        self.to_eighth = nn.Conv2d(WIDTH, 4 * 64, 1)
        self.eighth = Residual(64)
        self.to_quarter = nn.Conv2d(64, 4 * 32, 1)
        self.quarter = nn.Sequential(Residual(32), Residual(32))
        self.prior = nn.Conv2d(32, 1, 1)
        self.to_half = nn.Conv2d(32, 16, 1)
        self.half_mix = nn.Conv2d(16, 16, 3, padding=1)
        self.head = nn.Conv2d(16, 2 * 4, 3, padding=1)
        assert self.head.bias is not None
        nn.init.constant_(self.head.bias[:4], -3)  # damage is rare

    def forward(self, image: Tensor, tokens: Tensor) -> Decoded:
        context = self.context(self.narrow(tokens))
        image = image - 0.5
        high_pass = self.fine.weight - self.fine.weight.mean(dim=(2, 3), keepdim=True)
        fine = functional.conv2d(image, 12 * high_pass, self.fine.bias, 2, 2)
        detail = torch.relu_(self.less_fine(torch.relu(fine)) + self.tones(image))
        lines = self.least_fine(detail)
        x = self.eighth(torch.relu_(_unfolded(self.to_eighth(context)) + lines + self.strips(lines)))
        x = self.quarter(torch.relu_(_unfolded(self.to_quarter(x)) + detail))
        half = torch.relu_(functional.interpolate(self.to_half(x), scale_factor=2.0) + fine)
        logits = functional.pixel_shuffle(self.head(torch.relu_(self.half_mix(half))), 2)
        coarse, unseen = self.coarse(context).float().chunk(2, dim=1)
        unseen = functional.interpolate(unseen, scale_factor=4.0, mode="bilinear")
        priors = torch.sigmoid(torch.cat([self.prior(x).float(), unseen], dim=1) / 2 + 1)
        return Decoded(logits.float(), LOWEST_PRIOR + (HIGHEST_PRIOR - LOWEST_PRIOR) * priors, coarse)


def _unfolded(x: Tensor) -> Tensor:
    return functional.pixel_shuffle(x, 2)
