"""The Bugeau stage builds an image pyramid, and runs a first pass and then iterations on each level."""

import numbers
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.errors import InputError
from scanmend.stages.numerics.diffusion import harmonic
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.numerics.onion import peel
from scanmend.stages.numerics.tensors import structure_tensor
from scanmend.stages.parameters import choice, odd, whole
from scanmend.stages.stage import Stage
from scanmend.stages.texture.bugeau.energy import PROPAGATED, iterate, propagate
from scanmend.stages.texture.bugeau.initialisation import first_pass, patch_histograms
from scanmend.stages.texture.bugeau.targets import update_coherence, update_laplacian, update_transport
from scanmend.stages.texture.search import LANES, PaddedImage
from scanmend.stages.texture.synthesis import MIN_SOURCES, no_sources, patch_centres, segments_of
from scanmend.stages.window import Layers, Window

FEWEST_CANDIDATES = 16  # each iteration drops the worse half, down to this many


@dataclass(frozen=True, kw_only=True)
class Bugeau(Stage):
    """Fill a layer by minimising one energy with texture, diffusion and coherence terms.

    The unknown is a correspondence map φ, which gives each damaged pixel p a known pixel to copy. It minimises [1]_::

        E(φ) = Σₚ α₁·d₁(p) + α₂·d₂(p) + α₃·d₃(p)

    Each d is the sum of squared differences (SSD) between the patch at φ(p) and the patch at p in another image: the
    current fill for texture (eq. 9), the diffused fill for diffusion (eq. 27), and the median of the neighbouring
    sources' predictions for coherence (eq. 31). Unlike in the paper, all three are squared, so that their weights are
    comparable.

    On each level of a Gaussian pyramid, a first pass fills the hole and keeps a list of candidates for every pixel.
    Each iteration then gives every pixel its best candidate, and drops the worse half of the list, down to 16. The
    paper follows this with ``PoissonBlend(anchor=0)`` on the same layer.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer, ``sources``, which is φ as (y, x), and ``energy``, the value of E for each iteration at full
    resolution.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    patch : int
        The side of a patch, an odd number of pixels from 3 to 31. It should be larger than the elements of the texture.
        Larger patches keep more structure, but find fewer close matches.
    candidates : int
        N, the number of sources that the first pass keeps for each pixel, up to 2,000. More can reach a lower energy,
        and make the first iterations slower.
    iterations : int
        The maximum number of iterations on each level, up to 1,000. They stop earlier when φ no longer changes. With 0,
        the result is that of the first pass.
    scales : int
        The maximum number of pyramid levels, from 1 to 8. Each halves the resolution, which helps in large holes. A
        level with too few undamaged patches is left out.
    weights : tuple of 3 floats, or None
        Fixed weights α₁, α₂ and α₃ for texture, diffusion and coherence; none negative, and not all 0. With None, each
        pixel gives most weight to the term that its candidates match best (eq. 35).
    diffusion : {"laplacian", "transport"}
        How the fill is diffused: by the mean of each pixel's four neighbours, or by a mean along the local edge as in
        `CoherenceTransport`.
    distance : {"texture", "ssd"}
        The distance of the first pass: SSD times the Hellinger distance between the patches' histograms, or plain SSD,
        which favours flat patches.
    reach : int
        How far from a pixel its candidates are sought, in pixels along each axis on every level. The cost grows with
        its square. The search widens by itself if it finds too few sources. A source that fits far better, such as
        the next repeat of a pattern, can come from anywhere in the window.

    References
    ----------
    .. [1] Bugeau, Bertalmío, Caselles and Sapiro, "A Unifying Framework for Image Inpainting".

    Examples
    --------
    A periodic pattern is recovered exactly:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> image = np.tile(np.random.default_rng(0).integers(0, 256, (6, 6), np.uint8), (8, 8))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.Bugeau(layer="image")))
    >>> np.array_equal(result, image)
    True
    """

    layer: str = "texture"
    patch: int = odd(9)
    candidates: int = whole(200, 1, 2000)
    iterations: int = whole(20, 0, 1000)
    scales: int = whole(3, 1, 8)
    weights: tuple[float, float, float] | None = None
    diffusion: str = choice("laplacian", "transport")
    distance: str = choice("texture", "ssd")
    reach: int = whole(28)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            given = tuple(self.weights) if isinstance(self.weights, list | tuple) else ()
            if (
                len(given) != 3
                or not all(isinstance(w, numbers.Real) and 0 <= w < np.inf for w in given)
                or not any(given)
            ):
                raise InputError(f"Bugeau: weights must be None or three numbers from 0 up, not {self.weights!r}")
            object.__setattr__(self, "weights", given)

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer, "sources", "energy")

    def peak_bytes(self, pixels: int, hole_pixels: int, channels: int) -> int:
        padding = 6 * self.patch * pixels
        candidates = 8 * self.candidates * hole_pixels  # two copies of a table of int32
        return super().peak_bytes(pixels, hole_pixels, channels) + padding + candidates

    def run(self, window: Window) -> Layers:
        values = window[self.layer]
        if not window.source.any():
            return {
                self.layer: harmonic(values, window.hole),
                "sources": no_sources(window.hole),
                "energy": np.zeros(0),
            }
        filled, sources, energy = self._solve(values, window.hole, window.source, segments_of(window), self.scales)
        return {self.layer: filled, "sources": sources, "energy": np.array(energy)}

    def _solve(
        self, values: Floats, hole: Flags, source: Flags, segments: Ints, scales: int
    ) -> tuple[Floats, Ints, list[float]]:
        radius = self.patch // 2
        centres = patch_centres(source, self.patch // 2)
        coarse = self._solve_coarser(values, hole, source, segments, scales)
        if coarse is not None:  # upsample the correspondence map, and copy pixels through it
            ys, xs = np.nonzero(hole)
            from_y, from_x = np.minimum(
                2 * coarse[ys // 2, xs // 2] + np.stack([ys, xs], 1) % 2, np.array(hole.shape) - 1
            ).T
            values = values.copy()
            values[ys, xs] = values[from_y, from_x]
        padded = PaddedImage.of(values, ~hole | (coarse is not None), centres, segments, np.zeros(hole.shape), radius)
        indices = padded.indices(peel(hole)[0])
        colours, sqrt_histograms = patch_histograms(padded, textured=self.distance == "texture")
        known = np.zeros_like(padded.filled)
        padded.crop(known)[:] = ~hole
        sources, pruned = first_pass(padded, known, colours, sqrt_histograms, indices, self.candidates, self.reach)
        image, energy = self._iterate(padded, indices, np.pad(pruned, [(0, 0), (PROPAGATED, 0)]), sources, source)
        padded.planes[:] = np.moveaxis(image, 2, 0)
        return padded.values(), padded.sources(sources.reshape(padded.filled.shape)), energy

    def _solve_coarser(self, values: Floats, hole: Flags, source: Flags, segments: Ints, scales: int) -> Ints | None:
        coarse_hole = dilate(hole, 0, 1)[::2, ::2].copy()
        excluded = dilate(~source, 0, 1)[::2, ::2].copy()
        radius = self.patch // 2
        centres = ~dilate(np.pad(excluded, 1, constant_values=True), radius, radius)
        if scales == 1 or np.count_nonzero(centres) < max(MIN_SOURCES, coarse_hole.sum()):
            return None
        known = (~hole)[..., None].astype(np.float32)
        smaller = (blur(values * known, 0.8) / np.maximum(blur(known, 0.8), 1e-6))[::2, ::2]
        return self._solve(smaller, coarse_hole, ~excluded, segments[::2, ::2], scales - 1)[1]

    def _iterate(
        self, padded: PaddedImage, indices: Ints, candidates: Ints, sources: Ints, source: Flags
    ) -> tuple[Floats, list[float]]:
        radius = padded.border
        inside = padded.filled
        usable = np.zeros_like(padded.filled)
        padded.crop(usable)[:] = source
        targets = np.empty((4, *inside.shape, len(padded.planes)), np.float32)
        targets[:3] = np.moveaxis(padded.planes, 0, 2)
        targets[3] = inside[..., None]
        image, diffusion, coherence = targets[:3]
        flat = image.reshape(inside.size, -1)
        fixed = np.array(self.weights or (0, 0, 0), np.float32)
        energy: list[float] = []
        for done in range(1, self.iterations + 1):
            before = sources[indices]
            if self.weights is None or self.weights[1]:
                self._diffuse(padded, image, indices, diffusion)
            if self.weights is None or self.weights[2]:
                update_coherence(image, sources, indices, usable.ravel(), radius, coherence)
                propagate(candidates, sources, indices, padded.penalty.ravel(), padded.segments.ravel(), image.shape[1])
            else:  # without the coherence term, the neighbours' sources would only undo the pruning
                candidates[:, :PROPAGATED] = before[:, None]
            keep = max(self.candidates >> done, FEWEST_CANDIDATES)
            energy.append(iterate(targets, indices, candidates, sources, radius, fixed, keep))
            changed = indices[before != sources[indices]]
            if not changed.size:
                break
            flat[changed] = flat[sources[changed]]
        return image, energy + energy[-1:] * (self.iterations - len(energy))

    def _diffuse(self, padded: PaddedImage, image: Floats, indices: Ints, result: Floats) -> None:
        """Update the diffusion image v, which differs from the image in the hole only."""
        if self.diffusion == "laplacian":
            update_laplacian(image, padded.filled, indices, result)
            return
        radius = padded.border  # the padding must follow a hole that touches the border
        padding = [(radius, radius), (radius, radius + LANES), (0, 0)]
        repadded = np.pad(image[radius:-radius, radius : -radius - LANES], padding, "edge")
        update_transport(image, padded.filled, indices, structure_tensor(repadded, sigma=1.4, rho=4.0), result)
