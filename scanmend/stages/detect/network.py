"""Running the trained network with ONNX Runtime."""

import functools
import json
import os
import threading
from pathlib import Path
from typing import Any

import numpy as np

from scanmend.arrays import Floats
from scanmend.errors import InputError, first_line
from scanmend.stages.detect.candidates import FEATURES
from scanmend.stages.detect.detector import ALIGNMENT

WEIGHTS = Path(__file__).with_name("weights.onnx")
CONTEXT = 64  # pixels from a place beyond which the picture moves its logits by less than 0.1 on average
COEFFICIENTS = "scanmend.coefficients.1"  # the key in a model's metadata
_LOADING = threading.Lock()


def read_model(path: str | os.PathLike[str]) -> bytes:
    """The bytes of a user's ONNX file, once it is found to take and give what the shipped network does."""
    try:
        model = Path(path).read_bytes()
        shapes = [logits(np.zeros((*sides, 3), np.float32), model).shape for sides in ((32, 48), (64, 32))]
        coefficients(model)
    except Exception as error:  # ONNX Runtime's errors have no common base
        raise InputError(f"cannot use the model {path}: {first_line(error)}") from error
    if shapes != [(2, 32, 48), (2, 64, 32)]:
        raise InputError(f"cannot use the model {path}: it must turn (1, 3, y, x) values into (1, 2, y, x) logits")
    return model


def logits(image: Floats, model: bytes | None = None) -> Floats:
    """For a (y, x, channel) image, the (2, y, x) log-odds of damage, and of that damage being bright."""
    height, width, channels = image.shape
    batch = np.empty((1, 3, height + -height % ALIGNMENT, width + -width % ALIGNMENT), np.float32)
    np.clip(np.moveaxis(image, 2, 0)[: 3 if channels >= 3 else 1], 0, 1, out=batch[0, :, :height, :width])
    batch[..., height:, :width] = batch[..., height - 1 : height, :width]
    batch[..., width:] = batch[..., width - 1 : width]
    session = _session(model)
    return np.asarray(session.run(None, {session.get_inputs()[0].name: batch})[0][0, :, :height, :width])


def coefficients(model: bytes | None = None) -> Floats:
    """Of a candidate's features, for its log-odds. A model that brings none judges it by its mean logit."""
    stored = _session(model).get_modelmeta().custom_metadata_map.get(COEFFICIENTS)
    return np.array(json.loads(stored) if stored else [-2.5, 1, *[0] * (len(FEATURES) - 2)], float).reshape(
        len(FEATURES)
    )


def release() -> None:
    """Give back the memory that ONNX Runtime keeps for the next tile, which is a quarter of a GiB for each thread."""
    with _LOADING:
        _load.cache_clear()


def _session(model: bytes | None) -> Any:
    with _LOADING:
        return _load(model)


@functools.lru_cache(maxsize=2)
def _load(model: bytes | None) -> Any:
    # ONNX Runtime reports its use over the network unless it is told not to, before it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # Dask supplies the parallelism
    options.enable_mem_pattern = False  # it would keep memory for each shape of tile
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model or WEIGHTS.read_bytes(), options, providers=["CPUExecutionProvider"])
