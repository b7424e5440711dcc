"""A U-Net that says of each pixel whether it is damage, and whether that damage is bright.

Its encoder is ResNet-18's stem and the first block of three of its stages. Started from ImageNet's weights, that tells
picture from damage far sooner than an encoder that is trained from nothing.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

PRETRAINED = "timm/resnet18.a1_in1k"  # on huggingface.co


def convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    """Its parts have the names that they have in the pretrained weights, as do those of `Encoder`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, outputs // inputs, 1)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1)
        self.downsample = nn.Sequential(nn.Conv2d(inputs, outputs, 1, 2)) if outputs > inputs else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu_(self.conv2(torch.relu_(self.conv1(x))) + self.downsample(x))


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 64, 7, 2, 3)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(Residual(*widths)) for widths in ((64, 64), (64, 128), (128, 256))
        )

    def load_pretrained(self) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        self.load_folded(load_file(hf_hub_download(PRETRAINED, "model.safetensors")))

    def load_folded(self, weights: dict[str, Tensor]) -> None:
        """From a ResNet's weights, with each batch normalisation folded into the convolution before it."""
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Conv2d):
                norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
                gain = weights[f"{norm}.weight"] / (weights[f"{norm}.running_var"] + 1e-5).sqrt()
                bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
                layer.load_state_dict({"weight": weights[f"{name}.weight"] * gain[:, None, None, None], "bias": bias})

    def forward(self, image: Tensor) -> list[Tensor]:
        """Features at a half, a quarter, an eighth and a sixteenth of the resolution."""
        half = torch.relu_(self.conv1(image))
        quarter = self.layer1(functional.max_pool2d(half, 3, 2, 1))
        eighth = self.layer2(quarter)
        return [half, quarter, eighth, self.layer3(eighth)]


class Strips(nn.Module):
    """Adds to each place the means along its row and its column, in which a scratch outweighs the grain."""

    def __init__(self, width: int, narrow: int, length: int) -> None:
        super().__init__()
        self.length = length
        self.narrow = nn.Conv2d(width, 2 * narrow, 1)
        self.widen = nn.Conv2d(2 * narrow, width, 1, bias=False)
        nn.init.zeros_(self.widen.weight)

    def forward(self, x: Tensor) -> Tensor:
        rows, columns = self.narrow(x).chunk(2, dim=1)
        rows = functional.avg_pool2d(rows, (1, self.length), 1, (0, self.length // 2))
        columns = functional.avg_pool2d(columns, (self.length, 1), 1, (self.length // 2, 0))
        added: Tensor = self.widen(torch.relu_(torch.cat([rows, columns], dim=1)))
        return added


class Surroundings(nn.Module):
    """Tells each place of the strongest features around it, such as more dust, or more type."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.narrow = convolution(inputs, width, 1)
        self.after = convolution(width, width, 1)
        self.before = convolution(width, width)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.relu_(self.narrow(x))
        near = torch.relu_(self.before(x))
        return torch.relu_(self.after(functional.max_pool2d(near, 5, 1, 2)) + near + x)


class Up(nn.Module):
    def __init__(self, coarse: int, skipped: int, width: int) -> None:
        super().__init__()
        self.coarse = nn.Conv2d(coarse, width, 1, bias=False)
        self.skipped = convolution(skipped, width, 1)
        self.mix = convolution(width, width)

    def forward(self, coarse: Tensor, skipped: Tensor, detail: Tensor | None = None) -> Tensor:
        x = functional.interpolate(self.coarse(coarse), scale_factor=2.0) + self.skipped(skipped)
        return torch.relu_(self.mix(torch.relu_(x if detail is None else x + detail)))


class Network(nn.Module):
    """From (n, 3, y, x) values between 0 and 1 to (n, 2, y, x) logits. The sides are multiples of 16."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.surroundings = Surroundings(256, 96)
        # ImageNet's features overlook a faint scratch and a speck of one pixel, so these take a way of their own.
        self.fine = nn.Conv2d(3, 16, 4, 2, 1)
        self.less_fine = convolution(16, 32, stride=2)
        self.strips = Strips(32, 8, 15)
        self.up = nn.ModuleList([Up(96, 128, 64), Up(64, 64, 32), Up(32, 64, 16)])
        self.head = nn.Conv2d(16, 2 * 4, 3, padding=1)
        assert self.head.bias is not None
        nn.init.constant_(self.head.bias[:4], -4)  # damage is rare

    def forward(self, image: Tensor) -> Tensor:
        image = (image - 0.45) * 4.4  # as ImageNet's pictures were scaled
        half, quarter, eighth, sixteenth = self.encoder(image)
        fine = self.fine(image)
        x = self.up[0](self.surroundings(sixteenth), eighth)
        detail = self.less_fine(torch.relu(fine))
        x = self.up[1](x, quarter, detail + self.strips(torch.relu(detail)))
        return functional.pixel_shuffle(self.head(self.up[2](x, half, fine)), 2)
