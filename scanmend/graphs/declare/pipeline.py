"""A pipeline is a declared sequence of stages."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from scanmend.engine.stacks import frames_of
from scanmend.errors import InputError
from scanmend.graphs.declare.application import Totals, apply_to_frame
from scanmend.graphs.plan import frames
from scanmend.graphs.plan.damage_map import CELL
from scanmend.stages.detect.detector import Detector
from scanmend.stages.stage import Stage

TILE = 512


@dataclass(frozen=True, init=False, repr=False)
class Pipeline:
    """A pipeline runs its stages in order on each window around the damage.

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
        _check_stages(stages)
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
        apply = functools.partial(
            apply_to_frame, self.stages, self.tile, seed=seed, soft_mask=soft_mask, nan_is_damage=nan_is_damage
        )
        if not (sizes := frames.frame_sizes(scan)):
            single = apply(scan, mask, exclude=exclude, guide=guide, donor=donor)
            return single.layers.assign_attrs(single.totals._asdict())
        arguments = zip(
            frames_of(scan, list(sizes)),
            frames.for_each_frame(mask, "mask", scan),
            frames.for_each_frame(exclude, "exclusion mask", scan),
            frames.picture_for_each_frame(guide, "guide", scan),
            frames.picture_for_each_frame(donor, "donor", scan),
            strict=True,
        )
        applied = [
            apply(frame, its_mask, exclude=its_exclude, guide=its_guide, donor=its_donor)
            for frame, its_mask, its_exclude, its_guide, its_donor in arguments
        ]
        variables = {name: frames.joined([each.layers[name] for each in applied], scan) for name in applied[0].layers}
        totals = Totals.of_stack([each.totals for each in applied])
        return xr.Dataset(variables, coords=scan.coords, attrs=totals._asdict())

    def __repr__(self) -> str:
        lines = [f"    {stage!r},  # {', '.join(stage.needs)} -> {', '.join(stage.gives)}" for stage in self.stages]
        return "\n".join(["Pipeline(", *lines, *([f"    tile={self.tile},"] if self.tile != TILE else []), ")"])


def _check_stages(stages: Sequence[Any]) -> None:
    for number, stage in enumerate(stages, start=1):
        if isinstance(stage, type) and issubclass(stage, Stage):
            raise InputError(f"stage {number} is the class {stage.__name__}; write {stage.__name__}()")
        if isinstance(stage, Detector):
            raise InputError(f"stage {number}, {type(stage).__name__}, makes a mask; give it to scanmend.detect")
        if not isinstance(stage, Stage) or not dataclasses.is_dataclass(stage):
            raise InputError(f"stage {number} is a {type(stage).__name__}, not a Stage")
        if isinstance(stage.needs, str) or isinstance(stage.gives, str):
            raise InputError(
                f'stage {number}, {type(stage).__name__}, must have tuples for needs and gives, such as ("image",)'
            )
    numbered = list(enumerate(stages, start=1))
    _check_wiring(numbered, "stage")
    if refining := [(number, stage) for number, stage in numbered if stage.refines_coarse_fill]:
        _check_wiring(refining, "stage that refines a coarse fill")


def _check_wiring(stages: Sequence[tuple[int, Stage]], kind: str) -> None:
    """Refuse numbered stages of which one needs a layer that none before it gives, or that give no result."""
    given: dict[str, None] = {}
    for number, stage in stages:
        for layer in stage.needs:
            if layer != "image" and layer not in given:
                raise InputError(
                    f"stage {number}, {type(stage).__name__}, needs the layer {layer!r}, which no earlier {kind} gives "
                    f"(there is: {', '.join({'image': None} | given)})"
                )
        given |= dict.fromkeys(stage.gives)
    if not {"restored", "image"} & given.keys():
        raise InputError(
            f"no {kind} gives the layer 'restored' or fills 'image'; end with Assembly() or PoissonBlend()"
        )
