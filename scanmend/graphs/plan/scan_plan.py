"""This module plans the windows of a whole scan, one part at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from scanmend.graphs.plan.planner import Planner, Plans, in_order
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.rect import Rect


class Workload(NamedTuple):
    windows: int
    damage: int  # about how many pixels they fill
    window_bytes: int  # the memory that the largest window needs
    part_windows: int  # the most windows that one part has


class ScanPlan:
    """This plans a scan's parts on demand.

    It keeps the windows of the last part, and only the workload of the others.
    """

    def __init__(self, planner: Planner, parts: Sequence[Rect], window_bytes: Callable[[WindowPlan], int]) -> None:
        self.planner = planner
        self.parts = parts
        self.window_bytes = window_bytes
        self.last: tuple[Rect, Plans] | None = None
        self.workloads: dict[Rect, Workload] = {}
        self.reduced: set[WindowKey] = set()  # several parts may wait for one of these, and the first counts it

    def windows(self, rect: Rect) -> Plans:
        """Plan the windows of the parts that a rectangle touches, and all that they wait for, sorted by `in_order`."""
        each = [self._of_part(part) for part in self.parts if part.overlaps(rect)]
        return each[0] if len(each) == 1 else in_order({key: plans[key] for plans in each for key in plans})

    def windows_over(self, rect: Rect) -> Plans:
        """Do as `windows` does, and also plan the windows of other parts whose margins reach into the rectangle."""
        if len(self.parts) == 1:
            return self.windows(rect)
        return self.planner.windows(rect.grown(self.planner.widest_margin) & Rect.around(self.parts))

    def workload(self) -> Workload:
        for part in self.parts:
            if part not in self.workloads:
                self._of_part(part)
        windows, damage, window_bytes, part_windows = zip(*self.workloads.values(), strict=True)
        return Workload(sum(windows), sum(damage), max(window_bytes), max(part_windows))

    def _of_part(self, part: Rect) -> Plans:
        if (last := self.last) and last[0] == part:
            return last[1]
        plans = self.planner.windows(part)
        if part not in self.workloads:
            own = [plan for plan in plans.values() if self._counts_for(plan, part)]
            self.reduced.update(key for key in plans if key.scale > 1)
            largest = max(map(self.window_bytes, own), default=0)
            self.workloads[part] = Workload(len(own), sum(plan.damage for plan in own), largest, len(plans))
        self.last = part, plans
        return plans

    def _counts_for(self, plan: WindowPlan, part: Rect) -> bool:
        if plan.key.scale > 1:
            return plan.key not in self.reduced
        return part.top <= plan.extent.top < part.bottom and part.left <= plan.extent.left < part.right
