"""This module defines the contract that every stage keeps."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from scanmend.arrays import Floats
from scanmend.stages.layer_type import STANDARD, LayerType
from scanmend.stages.parameters import check_parameters
from scanmend.stages.window import Layers, Window

_PACKAGE = Path(__file__).parents[1]
_STANDARD_LIBRARY = Path(inspect.__file__).parent


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """This is the base class of one step of a pipeline.

    A stage is a frozen dataclass whose fields are its parameters. It sets `needs` and `gives` to tuples of layer names,
    and defines `run`. It sees NumPy arrays of one window; chunks, workers and files are not its concern.

    A stage may also declare what it can do, by setting `follows_guide`, `searches_donor`, `gives_grain`,
    `refines_coarse_fill` or `reads_damage` to True, and how much memory it needs, by defining `peak_bytes`. A pipeline
    treats its own stages and yours alike, by these declarations alone.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np, scanmend
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Percentile(scanmend.stages.Stage):
    ...     percent: float = 50
    ...
    ...     def run(self, window):
    ...         image = window["image"].copy()
    ...         image[window.hole] = np.percentile(image[window.source], self.percent, axis=0)
    ...         return {"restored": image}
    >>> ramp = np.tile(np.arange(21.0), (21, 1))
    >>> float(scanmend.restore(ramp, np.eye(21), scanmend.Pipeline(Percentile()))[0, 0])
    10.0
    """

    _own_code: ClassVar[str] = ""  # a hash of the files outside this package that define its methods

    @property
    def needs(self) -> tuple[str, ...]:
        """These are the layers that an earlier stage must have given. `image` is always there."""
        return ("image",)

    @property
    def gives(self) -> tuple[str, ...]:
        """These are the layers that `run` returns."""
        return ("restored",)

    @property
    def context(self) -> int:
        """This says how many pixels the stage wants to see around the damage, at least."""
        return 64

    @property
    def follows_guide(self) -> bool:
        """This says whether the stage makes its fill follow the window's ``guide`` layer.

        If no stage of a pipeline does, the low frequencies of the finished fill are corrected to the guide.
        """
        return False

    @property
    def searches_donor(self) -> bool:
        """This says whether the stage copies from a donor's texture, which the window's ``donor`` layer marks.

        That texture is laid below the window only if a stage of the pipeline does.
        """
        return False

    @property
    def gives_grain(self) -> bool:
        """This says whether the stage's fill has grain. By default it has if the stage gives ``sources``.

        A thick hole is first filled on a reduced scan. If a stage gives grain, the finer scales then copy detail from
        the ``sources`` of that fill. Otherwise the fill is enlarged smoothly.
        """
        return "sources" in self.gives

    @property
    def refines_coarse_fill(self) -> bool:
        """This says whether the stage also runs at a thick hole's finer scales, in place of the built-in refinement.

        There the window has the layer ``coarse``, and may hold no known pixel. Only the stages that declare this run
        there, so they must make a pipeline by themselves.
        """
        return False

    @property
    def reads_damage(self) -> bool:
        """This says whether the stage reads the values under the mask, in the window's layer ``damaged``.

        No other stage gets that layer. A pipeline with such a stage corrects the damage and does not replace it, so it
        follows no guide or donor. A record says that the values were read.
        """
        return False

    def peak_bytes(self, pixels: int, hole_pixels: int, channels: int) -> int:
        """Estimate the most memory that a window takes while the stage runs on it, with all its layers.

        The projected memory of a run, and so the number of workers under a memory limit, goes by this.

        Parameters
        ----------
        pixels : int
            The area of the window.
        hole_pixels : int
            The area of its hole.
        channels : int
            The number of colour channels.

        Returns
        -------
        int
            An upper bound in bytes. The default has room for about a dozen float32 copies of the image.
        """
        return pixels * (90 + 50 * channels) + hole_pixels * (500 + 60 * channels)

    def layer_type(self, name: str) -> LayerType:
        """Declare the type of a layer in `gives`. The first stage of a pipeline that gives a layer decides.

        Parameters
        ----------
        name : str
            The layer's name.

        Returns
        -------
        LayerType
            By default the usual one of ``structure``, ``segments``, ``sources`` and ``energy``, and for any other name
            a layer like the image, which is 0 outside the windows.
        """
        if name == "energy":
            return LayerType(dtype=float, units="squared", length=getattr(self, "iterations", 1))
        return STANDARD.get(name, LayerType())

    @abstractmethod
    def run(self, window: Window) -> Layers:
        """Make the layers named in `gives`.

        Parameters
        ----------
        window : Window
            The layers so far, and the hole to fill.

        Returns
        -------
        dict
            A new array for each name in `gives`.
        """

    def __post_init__(self) -> None:
        check_parameters(self)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Taken now, because pickling a class of the user's own strips the file names from its methods.
        methods = (member for kind in cls.__mro__ for member in vars(kind).values() if inspect.isfunction(member))
        files = {Path(method.__code__.co_filename) for method in methods}
        own = (file for file in files if file.parent != _STANDARD_LIBRARY and not file.is_relative_to(_PACKAGE))
        code = b"".join(sorted(file.read_bytes() for file in own if file.is_file()))
        cls._own_code = hashlib.sha256(cls._own_code.encode() + code).hexdigest() if code else cls._own_code


@dataclass(frozen=True, kw_only=True)
class Filler(Stage):
    """This is the base class of a stage that fills the hole in one layer, whichever the user names.

    A subclass defines only `fill`.

    Parameters
    ----------
    layer : str
        The layer to fill, such as "structure", "texture" or "image".

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> class Darkest(scanmend.stages.Filler):
    ...     def fill(self, values, window):
    ...         return np.where(window.hole[..., None], values[window.source].min(axis=0), values)
    >>> ramp = np.tile(np.arange(1.0, 22), (21, 1))
    >>> float(scanmend.restore(ramp, np.eye(21), scanmend.Pipeline(Darkest(layer="image")))[20, 20])
    1.0
    """

    layer: str = "structure"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer,)

    def run(self, window: Window) -> Layers:
        return {self.layer: self.fill(window[self.layer], window)}

    @abstractmethod
    def fill(self, values: Floats, window: Window) -> Floats:
        """Fill the hole in one layer.

        Parameters
        ----------
        values : numpy.ndarray
            The layer, as float32 of shape (y, x, channel). It must not be written to.
        window : Window
            The hole, the pixels that may be copied, and the other layers.

        Returns
        -------
        numpy.ndarray
            A copy of `values` in which ``window.hole`` is filled.
        """
