"""This module gives a task the areas that it needs of the Dask arrays that a restoration reads."""

import uuid
from collections.abc import Iterable, Sequence

from dask.task_spec import DataNode, List, Task

from scanmend.engine import rasters
from scanmend.engine.sources import ChunkedArray
from scanmend.graphs.plan.given_layers import GivenLayer
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.reference_plan import Area, CropRequest, Role
from scanmend.graphs.plan.references import References
from scanmend.graphs.tasks.given import GivenRaster
from scanmend.graphs.tasks.view import InputRasters
from scanmend.rect import Rect
from scanmend.stages.reference.crop import Crop


class ChunkedInputs:
    """This holds the scan with its masks, its references and any given layers, as Dask arrays."""

    def __init__(self, inputs: Inputs, references: References, layers: Sequence[GivenLayer]) -> None:
        self.settings = inputs.settings
        self.whole = Rect.of(inputs.scan.shape)
        self.scan = ChunkedArray(inputs.scan)
        # These are in the order of the fields of `InputRasters`, each with the role whose areas are read of it.
        self.pictures: list[tuple[Role, ChunkedArray | None]] = [
            ("scan", self.scan),
            ("scan", ChunkedArray(inputs.mask)),
            ("scan", None if inputs.exclude is None else ChunkedArray(inputs.exclude)),
            ("guide", ChunkedArray(references.guide.pixels) if references.guide else None),
            ("donor", ChunkedArray(references.donor.pixels) if references.donor else None),
        ]
        self.layers = [(layer, ChunkedArray(layer.pixels)) for layer in layers]
        self.arrays = [picture.array for _, picture in (*self.pictures, *self.layers) if picture]

    def rasters(self, areas: Iterable[Area]) -> Task:
        """Return a task argument that gives `InputRasters` from which these areas can be read."""
        rects: dict[Role, list[Rect]] = {}
        for area in areas:
            rects.setdefault(area.role, []).append(area.rect)
        held = [picture.raster(*rects[role]) if picture and role in rects else None for role, picture in self.pictures]
        layers = [
            Task(None, GivenRaster, layer.name, layer.kind, picture.raster(*rects["scan"]))
            for layer, picture in self.layers
            if "scan" in rects
        ]
        settings = DataNode(None, self.settings)
        return Task(None, InputRasters, settings, DataNode(None, self.whole.shape), *held, List(*layers))

    def read_crops(self, requests: Sequence[CropRequest]) -> list[Crop]:
        """Read samples for the planning of the references, each in a task of its own."""
        name = f"crops-{uuid.uuid4().hex}"
        tasks = [
            Task((name, number), InputRasters.crop, self.rasters([request.area]), DataNode(None, request))
            for number, request in enumerate(requests)
        ]
        return rasters.compute(self.arrays[0], tasks, self.arrays[1:])
