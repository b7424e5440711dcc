"""Several arrays are saved in one pass."""

import tracemalloc
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pictures import damage, disc, scene

from scanmend import InputError, Pipeline, open_mask, open_scan, open_stack, save_scan, save_scans, stages
from scanmend.engine import parts
from scanmend.io.storage import blocks, spool
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.work_folder import WorkFolder

RUNS = []
SPECKS = np.zeros((256, 384), bool)
SPECKS[30::128, 30::128] = True  # six windows, none of which waits for another


@dataclass(frozen=True, kw_only=True)
class Counted(stages.LocalWiener):
    def run(self, window):
        RUNS.append(window.seed)
        return super().run(window)


@pytest.fixture(autouse=True)
def small_chunks_stay_small(monkeypatch):
    monkeypatch.setattr("scanmend.io.formats.zarr.reader.CHUNK", 64)


def sweep(scan, mask, first=None):
    start = (first or Counted(), stages.SteeredDiffusion(), stages.RegionMerging())
    ends = [
        (stages.Assembly(),),
        (stages.PatchMatch(), stages.PoissonBlend()),
        (stages.PatchMatch(), stages.PoissonBlend(anchor=1)),
    ]
    a, b, c = (Pipeline(*start, *end, tile=64).apply(scan, mask) for end in ends)
    RUNS.clear()
    return {
        "a.zarr": a.restored,
        "b.png": b.restored,
        "c.tif": c.restored,
        "structure.zarr": a.structure,
        "misfit.zarr": b.misfit,
        "segments.tif": c.segments,
    }


def stored(scan, mask, chunk=64):
    save_scan(da.from_array(scan, (chunk, chunk, -1)), "scan.zarr", overwrite=True)
    save_scan(da.from_array(mask, chunk), "mask.zarr", overwrite=True)
    return open_scan("scan.zarr"), open_mask("mask.zarr")


def assert_saved(scans):
    for path, expected in zip(scans, dask.compute(*scans.values()), strict=True):
        assert np.array_equal(open_scan(path), np.atleast_3d(expected)), path
    assert not list(Path().glob(".*.partial"))


@pytest.mark.parametrize("kind", ["stored", "in parts", "in memory", "grey", "chunked", "chunked grey"])
def test_shared_stages_run_once_for_any_mix_of_formats_and_layers(monkeypatch, kind):
    if kind == "in parts":
        monkeypatch.setattr(parts, "PART", 128)
        monkeypatch.setattr(spool, "SMALL", 0)
    scan = scene(*SPECKS.shape)[..., 0] if "grey" in kind else scene(*SPECKS.shape)
    arrays = (da.from_array(scan, 100) if "chunked" in kind else scan), SPECKS
    scans = sweep(*(stored(scan, SPECKS) if kind in ("stored", "in parts") else arrays))
    if kind == "in parts":  # a window's margin reaches into other parts, which its fill does not
        scans = {path: layer for path, layer in scans.items() if layer.name == "restored"}
    save_scans(scans)
    assert len(RUNS) == len(set(RUNS)) == 6
    assert_saved(scans)


@pytest.mark.parametrize("remote", [False, True])
def test_scratches_and_thick_holes_get_the_same_pixels_in_parts_and_on_a_cluster(monkeypatch, request, remote):
    mask = damage(256, 320) | disc(256, 320, 75, (0.6, 0.6))
    scans = sweep(*stored(scene(256, 320), mask), first=stages.LocalWiener())
    monkeypatch.setattr(parts, "PART", 192)
    with request.getfixturevalue("cluster").get_client() if remote else dask.config.set():
        save_scans(scans)
    assert_saved(scans)


def test_the_scan_is_read_no_more_often_than_for_one_output(monkeypatch):
    stored(scene(*SPECKS.shape), SPECKS)
    reads = []
    read = ChunkFiles.stored
    monkeypatch.setattr(ChunkFiles, "stored", lambda self, rect: reads.append((self.folder, rect)) or read(self, rect))
    counts = []
    for names in (["one.zarr"], ["a.zarr", "b.zarr", "c.zarr"]):
        layers = sweep(open_scan("scan.zarr"), open_mask("mask.zarr")).values()
        reads.clear()
        save_scans(dict(zip(names, layers, strict=False)))
        counts.append(Counter(rect for folder, rect in reads if "scan.zarr" in folder))
    assert counts[0] == counts[1] and len(counts[0]) == 24


