"""The small network, which finds dust, hairs and scratches at a scan's full resolution."""

import functools
import os
from pathlib import Path

import numpy as np

from scanmend.arrays import Floats
from scanmend.errors import InputError, first_line
from scanmend.stages.detect.sessions import as_batch, session

WEIGHTS = Path(__file__).with_name("weights.onnx")
CONTEXT = 32  # pixels; twice as many change under 0.1% of a mask, and take a tenth more time


@functools.cache
def shipped() -> bytes:
    return WEIGHTS.read_bytes()


def read_model(path: str | os.PathLike[str]) -> bytes:
    """Read a user's ONNX file, and check that it takes and gives what the shipped network does."""
    try:
        model = Path(path).read_bytes()
        shapes = [logits(np.zeros((*sides, 3), np.float32), model).shape for sides in ((32, 48), (64, 32))]
    except Exception as error:  # ONNX Runtime's errors have no common base
        raise InputError(f"cannot use the model {path}: {first_line(error)}") from error
    if shapes != [(2, 32, 48), (2, 64, 32)]:
        raise InputError(f"cannot use the model {path}: it must turn (1, 3, y, x) values into (1, 2, y, x) logits")
    return model


def logits(image: Floats, model: bytes | None = None) -> Floats:
    """For a (y, x, channel) image, give the (2, y, x) log-odds of damage, and of that damage being bright."""
    network = session(shipped() if model is None else model, keeps_memory=True)
    outputs = network.run(None, {network.get_inputs()[0].name: as_batch(image)})
    return np.asarray(outputs[0][0, :, : image.shape[0], : image.shape[1]])
