"""Writing a trained network as the ONNX file that scanmend runs."""

import copy
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

from training.decoder import Decoder
from training.encoder import FEATURES
from training.network import Network
from training.simulator import Simulator

CALIBRATION_CROPS = 100


def export(network: Network, simulator: Simulator, path: Path) -> None:
    """The encoder is quantised to 8 bits, which nearly halves the time to run it. The rest keeps faint detail."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    from onnxruntime import quantization

    rng = np.random.default_rng(0)
    crops = (simulator.example(rng, 128).scan.transpose(2, 0, 1)[None] for _ in range(CALIBRATION_CROPS))
    with tempfile.TemporaryDirectory() as folder:
        _write_float(network, {"image": torch.zeros(1, 3, 64, 64)}, exact := Path(folder, "float.onnx"))
        quantization.quantize_static(
            exact,
            path,
            _Feed({"image": np.ascontiguousarray(crop)} for crop in crops),
            nodes_to_quantize=[node.name for node in onnx.load(exact).graph.node if _is_quantised(node.name)],
            per_channel=True,
            reduce_range=True,  # or sums overflow on processors without VNNI
            activation_type=quantization.QuantType.QUInt8,
            calibrate_method=quantization.CalibrationMethod.Percentile,
        )


def export_decoder(decoder: Decoder, path: Path) -> None:
    """Write the decoder with one output, which holds its logits and its priors at the input's resolution."""
    inputs = {"image": torch.zeros(1, 3, 64, 64), "tokens": torch.zeros(1, FEATURES, 4, 4)}
    _write_float(_Planes(decoder), inputs, path)


class _Planes(nn.Module):
    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = decoder

    def forward(self, image: Tensor, tokens: Tensor) -> Tensor:
        logits, priors, _ = self.decoder(image, tokens)
        return torch.cat([logits, functional.interpolate(priors, scale_factor=4.0, mode="bilinear")], dim=1)


def save_state(network: Network, path: Path) -> None:
    """For training it further. The convolutions are stored as float16, which halves the file."""
    state = network.state_dict()
    save_file({name: (each.half() if each.ndim == 4 else each).contiguous() for name, each in state.items()}, path)


def _is_quantised(name: str) -> bool:
    return name.startswith(("/encoder/", "/surroundings/", "/up.0/")) or "/skipped/" in name


def _write_float(network: nn.Module, inputs: dict[str, Tensor], path: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(
            copy.deepcopy(network).eval(),
            tuple(inputs.values()),
            path,
            input_names=list(inputs),
            output_names=["logits"],
            dynamic_axes={name: {2: f"{name}_y", 3: f"{name}_x"} for name in (*inputs, "logits")},
            opset_version=17,
            dynamo=False,
        )


class _Feed:
    """The inputs from which ONNX Runtime learns the range of each layer."""

    def __init__(self, inputs: Iterator[dict[str, Any]]) -> None:
        self.inputs = inputs

    def get_next(self) -> dict[str, Any] | None:
        return next(self.inputs, None)
