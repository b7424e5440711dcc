"""This module offers a donor's texture to a window. It chooses an area of the donor, and then exemplars within it."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats, Ints
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.prepare.fill import IN_DONOR
from scanmend.stages.prepare.initial_fill import InitialFill
from scanmend.stages.prepare.mosaic import EXEMPLAR_SIDE, Exemplar, MosaicPixels, coordinates, exemplar_rect
from scanmend.stages.reference.crop import Crop, CropReader, valid_means
from scanmend.stages.reference.registration import Overviews, Registration
from scanmend.stages.reference.tone import shared, tinted

AREA_SIDE = 8 * EXEMPLAR_SIDE  # of the area of a large donor that one window is offered, in the window's pixels
DONOR_EXEMPLARS = 16
MEAN_SIDE = 8  # colours are compared as means over squares of this side
MOST_MEANS = 200  # of a window's colours that are compared


class DonorAreas:
    """This chooses, for each window, the area of a donor whose mean colour is nearest to the window's."""

    def __init__(self, overviews: Overviews, shape: tuple[int, int], registration: Registration | None) -> None:
        self.overviews = overviews
        self.whole = Rect.of(shape)
        self.registration = registration
        # A cached method would make a reference cycle, and the overviews would then wait for the garbage collector.
        self.candidates: dict[int, tuple[Ints, Floats]] = {}

    def nearest(self, rect: Rect, scale: int) -> Rect:
        """Return an area of the donor at full size, for a window on the scan that is reduced `scale` times."""
        side = AREA_SIDE * scale
        if max(self.whole.shape) <= side:
            return self.whole
        scan, donor = self.overviews
        at = (rect.scaled(scale).reduced(scan.scale) & scan.rect).within(scan.rect)
        seen = shared(scan.values[at][scan.valid[at]], donor.values.shape[2]).astype(float)
        if side not in self.candidates:
            self.candidates[side] = self._candidates(side)
        corners, colours = self.candidates[side]
        costs = abs(colours - seen.sum(axis=0) / max(len(seen), 1)).sum(axis=1)
        return Rect(0, 0, side, side).moved(*(corners[costs.argmin()] // scale * scale).tolist()) & self.whole

    def _candidates(self, side: int) -> tuple[Ints, Floats]:
        """Return the corners of some squares all over the donor, and the mean colour of each."""
        donor = self.overviews.donor
        steps = [np.linspace(0, max(n - side, 0), min(2 * n // side + 1, 48)).astype(int) for n in self.whole.shape]
        corners = np.stack(np.meshgrid(*steps, indexing="ij"), axis=2).reshape(-1, 2)
        planes = np.dstack([donor.values, donor.valid]).astype(float)
        means = ndimage.uniform_filter(planes, (*[max(side // donor.scale, 1)] * 2, 1))
        means = means[tuple(np.minimum((corners + side // 2) // donor.scale, np.subtract(donor.rect.shape, 1)).T)]
        usable = means[:, -1] >= means[:, -1].max() / 2
        colours = means[usable, :-1] / np.maximum(means[usable, -1:], 1e-9)
        return corners[usable], self.registration.curves.applied(colours) if self.registration else colours


class DonorTexture:
    """This cuts exemplars for one window out of the area of the donor that `donor` reads, in the window's tones."""

    def __init__(self, initial: InitialFill, donor: CropReader, registration: Registration | None) -> None:
        self.initial = initial
        self.donor = donor
        self.registration = registration
        self.area = donor.limits.reduced(initial.scale)

    def exemplar(self, slot: Rect) -> Exemplar:
        return _exemplar(self._read(slot & self.area), slot)

    def best_exemplars(self) -> list[Exemplar]:
        """Choose the exemplars that between them come nearest to all the colours in and around the hole."""
        crop = self._read(self.area)
        around = dilate(self.initial.hole & ~self.initial.pasted, MEAN_SIDE, MEAN_SIDE)
        wanted, share = valid_means(self.initial.picture, around, MEAN_SIDE)
        wanted = wanted[share > 0].astype(float)
        wanted = wanted[:: -(-len(wanted) // MOST_MEANS)]
        exemplars = []
        costs = []
        for index, _ in crop.rect.tiles(EXEMPLAR_SIDE, EXEMPLAR_SIDE):
            exemplar = _exemplar(crop, exemplar_rect(*index))
            colours, share = valid_means(exemplar.pixels.colours, exemplar.pixels.source, MEAN_SIDE)
            if (share > 0.5).any():
                exemplars.append(exemplar)
                costs.append(abs(wanted[:, None] - colours[share > 0.5]).sum(axis=2).min(axis=1))
        chosen = []
        reached = np.full(len(wanted), np.inf)
        for _ in range(min(len(exemplars), DONOR_EXEMPLARS)):
            best = int(np.argmin([np.minimum(cost, reached).sum() + 0.01 * cost.sum() for cost in costs]))
            reached = np.minimum(reached, costs.pop(best))
            chosen.append(exemplars.pop(best))
        return chosen

    def _read(self, rect: Rect) -> Crop:
        crop = self.donor.crop(rect, self.initial.scale)
        picture = self.initial.picture
        values = self.registration.curves.applied(crop.values) if self.registration else crop.values
        values = tinted(values, picture[::4, ::4].reshape(-1, picture.shape[2]))
        return crop._replace(values=values.astype(float).clip(*self.initial.limits))


def _exemplar(crop: Crop, slot: Rect) -> Exemplar:
    rect = slot & crop.rect
    valid = crop.valid[rect.within(crop.rect)]
    places = coordinates(rect) + np.array([IN_DONOR, 0], np.int32)
    return Exemplar(MosaicPixels(crop.values[rect.within(crop.rect)], ~valid, valid, valid, places), rect.within(slot))
