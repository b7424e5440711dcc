"""A U-Net that says of each pixel whether it is damage, and whether that damage is bright.

Its encoder is the first half of ResNet-18. Started from ImageNet's weights, that tells picture from damage far sooner
than an encoder that is trained from nothing.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

PRETRAINED = "timm/resnet18.a1_in1k"  # on huggingface.co


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    """Its parts have the names that they have in the pretrained weights, as do those of `Encoder`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = _convolution(inputs, outputs, stride=outputs // inputs)
        self.conv2, self.bn2 = _convolution(outputs, outputs)
        self.downsample = _convolution(inputs, outputs, 1, 2) if outputs > inputs else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu_(self.bn2(self.conv2(torch.relu_(self.bn1(self.conv1(x))))) + self.downsample(x))


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = _convolution(3, 64, 7, 2)
        self.layer1 = nn.Sequential(Residual(64, 64), Residual(64, 64))
        self.layer2 = nn.Sequential(Residual(64, 128), Residual(128, 128))
        self.layer3 = nn.Sequential(Residual(128, 256))

    def load_pretrained(self) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        weights = load_file(hf_hub_download(PRETRAINED, "model.safetensors"))
        self.load_state_dict({name: weights[name] for name in self.state_dict()})

    def forward(self, image: Tensor) -> list[Tensor]:
        """Features at a half, a quarter, an eighth and a sixteenth of the resolution."""
        half = torch.relu_(self.bn1(self.conv1(image)))
        quarter = self.layer1(functional.max_pool2d(half, 3, 2, 1))
        eighth = self.layer2(quarter)
        return [half, quarter, eighth, self.layer3(eighth)]


class Surroundings(nn.Module):
    """Tells each place of the strongest features around it, such as more dust, or more type."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.narrow, self.after = _convolution(inputs, width, 1), _convolution(width, width, 1)
        self.before = _convolution(width, width)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.relu_(self.narrow(x))
        near = torch.relu_(self.before(x))
        return torch.relu_(self.after(functional.max_pool2d(near, 5, 1, 2)) + near + x)


class Up(nn.Module):
    def __init__(self, coarse: int, skipped: int, width: int) -> None:
        super().__init__()
        self.coarse, self.skipped = nn.Conv2d(coarse, width, 1, bias=False), _convolution(skipped, width, 1)
        self.mix = _convolution(width, width)

    def forward(self, coarse: Tensor, skipped: Tensor, detail: Tensor | None = None) -> Tensor:
        x = functional.interpolate(self.coarse(coarse), scale_factor=2.0) + self.skipped(skipped)
        return torch.relu_(self.mix(torch.relu_(x if detail is None else x + detail)))


class Network(nn.Module):
    """From (n, 3, y, x) values between 0 and 1 to (n, 2, y, x) logits. The sides are multiples of 16."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.surroundings = Encoder(), Surroundings(256, 96)
        # ImageNet's features overlook a faint scratch and a speck of one pixel, so these take a way of their own.
        self.fine, self.less_fine = nn.Conv2d(3, 16, 4, 2, 1), _convolution(16, 32, stride=2)
        self.up = nn.ModuleList([Up(96, 128, 64), Up(64, 64, 32), Up(32, 64, 16)])
        self.head = nn.Conv2d(16, 2 * 4, 3, padding=1)
        assert self.head.bias is not None
        nn.init.constant_(self.head.bias[:4], -4)  # damage is rare

    def forward(self, image: Tensor) -> Tensor:
        image = (image - 0.45) * 4.4  # as ImageNet's pictures were scaled
        half, quarter, eighth, sixteenth = self.encoder(image)
        fine = self.fine(image)
        x = self.up[0](self.surroundings(sixteenth), eighth)
        x = self.up[1](x, quarter, self.less_fine(torch.relu(fine)))
        return functional.pixel_shuffle(self.head(self.up[2](x, half, fine)), 2)
