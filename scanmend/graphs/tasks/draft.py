"""A window between being read and being handed to the stages."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.refined import Coarse


@dataclass(eq=False)
class Draft:
    """Each reference writes what it knows into the hole, over what the one before wrote. Values are the scan's."""

    plan: WindowPlan
    picture: Floats  # the known pixels, and the best guess so far of the others
    known: Flags
    hole: Flags
    limits: tuple[float, float]  # of the scan's dtype
    coarse: Coarse | None

    def __post_init__(self) -> None:
        self.guide = self.picture.copy()
        self.guide_scale: Floats = np.zeros(self.hole.shape, np.float32)
        self.pasted: Flags = np.zeros_like(self.hole)  # these are final, and the stages only see to the others
        self.registered: Flags = np.zeros_like(self.hole)  # taken from where the donor lies over them
        self.places: Ints = np.full((*self.hole.shape, 2), -1, np.int32)  # in the scan, of those that were copied

    @property
    def step(self) -> int:
        """The ratio to the scale whose fill the picture holds, or 0."""
        return self.coarse.step if self.coarse else 0

    def follow(self, values: Floats, where: Flags, side: float) -> None:
        """Make values with pixels of this side the guide."""
        np.copyto(self.guide, values.clip(*self.limits), where=where[..., None])
        self.guide_scale[where] = side
        if not self.coarse or side < self.step:
            np.copyto(self.picture, self.guide, where=(where & ~self.known)[..., None])

    def paste(self, values: Floats, where: Flags, box: tuple[slice, slice]) -> None:
        """The values and flags are of the box."""
        self.picture[box][where] = self.guide[box][where] = values[where].clip(*self.limits)
        self.guide_scale[box][where], self.pasted[box][where] = 1, True
