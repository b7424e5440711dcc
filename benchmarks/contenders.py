"""Everything that can be measured, as functions from an 8-bit RGB image and a mask to an image."""

import dataclasses
import functools

import numpy as np

import scanmend
from scanmend import Pipeline, stages


def _opencv(name, image, mask):
    import cv2

    if name == "fsr":
        result = np.empty_like(image)
        known = np.where(mask, 0, 255).astype(np.uint8)
        cv2.xphoto.inpaint(image[..., ::-1] * ~mask[..., None], known, result, cv2.xphoto.INPAINT_FSR_FAST)
        return result[..., ::-1]
    return cv2.inpaint(image, mask.view(np.uint8), 3, cv2.INPAINT_TELEA if name == "telea" else cv2.INPAINT_NS)


def _biharmonic(image, mask):
    import skimage

    return skimage.img_as_ubyte(skimage.restoration.inpaint_biharmonic(image, mask, channel_axis=2))


def _pypatchmatch(image, mask):
    import patchmatch.patch_match

    return patchmatch.patch_match.inpaint(image, mask.view(np.uint8), patch_size=3)  # a radius: 7×7 patches


PEERS = {f"opencv-{name}": functools.partial(_opencv, name) for name in ("telea", "ns", "fsr")}
PEERS |= {"skimage-biharmonic": _biharmonic, "pypatchmatch": _pypatchmatch}


def ablations():
    """Return `default` with each stage switched off in turn."""
    split, geometry, segment, texture, blend = scanmend.get_pipeline("default").stages
    on_image = [dataclasses.replace(stage, layer="image") for stage in (geometry, segment, texture, blend)]
    return {
        "no-decomposition": Pipeline(*on_image),
        "no-geometry": Pipeline(split, segment, texture, blend),
        "no-segmentation": Pipeline(split, geometry, texture, blend),
        "no-texture": Pipeline(split, geometry, stages.Assembly()),
        "no-blending": Pipeline(split, geometry, segment, texture, stages.Assembly()),
    }


def find(name, seed=0):
    if name in PEERS:
        return PEERS[name]
    return functools.partial(scanmend.restore, pipeline=ablations().get(name, name), seed=seed)
