import subprocess
import sys

import numpy as np
import pytest
from pictures import damage, disc
from scipy import ndimage

from scanmend.stages.numerics import diffusion, filters, multigrid, onion, tensors

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(20, 31), (1, 4, 3), (9, 2, 5)])
def test_blur_matches_scipy(shape):
    values = RNG.random(shape, np.float32)
    expected = ndimage.gaussian_filter(values, 1.6, mode="nearest", radius=4, axes=(0, 1))
    assert np.allclose(filters.blur(values, 1.6), expected, atol=1e-5)


def test_dilation_matches_a_plain_loop():
    flags = RNG.random((14, 17)) < 0.03
    expected = [[flags[max(y - 1, 0) : y + 4, max(x - 1, 0) : x + 4].any() for x in range(17)] for y in range(14)]
    assert np.array_equal(filters.dilate(flags, 1, 3), expected)


def test_rings_are_chessboard_distances_in_order():
    hole = damage()
    order, rings = onion.peel(hole)
    assert np.array_equal(rings, ndimage.distance_transform_cdt(hole))
    assert sorted(order) == list(np.flatnonzero(hole))
    assert (np.diff(rings.ravel()[order]) >= 0).all()


def test_stencils_rebuild_their_tensors():
    flow = tensors.diffusion_tensors(RNG.normal(size=(200, 3)).astype(np.float32), across=0.004, along=1.0)
    offsets, weights = diffusion.stencils(flow)
    dy, dx = offsets[..., 0], offsets[..., 1]
    assert (weights >= 0).all()
    assert np.allclose(np.stack([(weights * p).sum(1) for p in (dy * dy, dy * dx, dx * dx)], 1), flow, atol=1e-4)


def test_the_membrane_is_a_known_harmonic_function():
    y, x = np.mgrid[-1:1:90j, -1:1:90j]
    truth, hole = np.dstack([x * x - y * y, x * y, x, y, x - y]).astype(np.float32), disc(90, 90, 35)
    assert np.allclose(diffusion.harmonic(np.where(hole[..., None], 0, truth), hole), truth, atol=3e-3)


def test_steered_diffusion_carries_stripes_across_a_hole():
    y, x = np.mgrid[:64, :64]
    truth, hole = np.sin((y - 2 * x) / 4).astype(np.float32)[..., None], disc(64, 64, 10)
    unknowns = diffusion.Unknowns.of(hole)
    values = np.where(hole[..., None], 0, truth)
    edges = tensors.structure_tensor(truth, 0.7, 3)[hole]
    diffusion.diffuse(values, unknowns, tensors.diffusion_tensors(edges, across=0.001, along=1.0))
    assert abs(values - truth).max() < 0.1 < abs(diffusion.harmonic(truth, hole) - truth).max()


def test_solver_cycles_hardly_grow_with_the_hole():
    cycles = []
    for side in (64, 512):
        hole = disc(side, side, 0.45 * side)
        unknowns = diffusion.Unknowns.of(hole)
        values = np.ones((side, side, 1), np.float32)
        system, right = diffusion._assemble(values, unknowns, unknowns.isotropic())
        solution, used = multigrid.solve(system, right, np.zeros_like(right), 1e-4)
        assert np.allclose(solution, 1, atol=5e-3)
        cycles.append(used)
    assert cycles[1] <= 2 * cycles[0] <= 16


def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SCANMEND_CACHE", str(tmp_path / "file" / "cache"))
    code = "import numpy, scanmend.stages.numerics.filters as f; print(f.dilate(numpy.eye(3, dtype=bool), 1, 1).sum())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "9"
