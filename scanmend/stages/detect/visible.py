"""Dust, hairs and scratches in the picture alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.discs import grown
from scanmend.stages.detect.detector import Detector, Sight
from scanmend.stages.detect.evidence import Mark, Planes, look_of, odds, patch_of, quantiles, surroundings
from scanmend.stages.detect.marks import DAMAGE, PICTURE, UNSEEN, around, follow, trace
from scanmend.stages.detect.relief import top_hat
from scanmend.stages.detect.scratches import straight_scratches
from scanmend.stages.numerics.filters import blur, box_mean
from scanmend.stages.stage import choice, whole

FAINTEST = 0.08  # contrast, as a share of white
ALIKE = 0.06  # colours this near count as the same
MOST_BONUS = 8  # to the odds of a mark that looks like likely dust
TEXTURE = 5  # broad marks are sought with whatever is narrower than this taken away


@dataclass(frozen=True, kw_only=True)
class VisibleDust(Detector):
    """Find marks that have nothing like them in their surroundings.

    Each peak of a morphological top-hat is traced to its outline and compared with what lies around it, so a busy
    picture asks more of a mark than a calm one. A mark is kept if it has its like nearby, glows, sits in a dark spot or
    outlines something. Where several marks are likely dust, less is asked of others that look just like them.
    Faint, straight scratches are sought apart.
    """

    size: int = whole(32, 1, 200)  # of the widest speck, in pixels; a line may be 0.4 times as wide
    polarity: str = choice("both", "bright", "dark")

    @property
    def context(self) -> int:
        return 64 + 2 * self.size

    def find(self, sight: Sight) -> Flags:
        found = np.zeros(sight.visible.shape, bool)
        for polarity, colours in (("bright", sight.image), ("dark", 1 - sight.image)):
            if self.polarity in ("both", polarity):
                found |= self._bright_damage(colours, sight.visible)
        return found & sight.visible

    def _bright_damage(self, colours: Floats, visible: Flags) -> Flags:
        level = blur(colours @ np.full(colours.shape[2], 1 / colours.shape[2], np.float32), 0.6)
        # Even for a small size limit the ground must be found beyond a speck's blur.
        relief = top_hat(level, max(self.size, 12)) * visible
        planes = Planes(colours, level, relief, *np.zeros((2, *level.shape), np.int8))
        broad = np.maximum(relief - (level - ndimage.grey_opening(level, TEXTURE)), 0)
        needed, seen, likely, doubtful = 3 * math.log2(self.strictness), [], [], []
        counted = np.zeros(level.size, bool)  # a mark may be seen in both planes
        for plane, prominence in ((broad, 1.8), (relief, 4)):
            planes.known[planes.known == PICTURE] = UNSEEN
            for mark in self._marks(planes, plane, prominence):
                score, look = odds(planes, mark) - needed, look_of(planes, mark)
                if not counted[mark.own].any():
                    seen.append(look)
                    likely += [look] * (score > 0)
                counted[mark.own] = True
                if score > _alone(mark):
                    _take(planes, mark)
                elif score > -MOST_BONUS:
                    doubtful.append((mark, look))
        looks = np.array(likely), np.array(seen)
        for mark, look in doubtful if likely else ():
            if (bonus := _bonus(look, *looks)) and odds(planes, mark) - needed + bonus > _alone(mark):
                _take(planes, mark)
        return np.asarray((planes.known == DAMAGE) | straight_scratches(level, self.strictness))

    def _marks(self, planes: Planes, plane: Floats, prominence: float) -> Iterator[Mark]:
        """Those that are not too wide, nor the fringe of a stronger one that was kept; the strongest first."""
        rise = plane - box_mean(plane, 65)
        least = self.strictness * np.maximum(FAINTEST, prominence * box_mean(abs(rise), 65) / self.strictness**0.5)
        seeds = np.flatnonzero((rise > least) & (plane == ndimage.maximum_filter(plane, 3)))
        queue, known = np.empty(plane.size, np.int64), planes.known.ravel()
        for seed in seeds[np.argsort(-rise.ravel()[seeds], kind="stable")]:
            if known[seed] != UNSEEN or not len(near := around(planes.known, seed[None], 3, 32, planes.scratch)):
                continue
            peak, (ground, rough) = float(plane.ravel()[seed]), quantiles(plane, near, 0.5, 0.85)
            outline_level = min((peak + rough) / 2, ground + 0.8 * (peak - ground))
            count, outline, attached = trace(plane, planes.known, seed, outline_level, queue)
            width = 16 / math.pi * count / max(outline, 1)  # a disc's diameter
            if width <= self.size + 1 and attached <= 0.15 * outline:
                yield Mark(queue[:count].copy(), width, outline, plane)


def _bonus(look: Floats, likely: Floats, seen: Floats) -> float:
    """If a look is the dust's and not the picture's, a good share of the marks that have it are likely damage."""
    kin, alike = (np.sum(abs(each - look).max(axis=2) < (ALIKE, 1.5 * ALIKE), axis=0) for each in (likely, seen))
    strength = np.minimum(4.5 * np.log(np.maximum(kin - 2, 1)), MOST_BONUS)
    by_colour, by_step = strength * np.minimum(4 * kin / np.maximum(alike, 1), 1)
    return float(max(by_colour, by_step * (look[1].mean() > 4 * ALIKE)))  # all small steps are alike


def _alone(mark: Mark) -> float:
    """The odds that a mark needs where nothing shows that the scan is dusty."""
    return 1.1 + (mark.width > 6) * math.log(min(max(len(mark.own) / 40, 1), 4))


def _take(planes: Planes, mark: Mark) -> None:
    """Note a mark as damage, with its halo as far as that can be told from the ground."""
    ground, rough = quantiles(planes.relief, surroundings(planes, mark, 20), 0.5, 0.84)
    (top,), reach = quantiles(planes.relief, mark.own, 0.75), 2 + int(mark.width / 2)
    whole, height = mark.own, top - ground
    if mark.width > TEXTURE:  # a narrower mark is too blurred to have a level of its own
        least = quantiles(planes.level, mark.own, 0.75)[0] - 0.1 * height
        whole = follow(planes.level, planes.relief, planes.known, mark.own, least, height / 4)
    box, core = patch_of(planes, whole, reach + 2)
    halo = planes.relief[box] > ground + max(2.5 * (rough - ground), 0.04 * height)
    taken = ndimage.binary_dilation(core, np.ones((3, 3)), reach, halo)
    planes.known[box][grown(taken, 1 + (mark.width > 8))] = DAMAGE
