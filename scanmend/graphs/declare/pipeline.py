"""A declared sequence of stages."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr

from scanmend.arrays import Ints
from scanmend.errors import InputError, warn
from scanmend.graphs.build.graph import build_graph
from scanmend.graphs.build.memory import project
from scanmend.graphs.build.survey import survey_arrays
from scanmend.graphs.declare.identity import identity
from scanmend.graphs.plan import frames, inputs
from scanmend.graphs.plan.damage_map import CELL, map_damage
from scanmend.graphs.plan.exclusion import with_reachable_sources
from scanmend.graphs.plan.references import NO_COPIES, checked_references
from scanmend.graphs.plan.windows import plan_windows
from scanmend.graphs.tasks.chain import heeds
from scanmend.stacks import frames_of
from scanmend.stages.detect.detector import Detector
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage

# Every window has at least this margin, so that pipelines of ordinary stages get the same windows and share tasks.
LEAST_CONTEXT = 64
TILE = 512
GRAPH_BYTES = 20_000  # for the tasks of one window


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
            return apply_to_frame(self, scan, mask, exclude=exclude, guide=guide, donor=donor, **options)
        parts = zip(
            frames_of(scan, list(sizes)),
            *(frames.for_each_frame(*each, scan) for each in ((mask, "mask"), (exclude, "exclusion mask"))),
            *(frames.picture_for_each_frame(*each, scan) for each in ((guide, "guide"), (donor, "donor"))),
            strict=True,
        )
        each_frame = [
            apply_to_frame(self, frame, own, exclude=barred, guide=rough, donor=second, **options)
            for frame, own, barred, rough, second in parts
        ]
        variables = {name: frames.joined([each[name] for each in each_frame], scan) for name in each_frame[0]}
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
) -> xr.Dataset:
    """`Pipeline.apply` for a single picture, which also takes the editor's `copies`."""
    stages, tile = pipeline.stages, pipeline.tile
    given = inputs.checked(scan, mask, exclude, seed=seed, soft=bool(soft_mask), nan_is_damage=nan_is_damage)
    references = checked_references(scan, given, guide, donor, copies)
    found = map_damage(given.mask)
    if found.damaged == given.mask.size:
        raise InputError(f"{inputs.describe(mask, 'mask')} covers the whole image, so there is nothing to fill from")
    context = max(LEAST_CONTEXT, *(stage.context for stage in stages))
    planned = with_reachable_sources(given, found)
    plans = plan_windows(found if planned.mask is given.mask else map_damage(planned.mask), tile=tile, context=context)
    survey = survey_arrays(planned, references, lambda: found, heeds(stages)) if references and plans else None
    if survey and references.donor and not survey.registration and not heeds(stages):
        warn(
            f"{references.donor.name} is not used: it was not found to show the same scene, "
            "and only a pipeline with PatchMatch, such as default, copies texture from any donor"
        )
    types, identities = layer_types(stages), [identity(stage) for stage in stages]
    arrays = build_graph(stages, identities, types, planned, references, survey, plans, (tile, context))
    if planned.mask is not given.mask:
        arrays["restored"] = da.where((given.mask != 0)[..., None], arrays["restored"], given.scan)
    layers = _labelled(arrays, types, inputs.in_order(scan))
    chunk_bytes = int(math.prod(given.scan.chunksize)) * given.scan.itemsize
    base, each = project(plans, len(given.settings.colours), chunk_bytes, references)
    return layers.assign_attrs(damaged_pixels=found.damaged, windows=len(plans), base_bytes=base, worker_bytes=each)


def totals(frames: Sequence[xr.Dataset]) -> dict[str, int]:
    """The attributes of a stack's layers, from those of its frames."""
    sums = {name: sum(frame.attrs[name] for frame in frames) for name in ("damaged_pixels", "windows")}
    graph = GRAPH_BYTES * (sums["windows"] - max(frame.windows for frame in frames))
    most = {name: max(frame.attrs[name] for frame in frames) for name in ("base_bytes", "worker_bytes")}
    return sums | most | {"base_bytes": most["base_bytes"] + graph}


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


def _labelled(layers: dict[str, Any], types: dict[str, LayerType], scan: Any) -> xr.Dataset:
    """The layers under the scan's own dimensions and coordinates; `restored` has its attributes too."""
    like = scan if isinstance(scan, xr.DataArray) else None
    grey = len(scan.shape) == 2 if hasattr(scan, "shape") else layers["restored"].shape[2] == 1
    y, x, channel = (*like.dims, "channel")[:3] if like is not None else ("y", "x", "channel")
    variables: dict[str, xr.Variable] = {}
    for name, array in layers.items():
        kind = types.get(name, LayerType())
        if kind.length is not None:
            taken = any(each.sizes.get("iteration", kind.length) != kind.length for each in variables.values())
            variables[name] = xr.Variable(f"{name}_iteration" if taken else "iteration", array)
        elif kind.channels:
            variables[name] = xr.Variable((y, x, "axis" if kind.units == "position" else f"{name}_channel"), array)
        elif array.ndim == 2 or grey:
            variables[name] = xr.Variable((y, x), array if array.ndim == 2 else array[..., 0])
        else:  # layers have no alpha, so they may have fewer channels than the scan
            variables[name] = xr.Variable(
                (y, x, channel if array.shape == layers["restored"].shape else "colour"), array
            )
    if like is not None:
        variables["restored"].attrs, variables["restored"].encoding = dict(like.attrs), dict(like.encoding)
    return xr.Dataset(variables, coords=None if like is None else like.coords)