def test_each_chunk_of_a_computed_scan_is_made_once():
    made = []
    scan = da.from_array(scene(*SPECKS.shape), (128, 128, 3)).map_blocks(
        lambda b: made.append(1) or b, meta=scene()[:0]
    )
    save_scans(sweep(scan, SPECKS))
    assert len(made) == 6


def test_an_interrupted_sweep_publishes_nothing_and_resumes(monkeypatch):
    monkeypatch.setattr(spool, "SMALL", 0)
    scans = dict(list(sweep(*stored(scene(*SPECKS.shape), SPECKS)).items())[:3])
    written = []
    store = ChunkFiles.store

    def failing_once(self, rect, data):
        written.append(rect)
        if len(written) == 62:
            raise OSError("the disk is full")
        store(self, rect, data)

    monkeypatch.setattr(ChunkFiles, "store", failing_once)
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="full"):
        save_scans(scans, resume="sweep")
    assert not any(Path(path).exists() for path in scans)
    RUNS.clear()
    save_scans(scans, resume="sweep")
    assert len(written) == 3 * 24 + 1 and len(RUNS) < 6
    assert_saved(scans)


def test_a_sweep_that_was_cut_off_between_two_outputs_resumes(monkeypatch):
    scans = {"a.zarr": scene(), "b.png": scene(seed=1)}
    publish = WorkFolder.publish

    def failing(work):
        if work.output.name == "b.png":
            raise KeyboardInterrupt
        publish(work)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(WorkFolder, "publish", failing)
        save_scans(scans, resume="sweep")
    save_scans(scans, resume="sweep")
    assert_saved(scans)


def test_memory_does_not_grow_with_the_scan(monkeypatch):
    monkeypatch.setattr(blocks, "CACHE", blocks.block_cache(4))
    monkeypatch.setattr(spool, "SMALL", 0)
    peaks = []
    for side in (1024, 1024, 3072):  # the first compiles
        mask = np.zeros((side, side), bool)
        mask[100::256, 100::256] = True
        arrays = stored(np.full((side, side, 1), 99, np.uint8), mask, 256)
        a, b = (
            Pipeline(Counted(), *fill, stages.Assembly()).apply(*arrays) for fill in ([], [stages.SteeredDiffusion()])
        )
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            save_scans({"a.zarr": a.structure, "b.zarr": b.restored}, overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.7 * peaks[1]


def test_stacks_pyramids_and_unrelated_arrays_go_together():
    stack = xr.DataArray(np.stack([scene(), scene(seed=1)]), dims=("time", "y", "x", "channel"))
    layers = Pipeline(Counted(), stages.Assembly()).apply(stack, damage())
    RUNS.clear()
    save_scans({"a.zarr": layers.restored, "b.zarr": layers.texture, "c.tif": scene(600, 700)}, pyramid=True)
    assert len(RUNS) == 2
    assert np.array_equal(open_stack("a.zarr"), layers.restored)
    assert np.array_equal(open_stack("b.zarr"), layers.texture)
    assert np.array_equal(open_scan("c.tif"), scene(600, 700))


@pytest.mark.parametrize(
    ("path", "array", "cause"),
    [
        ("./a.zarr", scene(), "outputs a.zarr and ./a.zarr overlap"),
        ("a.zarr/b.png", scene(), "overlap"),
        ("b.png", scene(dtype=np.float32), "b.png: PNG cannot hold"),
        ("b.png", np.zeros(3), r"b.png: .* shape \(3,\)"),
        ("scan.zarr", scene(), "inputs are never written to"),
    ],
)
def test_one_bad_output_is_refused_before_any_work(path, array, cause):
    restored = sweep(*stored(scene(), damage()))["a.zarr"]
    with pytest.raises(InputError, match=cause):
        save_scans({"a.zarr": restored, path: array}, overwrite=True)
    assert not RUNS and sorted(each.name for each in Path().iterdir()) == ["mask.zarr", "scan.zarr"]


def test_only_a_dict_is_taken_and_an_empty_one_does_nothing():
    with pytest.raises(InputError, match="a dict of an array for each path, not a list"):
        save_scans([scene()])
    save_scans({})
    assert not list(Path().iterdir())
