"""Running trained networks with ONNX Runtime."""

import functools
import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanmend.arrays import Floats

STRIDE = 16  # the sides of a network's input are multiples of this
_LOADING = threading.Lock()


def session(
    model: bytes, weights: Callable[[], Mapping[str, NDArray[Any]]] = dict, *, keeps_memory: bool = False
) -> Any:
    """Load a model, or give the one that is loaded. `weights` reads those that the model does not hold itself.

    A model that `keeps_memory` from one call to the next runs a third faster, but no other model can use that memory.
    """
    with _LOADING:
        return _load(model, weights, keeps_memory)


def release() -> None:
    """Give back the memory that ONNX Runtime keeps for the next tile, which is a quarter of a GiB for each thread."""
    with _LOADING:
        _load.cache_clear()


def as_batch(image: Floats) -> Floats:
    """Turn a (y, x, channel) image into (1, 3, y, x) values from 0 to 1, padded to a multiple of the stride."""
    height, width, channels = image.shape
    batch = np.empty((1, 3, height + -height % STRIDE, width + -width % STRIDE), np.float32)
    np.clip(np.moveaxis(image, 2, 0)[: 3 if channels >= 3 else 1], 0, 1, out=batch[0, :, :height, :width])
    batch[..., height:, :width] = batch[..., height - 1 : height, :width]
    batch[..., width:] = batch[..., width - 1 : width]
    return batch


@functools.lru_cache(maxsize=4)
def _load(model: bytes, read_weights: Callable[[], Mapping[str, NDArray[Any]]], keeps_memory: bool) -> Any:
    # ONNX Runtime reports its use over the network unless it is told not to, before it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # Dask supplies the parallelism
    options.enable_mem_pattern = False  # it would keep memory for each shape of tile
    options.enable_cpu_mem_arena = keeps_memory
    options.log_severity_level = 4
    weights = read_weights()
    values = [onnxruntime.OrtValue.ortvalue_from_numpy(each) for each in weights.values()]
    if values:
        options.add_external_initializers(list(weights), values)
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
