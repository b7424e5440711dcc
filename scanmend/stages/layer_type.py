"""A layer type says what a layer holds, so that a pipeline can assemble the layer from its windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanmend.errors import InputError

UNITS = ("scan", "squared", "position", "none")


@dataclass(frozen=True, kw_only=True)
class LayerType:
    """Describe the dtype, shape and units of a layer, and its value where no window reaches.

    A stage gives one from `Stage.layer_type`. The default is a layer like the image, which is 0 outside the windows.

    Parameters
    ----------
    dtype : dtype
        The type of the layer's values, within the stages and in the result.
    channels : int, optional
        The length of the third axis. By default it is the image's, and 0 makes the layer a (y, x) plane.
    units : {"scan", "squared", "position", "none"}
        How values are converted for the result. Stages see brightness with white at about 1: "scan" is scaled back to
        the scan's own range, and "squared" by the square of that factor. A "position" is a (y, x) in the window, or
        negative for none, and becomes one in the scan. "none" is left as it is.
    outside : float or "scan"
        The value where no window reaches. With "scan" it is the scan itself.
    length : int, optional
        Makes the layer a series of this length in place of a picture, such as an energy at each iteration. The result
        is the sum over the windows.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> from scanmend.stages import LayerType, Stage, SteeredDiffusion
    >>> class Holes(Stage):
    ...     gives = ("holes",)
    ...
    ...     def layer_type(self, name):
    ...         return LayerType(dtype=bool, channels=0, units="none")
    ...
    ...     def run(self, window):
    ...         return {"holes": window.hole}
    >>> pipeline = scanmend.Pipeline(Holes(), SteeredDiffusion(layer="image"))
    >>> holes = pipeline.apply(np.ones((40, 40, 3)), np.eye(40)).holes
    >>> holes.dims, holes.dtype, int(holes.sum())
    (('y', 'x'), dtype('bool'), 40)
    """

    dtype: Any = np.float32
    channels: int | None = None
    units: str = "scan"
    outside: float | str = 0
    length: int | None = None

    def __post_init__(self) -> None:
        for is_valid, rule in (
            (self.units in UNITS, f"units must be one of {', '.join(UNITS)}"),
            (self.units != "position" or self.channels == 2, "a position has channels=2"),
            (self.outside == "scan" or not isinstance(self.outside, str), 'outside must be a number or "scan"'),
            (self.outside != "scan" or self.channels is None, 'outside="scan" needs the image\'s channels'),
        ):
            if not is_valid:
                raise InputError(f"LayerType: {rule}")

    def shape(self, plane: tuple[int, ...], channels: int) -> tuple[int, ...]:
        """Return the layer's shape for a picture with this (y, x) shape and this number of channels."""
        return plane if self.channels == 0 else (*plane, self.channels or channels)


STANDARD = {
    "structure": LayerType(outside="scan"),
    "segments": LayerType(dtype=np.int32, channels=0, units="none"),
    "sources": LayerType(dtype=np.int32, channels=2, units="position", outside=-1),
    "stain": LayerType(units="none", outside=1),
}
