"""Only damage changes, damage never leaks, and there is one answer."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from pictures import damage, scene, small_tiles

import scanmend

DTYPES = [np.uint8, np.uint16, np.int16, np.uint32, np.float16, np.float32, np.float64]


@st.composite
def cases(draw):
    height, width = draw(st.integers(1, 150)), draw(st.integers(2, 150))
    image = scene(height, width, draw(st.sampled_from([1, 2, 3, 5])), draw(st.sampled_from(DTYPES)))
    mask = np.zeros((height, width), bool)
    for _ in range(draw(st.integers(1, 5))):
        top, left = draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))
        mask[top : top + draw(st.integers(1, 12)), left : left + draw(st.integers(1, 150))] = True
    mask[draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))] = False
    return image, mask


@given(cases())
def test_only_damage_changes_and_inputs_are_untouched(case):
    image, mask = case
    before = image.copy(), mask.copy()
    result = scanmend.restore(image, mask, small_tiles())
    assert result.dtype == image.dtype
    assert result[~mask].tobytes() == image[~mask].tobytes()
    assert np.array_equal(image, before[0]) and np.array_equal(mask, before[1])


@given(cases())
def test_values_under_the_mask_do_not_matter(case):
    image, mask = case
    spoiled = image.copy()
    spoiled[mask] = np.nan if image.dtype.kind == "f" else np.iinfo(image.dtype).max
    results = [scanmend.restore(each, mask, small_tiles()) for each in (image, spoiled)]
    assert results[0].tobytes() == results[1].tobytes()


@given(cases(), st.integers(17, 150), st.integers(17, 150), st.integers(1, 4))
def test_chunks_and_threads_do_not_matter(case, rows, columns, workers):
    image, mask = case
    lazy = scanmend.restore(
        da.from_array(image, (rows, columns, 2)), da.from_array(mask, (columns, rows)), small_tiles()
    )
    assert np.array_equal(lazy.compute(num_workers=workers), scanmend.restore(image, mask, small_tiles()))


@pytest.fixture(scope="module")
def crossing():
    image, mask = scene(201, 257), damage(201, 257)
    with dask.config.set(scheduler="synchronous"):
        return image, mask, scanmend.restore(image, mask, small_tiles(), seed=5)


def test_a_last_chunk_of_one_pixel(crossing):
    image, mask, expected = crossing
    lazy = scanmend.restore(da.from_array(image, (100, 128, 3)), da.from_array(mask, (50, 64)), small_tiles(), seed=5)
    assert lazy.chunks[:2] == ((100, 100, 1), (128, 128, 1))
    assert np.array_equal(lazy.compute(), expected)


def test_a_cluster_gives_the_same_bytes(crossing, cluster, tmp_path):
    image, mask, expected = crossing
    da.from_array(image, (100, 128, 3)).to_zarr(tmp_path / "scan.zarr")
    with Client(cluster):
        for scan in (da.from_array(image, (77, 90, 3)), scanmend.open_scan(tmp_path / "scan.zarr")):
            assert np.array_equal(scanmend.restore(scan, mask, small_tiles(), seed=5).compute(), expected)
