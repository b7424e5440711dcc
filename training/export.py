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
        _write_float(network, exact := Path(folder, "float.onnx"))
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


def save_state(network: Network, path: Path) -> None:
    """For training it further. The convolutions are stored as float16, which halves the file."""
    state = network.state_dict()
    save_file({name: (each.half() if each.ndim == 4 else each).contiguous() for name, each in state.items()}, path)


def _is_quantised(name: str) -> bool:
    return name.startswith(("/encoder/", "/surroundings/", "/up.0/")) or "/skipped/" in name


def _write_float(network: Network, path: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(
            copy.deepcopy(network).eval(),
            (torch.zeros(1, 3, 64, 64),),
            path,
            input_names=["image"],
            output_names=["logits"],
            dynamic_axes={name: {2: "y", 3: "x"} for name in ("image", "logits")},
            opset_version=17,
            dynamo=False,
        )


class _Feed:
    """The inputs from which ONNX Runtime learns the range of each layer."""

    def __init__(self, inputs: Iterator[dict[str, Any]]) -> None:
        self.inputs = inputs

    def get_next(self) -> dict[str, Any] | None:
        return next(self.inputs, None)
