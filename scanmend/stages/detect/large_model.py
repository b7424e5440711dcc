"""The large model, which looks at a reduced scan: DINOv2's encoder, and a decoder that scanmend ships."""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import safe_open

from scanmend.arrays import Floats
from scanmend.stages.detect import download
from scanmend.stages.detect.sessions import as_batch, session

ENCODER = Path(__file__).with_name("encoder.onnx")  # its graph alone; the weights are their publisher's
DECODER = Path(__file__).with_name("decoder.onnx")
USED = re.compile(r"embeddings\.(?!mask)|encoder\.layer\.[0-8]\.")
LARGEST_WEIGHT = 63  # with 127, sums overflow on processors without VNNI
_read = functools.cache(Path.read_bytes)


def tokens(batch: Floats) -> Floats:
    """For (1, 3, y, x) values, give the encoder's (1, feature, y / 16, x / 16) tokens."""
    return np.asarray(session(_read(ENCODER), encoder_weights).run(None, {"image": batch})[0])


def examine(image: Floats) -> Floats:
    """For a (y, x, channel) image, give four (y, x) planes of log-odds.

    The first says whether a pixel is damage, and the second whether that damage is bright. The others are priors, to be
    added to what the small network says of this image, and of the same place at a higher resolution. They are low on
    things that only look like damage, such as type, stars and fur.
    """
    batch = as_batch(image)
    planes = session(_read(DECODER)).run(None, {"image": batch, "tokens": tokens(batch)})[0]
    return np.asarray(planes[0, :, : image.shape[0], : image.shape[1]])


def digests() -> dict[str, str]:
    """Give the SHA-256 of each of its two sets of weights."""
    return {download.REPOSITORY: download.SHA256, "decoder": hashlib.sha256(_read(DECODER)).hexdigest()}


def encoder_weights() -> dict[str, NDArray[Any]]:
    """Read the publisher's weights that the graph uses. A linear layer's are rounded, in steps for each output."""
    weights = {}
    with safe_open(download.weights_file(), "numpy") as file:
        for name in filter(USED.match, file.keys()):
            values = file.get_tensor(name)
            if values.ndim == 2:
                weights[f"{name}.step"] = np.abs(values).max(axis=1) / np.float32(LARGEST_WEIGHT)
                values = np.rint(values.T / weights[f"{name}.step"]).astype(np.int8, order="C")
            weights[name] = values
    return weights
