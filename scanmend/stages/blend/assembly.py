"""This stage adds the structure and the texture."""

from dataclasses import dataclass

from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class Assembly(Stage):
    """Add the filled structure and texture to give the restored image.

    This is the last step of [1]_. It has no parameters and, unlike `PoissonBlend`, does nothing to hide seams. The
    paper's soft mask, m·restored + (1 − m)·image, is not part of this stage: pass ``soft_mask=True`` to
    `scanmend.restore`, with any pipeline.

    It needs the layers ``structure`` and ``texture``. It gives ``restored``, their sum.

    References
    ----------
    .. [1] Grossauer, "A Combined PDE and Texture Synthesis Approach to Inpainting", ECCV 2004, §2.6.

    Examples
    --------
    The restored image is the sum of the two layers:

    >>> import numpy as np
    >>> from scanmend import stages
    >>> mask = np.eye(8, dtype=bool)
    >>> structure, texture = np.full((8, 8, 1), 0.5, np.float32), np.full((8, 8, 1), 0.25, np.float32)
    >>> window = stages.Window.of(mask, structure=structure, texture=texture)
    >>> float(stages.Assembly().run(window)["restored"][3, 3, 0])
    0.75
    """

    needs = ("structure", "texture")
    gives = ("restored",)

    def run(self, window: Window) -> Layers:
        return {"restored": window["structure"] + window["texture"]}
