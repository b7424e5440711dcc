"""These kernels make the images that the diffusion and coherence terms compare sources with (§IV-B and C)."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.geometry.coherence_transport import coherent_mean
from scanmend.stages.numerics.jit import kernel, unsigned
from scanmend.stages.texture.bugeau.selection import median


@kernel
def update_coherence(image: Floats, sources: Ints, indices: Ints, usable: Flags, radius: int, result: Floats) -> None:
    """Set each pixel p to the median of its neighbours' predictions u(φ(p + l) − l) over its patch (eq. 29).

    This is fastest if `result` holds the medians of the iteration before.
    """
    stride, channels = image.shape[1:]
    flat = image.ravel()
    medians = result.reshape(-1, channels)
    predictors = np.empty((2 * radius + 1) ** 2, np.int64)
    samples = np.empty((2 * radius + 1) ** 2, np.float32)
    for index in indices:
        count = 0
        for dy in range(-radius, radius + 1):
            for shift in range(dy * stride - radius, dy * stride + radius + 1):
                source = sources[unsigned(index + shift)]
                if source >= 0 and usable[unsigned(source - shift)]:
                    predictors[unsigned(count)] = (source - shift) * channels
                    count += 1
        for c in range(channels):
            for k in range(count):
                samples[k] = flat[unsigned(predictors[k] + c)]
            medians[index, c] = median(samples, count, medians[index, c])


@kernel
def update_laplacian(image: Floats, inside: Flags, indices: Ints, result: Floats) -> None:
    """Set each pixel to the mean of its four neighbours (eq. 23), with itself in place of any outside."""
    stride, channels = image.shape[1:]
    flat = image.reshape(-1, channels)
    means = result.reshape(-1, channels)
    flat_inside = inside.ravel()
    for index in indices:
        for c in range(channels):
            total = 0.0
            for shift in (-1, 1, -stride, stride):
                total += flat[index + shift * flat_inside[index + shift], c]
            means[index, c] = total / 4


@kernel
def update_transport(image: Floats, inside: Flags, indices: Ints, tensors: Floats, result: Floats) -> None:
    """Set each pixel to the mean along its level line, with the paper's ε = 5 and κ = 25 (eq. 28)."""
    stride = image.shape[1]
    for index in indices:
        y, x = index // stride, index % stride
        coherent_mean(image, inside, y, x, tensors[y, x], 5, 25.0, result[y, x])
