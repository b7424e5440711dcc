"""A declared sequence of stages."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import xarray as xr

from scanmend.arrays import Ints
from scanmend.engine import parts
from scanmend.engine.stacks import frames_of
from scanmend.errors import InputError, warn
from scanmend.graphs.construct import memory
from scanmend.graphs.construct.survey import survey_arrays
from scanmend.graphs.construct.work import Work
from scanmend.graphs.declare.application import Application, totals
from scanmend.graphs.plan import frames, inputs
from scanmend.graphs.plan.damage_map import CELL, lazy_damage_map, squares_of, whole_of
from scanmend.graphs.plan.exclusion import with_reachable_sources
from scanmend.graphs.plan.planner import Planner
from scanmend.graphs.plan.references import NO_COPIES, checked_references
from scanmend.graphs.plan.scan_plan import ScanPlan
from scanmend.graphs.tasks.chain import heeds
from scanmend.stages.detect.detector import Detector
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage

# Every window has at least this margin, so that pipelines of ordinary stages get the same windows and share tasks.
LEAST_CONTEXT = 64
TILE = 512


@dataclass(frozen=True, init=False, repr=False)
class Pipeline:
    """Stages that run in order on each window around the damage.

    Each stage reads some named layers and gives others. The result is the layer ``restored``, or else ``image`` if a
    stage filled that. A stage that needs a layer which no earlier one gives is refused at once.

    Parameters
    ----------
    *stages : stages.Stage
        The stages, in order.
    tile : int
        The side in pixels of the squares into which damage is batched, a multiple of 32. Larger tiles make fewer
        tasks, which each need more memory.

    Examples
    --------
    >>> from scanmend import Pipeline, stages
    >>> pipeline = Pipeline(stages.PeronaMalik(), stages.GinzburgLandau(), stages.LocalSynthesis(), stages.Assembly())
    >>> pipeline.stages[0].gives
    ('structure', 'texture')
    """

    stages: tuple[Stage, ...]
    tile: int

    def __init__(self, *stages: Stage, tile: int = TILE) -> None:
        _check_wiring(stages)
        if not isinstance(tile, int) or tile < 2 * CELL or tile % CELL:
            raise InputError(f"tile must be a multiple of {CELL} from {2 * CELL} up, not {tile!r}")
        object.__setattr__(self, "stages", stages)
        object.__setattr__(self, "tile", tile)

    def apply(
        self,
        scan: Any,
        mask: Any,
        *,
        seed: int = 0,
        exclude: Any = None,
        soft_mask: bool = False,
        nan_is_damage: bool | None = None,
        guide: Any = None,
        donor: Any = None,
    ) -> xr.Dataset:
        """Build the lazy layers of a restoration.

        This reads the mask. It reads the scan only if it has a no-data value, to find it in a donor, or to sample its
        range of values for a guide of another dtype.

        Parameters
        ----------
        scan : array_like
            A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel), of any real dtype. A DataArray goes by
            the names of its dimensions, in any order, and is a stack if it has one such as time, z or page.
        mask : array_like
            A (y, x) array in which non-zero marks damage. A DataArray is matched by the names of its dimensions.
            For a stack it is one mask for all frames, or has some or all of the stack's dimensions.
        seed : int
            The same seed gives the same bytes, and another seed gives another fill.
        exclude : array_like, optional
            A second (y, x) mask, of pixels whose values never reach a fill, such as a caption.
        soft_mask : bool
            Whether a mask value m short of white gives m·fill + (1 − m)·scan. White is 1 for floats, and the largest
            value of the dtype for integers.
        nan_is_damage : bool, optional
            Whether NaN in a float scan is filled too. By default it is for a scan in memory, but not for a lazy one,
            which would have to be read for that.
        guide : array_like, optional
            A rough picture of the whole scan with what belongs in the holes, at any resolution. The fill follows its
            structure, and takes its texture from the scan. A transparent, masked or NaN part of it says nothing.
        donor : array_like, optional
            A second picture to copy from, of any size. Where it shows the same scene, it is lined up with the scan and
            matched in tone, and the holes get its content. Otherwise it is more texture to copy. For a stack, a guide
            or a donor is one picture for all frames, or a DataArray with some or all of the stack's dimensions.

        Returns
        -------
        xarray.Dataset
            ``restored``, and every other layer that a stage gives. Its attributes are ``damaged_pixels``, ``windows``,
            and the projected memory as ``base_bytes`` plus ``worker_bytes`` for each worker.

        Examples
        --------
        >>> import numpy as np, scanmend
        >>> layers = scanmend.get_pipeline("grossauer").apply(np.ones((64, 64, 3)), np.eye(64))
        >>> sorted(layers), layers.damaged_pixels
        (['restored', 'segments', 'sources', 'structure', 'texture'], 64)
        """
        options: dict[str, Any] = {"seed": seed, "soft_mask": soft_mask, "nan_is_damage": nan_is_damage}
        if not (sizes := frames.frame_sizes(scan)):
            single = apply_to_frame(self, scan, mask, exclude=exclude, guide=guide, donor=donor, **options)
            return single.layers.assign_attrs(single.counts)
        arguments = zip(
            frames_of(scan, list(sizes)),
            *(frames.for_each_frame(*each, scan) for each in ((mask, "mask"), (exclude, "exclusion mask"))),
            *(frames.picture_for_each_frame(*each, scan) for each in ((guide, "guide"), (donor, "donor"))),
            strict=True,
        )
        each_frame = [
            apply_to_frame(self, frame, own, exclude=barred, guide=rough, donor=second, **options)
            for frame, own, barred, rough, second in arguments
        ]
        layers = [each.layers for each in each_frame]
        variables = {name: frames.joined([each[name] for each in layers], scan) for name in layers[0]}
        return xr.Dataset(variables, coords=scan.coords, attrs=totals(each_frame))

    def __repr__(self) -> str:
        lines = [f"    {stage!r},  # {', '.join(stage.needs)} -> {', '.join(stage.gives)}" for stage in self.stages]
        return "\n".join(["Pipeline(", *lines, *([f"    tile={self.tile},"] if self.tile != TILE else []), ")"])


def apply_to_frame(
    pipeline: Pipeline,
    scan: Any,
    mask: Any,
    *,
    seed: int,
    exclude: Any,
    soft_mask: bool,
    nan_is_damage: bool | None,
    guide: Any,
    donor: Any,
    copies: Ints = NO_COPIES,
    hashed: bool = True,
) -> Application:
    """`Pipeline.apply` for a single picture, which also takes the editor's `copies`.

    Of a large stored mask, it reads only the first part.
    """
    stages, tile = pipeline.stages, pipeline.tile
    given = inputs.checked(
        scan, mask, exclude, seed=seed, soft=bool(soft_mask), nan_is_damage=nan_is_damage, hashed=hashed
    )
    references = checked_references(scan, given, guide, donor, copies)
    found = lazy_damage_map(given.mask)
    if all(square.share == 1 for square in squares_of(found)):
        raise InputError(f"{inputs.describe(mask, 'mask')} covers the whole image, so there is nothing to fill from")
    context, channels = max(LEAST_CONTEXT, *(stage.context for stage in stages)), len(given.settings.colours)
    planned = with_reachable_sources(given, found)
    plan = ScanPlan(
        Planner(found if planned.mask is given.mask else lazy_damage_map(planned.mask), tile, context),
        parts.parts_of(given.scan.shape, tuple(map(int, given.scan.chunksize))),
        functools.partial(memory.window_bytes, channels=channels, references=references),
    )
    survey = None
    if references and any(square.damaged for square in squares_of(found)):
        survey = survey_arrays(planned, references, lambda: whole_of(found), heeds(stages))
    if survey and references.donor and not survey.registration and not heeds(stages):
        warn(
            f"{references.donor.name} is not used: it was not found to show the same scene, "
            "and only a pipeline with PatchMatch, such as default, copies texture from any donor"
        )
    return Application(scan, given, found, Work(stages, layer_types(stages), planned, references, survey, plan))


def _check_wiring(stages: tuple[Any, ...]) -> None:
    given: dict[str, None] = {}
    for number, stage in enumerate(stages, start=1):
        if isinstance(stage, type) and issubclass(stage, Stage):
            raise InputError(f"stage {number} is the class {stage.__name__}; write {stage.__name__}()")
        if isinstance(stage, Detector):
            raise InputError(f"stage {number}, {type(stage).__name__}, makes a mask; give it to scanmend.detect")
        if not isinstance(stage, Stage) or not dataclasses.is_dataclass(stage):
            raise InputError(f"stage {number} is a {type(stage).__name__}, not a Stage")
        name = f"stage {number}, {type(stage).__name__},"
        if isinstance(stage.needs, str) or isinstance(stage.gives, str):
            raise InputError(f'{name} must have tuples for needs and gives, such as ("image",)')
        for layer in stage.needs:
            if layer != "image" and layer not in given:
                there = ", ".join({"image": None} | given)
                raise InputError(f"{name} needs the layer {layer!r}, which no earlier stage gives (there is: {there})")
        given |= dict.fromkeys(stage.gives)
    if not {"restored", "image"} & given.keys():
        raise InputError("no stage gives the layer 'restored' or fills 'image'; end with Assembly() or PoissonBlend()")


def layer_types(stages: tuple[Stage, ...]) -> dict[str, LayerType]:
    """The first stage that gives a layer declares its type."""
    return {name: stage.layer_type(name) for stage in reversed(stages) for name in stage.gives}
