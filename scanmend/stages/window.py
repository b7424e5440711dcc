"""A window is what a stage works on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from scanmend.arrays import Flags, Pixels

Layers = Mapping[str, Pixels]


@dataclass(frozen=True, eq=False)
class Window:
    """A window is a rectangle of the scan around some damage, with the layers made so far.

    ``window[name]`` is a layer. ``window["image"]`` is float32 of shape (y, x, channel), scaled so that white is about
    1. Under the hole it holds a rough guess made from the known pixels, never the damage itself. Layers are shared
    with other tasks, so copy one before you change it.

    A guide, a donor, or the editor's "Copy from here" adds layers, which a stage may use if they are ``in`` the window:

    - ``guide``, like the image: what belongs in the hole, enlarged and matched in tone.
    - ``guide_scale``, float32 of shape (y, x): the side of one pixel of the guide, or 0 where it says nothing.
    - ``donor``, Boolean of shape (y, x): pixels from elsewhere, which are laid below the window as sources.
    - ``proposed_sources``, int32 of shape (y, x, 2): for a pixel of the hole the (y, x) to copy from, or −1.

    At the finer scales of a thick hole, a stage that `refines_coarse_fill` also gets:

    - ``coarse``, like the image: the enlarged fill of the scale before, which ``image`` holds under the hole too.
    - ``sources``, if the pipeline gives grain: for a pixel of the hole the (y, x) that the coarse fill copied, or −1.

    A stage that `reads_damage` also gets ``damaged``, which is like the image but has the scan's own values under the
    hole. In its pipeline, ``coarse`` is ``damaged`` multiplied by the factors by which the scale before changed it.

    Parameters
    ----------
    layers : mapping of str to numpy.ndarray
        The layers by name.
    hole : numpy.ndarray
        Boolean, of shape (y, x): the pixels to fill.
    source : numpy.ndarray
        Boolean, of shape (y, x): the known pixels that may be copied from.
    seed : int
        Seeds `rng`. A pipeline derives it from the user's seed and the window's place in the scan.
    scale : int
        How many times the scan is reduced for this window. It is 1 except in a thick hole.

    Examples
    --------
    Try a stage by hand:

    >>> import numpy as np
    >>> from scanmend.stages import PeronaMalik, Window
    >>> window = Window.of(np.eye(16, dtype=bool), image=np.full((16, 16, 3), 0.5, np.float32))
    >>> sorted(PeronaMalik().run(window))
    ['structure', 'texture']
    """

    layers: Layers = field(repr=False)
    hole: Flags = field(repr=False)
    source: Flags = field(repr=False)
    seed: int = 0
    scale: int = 1

    @classmethod
    def of(cls, hole: Flags, **layers: Pixels) -> Self:
        """Make a window for trying a stage by hand, in which every known pixel is a source.

        Parameters
        ----------
        hole : numpy.ndarray
            Boolean, of shape (y, x): the pixels to fill.
        **layers : numpy.ndarray
            The layers by name.

        Returns
        -------
        Window
            With the seed 0.
        """
        return cls(layers, hole, ~hole)

    @cached_property
    def known(self) -> Flags:
        """These are the pixels outside the hole."""
        return ~self.hole

    def rng(self) -> np.random.Generator:
        """Return a new random generator. No other source of randomness gives the same result on every scheduler."""
        return np.random.default_rng(self.seed)

    def __getitem__(self, name: str) -> Pixels:
        return self.layers[name]

    def __contains__(self, name: str) -> bool:
        return name in self.layers
