"""Views of a scan and of its references, made inside a task."""

from dask.task_spec import DataNode, Task

from scanmend.engine.sources import ChunkedArray
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.references import Layout
from scanmend.graphs.tasks.reference import ReferenceView
from scanmend.graphs.tasks.view import View
from scanmend.rect import Rect


def reference_view(picture: ChunkedArray, layout: Layout, limits: Rect) -> Task:
    """Of a guide or a donor."""
    return Task(None, ReferenceView, picture.raster(limits), DataNode(None, layout), DataNode(None, limits))


class ChunkedScan:
    """A scan with its masks."""

    def __init__(self, inputs: Inputs) -> None:
        self.arrays = [array for array in (inputs.scan, inputs.mask, inputs.exclude) if array is not None]
        self.chunked, self.settings = [ChunkedArray(array) for array in self.arrays], inputs.settings

    def view(self, rect: Rect) -> Task:
        limits = rect & Rect.of(self.arrays[0].shape)
        scan, mask, exclude = [*(each.raster(limits) for each in self.chunked), None][:3]
        return Task(None, View, scan, mask, exclude, DataNode(None, self.settings), DataNode(None, limits))
