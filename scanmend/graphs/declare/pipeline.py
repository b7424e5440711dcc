"""A pipeline is a declared sequence of stages."""

import dataclasses
import functools
import html
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import xarray as xr

from scanmend.engine.stacks import frames_of
from scanmend.errors import InputError, unknown
from scanmend.graphs.declare.application import Totals, apply_to_frame
from scanmend.graphs.declare.wiring import check_stages
from scanmend.graphs.plan import frames
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.planner import TILE
from scanmend.stages.stage import Stage

LARGEST_TILE = 2**30


@dataclass(frozen=True, init=False, repr=False)
class Pipeline:
    """A pipeline runs its stages in order on each window around the damage.

    Each stage reads some named layers and gives others. The result is the layer ``restored``, or else ``image`` if a
    stage filled that. Whether each stage gets the layers that it needs is checked when the pipeline is applied.

    A pipeline is an immutable sequence. An index gives a stage, a slice gives a pipeline, and ``+`` joins it with a
    pipeline or a stage. A notebook displays it as a table of its stages and their layers.

    Parameters
    ----------
    *stages : stages.Stage or Pipeline
        The stages, in order. A pipeline stands for its stages.
    tile : int, optional
        The side in pixels of the squares into which damage is batched, a multiple of 32. Larger tiles make fewer
        tasks, which each need more memory. It is 512, unless a pipeline among the stages has another.

    Examples
    --------
    >>> from scanmend import Pipeline, get_pipeline, stages
    >>> pipeline = Pipeline(stages.PeronaMalik(), stages.GinzburgLandau(), stages.LocalSynthesis(), stages.Assembly())
    >>> pipeline[0].gives
    ('structure', 'texture')
    >>> [type(stage).__name__ for stage in pipeline[:2] + get_pipeline("default")[2:]]
    ['PeronaMalik', 'GinzburgLandau', 'RegionMerging', 'PatchMatch', 'PoissonBlend']
    """

    stages: tuple[Stage, ...]
    tile: int

    def __init__(self, *stages: "Stage | Pipeline", tile: int | None = None) -> None:
        flat = tuple(stage for each in stages for stage in (each.stages if isinstance(each, Pipeline) else [each]))
        check_stages(flat)
        if tile is None:
            tile = _common_tile([each for each in stages if isinstance(each, Pipeline)])
        if not isinstance(tile, int) or not 2 * CELL <= tile <= LARGEST_TILE or tile % CELL:
            raise InputError(f"tile must be a multiple of {CELL} from {2 * CELL} to {LARGEST_TILE}, not {tile!r}")
        object.__setattr__(self, "stages", flat)
        object.__setattr__(self, "tile", tile)

    def __len__(self) -> int:
        return len(self.stages)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self.stages)

    @overload
    def __getitem__(self, index: int) -> Stage: ...

    @overload
    def __getitem__(self, index: slice) -> "Pipeline": ...

    def __getitem__(self, index: int | slice) -> "Stage | Pipeline":
        return Pipeline(*self.stages[index], tile=self.tile) if isinstance(index, slice) else self.stages[index]

    def __add__(self, other: "Stage | Pipeline") -> "Pipeline":
        return Pipeline(self, other)

    def __radd__(self, other: Stage) -> "Pipeline":
        return Pipeline(other, self)

    def replace(
        self, old: int | type[Stage] | Stage, new: "Stage | Pipeline | None" = None, /, **parameters: Any
    ) -> "Pipeline":
        """Return a pipeline in which one stage is another, or has other parameters.

        Parameters
        ----------
        old : int or type or stages.Stage
            The stage to change: its index, its class, or the stage itself. It must match exactly one stage.
        new : stages.Stage or Pipeline, optional
            What takes its place.
        **parameters
            In place of `new`, the parameters to change. The stage keeps its others.

        Returns
        -------
        Pipeline
            With this one's ``tile``.

        Examples
        --------
        >>> from scanmend import get_pipeline, stages
        >>> default = get_pipeline("default")
        >>> type(default.replace(1, stages.GinzburgLandau())[1]).__name__
        'GinzburgLandau'
        >>> default.replace(stages.PoissonBlend, anchor=0.1)[-1]
        PoissonBlend(layer='texture', anchor=0.1)
        """
        index = self._index_of(old)
        if (new is None) == (not parameters):
            raise InputError("replace takes either a new stage or some parameters to change")
        if new is None:
            stage = self.stages[index]
            known = [field.name for field in dataclasses.fields(stage) if field.init]
            for name in parameters:
                if name not in known:
                    raise unknown(f"{type(stage).__name__} parameter", name, known)
            new = dataclasses.replace(stage, **parameters)
        return Pipeline(*self.stages[:index], new, *self.stages[index + 1 :], tile=self.tile)

    def _index_of(self, old: Any) -> int:
        names = ", ".join(type(stage).__name__ for stage in self.stages) or "no stages"
        if isinstance(old, type | Stage):
            found = [
                n for n, stage in enumerate(self) if (isinstance(stage, old) if isinstance(old, type) else stage == old)
            ]
            name = old.__name__ if isinstance(old, type) else repr(old)
            if not found:
                raise InputError(f"the pipeline has no {name}; it has {names}")
            if len(found) > 1:
                raise InputError(f"the pipeline has {name} at the indices {found}; give the index of one")
            return found[0]
        try:
            return range(len(self))[operator.index(old)]
        except (TypeError, IndexError):
            raise InputError(
                f"{old!r} is neither the index nor the class of a stage; the pipeline has {names}"
            ) from None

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
        layers: Mapping[str, Any] | None = None,
        context: int | None = None,
        stains: Any = None,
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
        layers : mapping of str to array_like, optional
            Layers of your own for the stages to start from, such as ``segments`` or ``structure``. Each is as large as
            the scan, has the form and the units in which this method returns that layer, and may be lazy. A stage that
            would only make given layers is left out. Either of ``structure`` and ``texture`` gives the other, as the
            rest of the image.
        context : int, optional
            How many pixels the windows show around the damage. By default it is the most that any stage wants, and it
            may not be less. Pipelines share stages only if it is the same for all.
        stains : array_like, optional
            A mask of stains, which the pipeline "stain" lifts before this one fills `mask`. That may then be None.
            The result also has the layer ``stain``.

        Returns
        -------
        xarray.Dataset
            Every layer that a stage gives, with ``restored`` if the pipeline has a result. Its attributes are
            ``damaged_pixels``, ``windows``, and the projected memory as ``base_bytes`` plus ``worker_bytes`` for each
            worker.

        Examples
        --------
        >>> import numpy as np, scanmend
        >>> layers = scanmend.get_pipeline("grossauer").apply(np.ones((64, 64, 3)), np.eye(64))
        >>> sorted(layers), layers.damaged_pixels
        (['restored', 'segments', 'sources', 'structure', 'texture'], 64)
        >>> sorted(scanmend.get_pipeline("grossauer")[:1].apply(np.ones((64, 64, 3)), np.eye(64)))
        ['structure', 'texture']
        """
        if layers is not None and not isinstance(layers, Mapping):
            raise InputError(f"layers must be a dict of an array for each name, not a {type(layers).__name__}")
        layers = layers or {}
        apply = functools.partial(
            apply_to_frame,
            self.stages,
            self.tile,
            seed=seed,
            soft_mask=soft_mask,
            nan_is_damage=nan_is_damage,
            context=context,
        )
        if not (sizes := frames.frame_sizes(scan)):
            single = apply(scan, mask, exclude=exclude, guide=guide, donor=donor, layers=layers, stains=stains)
            return single.layers.assign_attrs(single.totals._asdict())
        of_frames = {
            name: frames.picture_for_each_frame(each, f"layer {name!r}", scan) for name, each in layers.items()
        }
        arguments = zip(
            frames_of(scan, list(sizes)),
            frames.for_each_frame(mask, "mask", scan),
            frames.for_each_frame(exclude, "exclusion mask", scan),
            frames.picture_for_each_frame(guide, "guide", scan),
            frames.picture_for_each_frame(donor, "donor", scan),
            frames.for_each_frame(stains, "stain mask", scan),
            strict=True,
        )
        applied = [
            apply(
                frame,
                its_mask,
                exclude=its_exclude,
                guide=its_guide,
                donor=its_donor,
                stains=its_stains,
                layers={name: each[number] for name, each in of_frames.items()},
            )
            for number, (frame, its_mask, its_exclude, its_guide, its_donor, its_stains) in enumerate(arguments)
        ]
        variables = {name: frames.joined([each.layers[name] for each in applied], scan) for name in applied[0].layers}
        totals = Totals.of_stack([each.totals for each in applied])
        return xr.Dataset(variables, coords=scan.coords, attrs=totals._asdict())

    def __repr__(self) -> str:
        lines = [f"    {stage!r},  # {', '.join(stage.needs)} -> {', '.join(stage.gives)}" for stage in self.stages]
        return "\n".join(["Pipeline(", *lines, *([f"    tile={self.tile},"] if self.tile != TILE else []), ")"])

    def _repr_html_(self) -> str:
        rows = [_html_row("th", ["Index", "Stage", "Parameters", "Needs", "Gives"])]
        for index, stage in enumerate(self.stages):
            shown = (field.name for field in dataclasses.fields(stage) if field.repr)
            parameters = ", ".join(f"{name}={getattr(stage, name)!r}" for name in shown)
            cells = [str(index), type(stage).__name__, parameters, ", ".join(stage.needs), ", ".join(stage.gives)]
            rows.append(_html_row("td", cells))
        return f"<table><caption>Pipeline, tile={self.tile}</caption>{''.join(rows)}</table>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells) + "</tr>"


def _common_tile(pipelines: Sequence[Pipeline]) -> int:
    """Return the tile of pipelines that are joined. One that was chosen goes before the default."""
    chosen = sorted({pipeline.tile for pipeline in pipelines} - {TILE})
    if len(chosen) > 1:
        raise InputError(f"the pipelines have the tiles {chosen}; choose one with Pipeline(first, second, tile=...)")
    return chosen[0] if chosen else TILE
