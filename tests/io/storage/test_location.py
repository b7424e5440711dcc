"""One file is recognised under each of its names."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from masters import MASK, damaged, put, snapshot

from scanmend import InputError, open_scan, save_scan

NAMES = [
    "a b.zarr",
    "./a b.zarr/",
    "file://{}/a b.zarr",
    "file://{}/a%20b.zarr",
    "local://{}/link/a b.zarr",
    "alias.zarr",
]


@pytest.fixture
def master():
    put("a b.zarr", damaged())
    put("mask.png", MASK)
    Path("link").symlink_to(".")
    Path("alias.zarr").symlink_to("a b.zarr")
    before = snapshot("a b.zarr")
    yield
    assert snapshot("a b.zarr") == before


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("which", ["input", "output"])
def test_a_master_is_recognised_however_it_is_spelled(command, master, name, which):
    source, target = (name.format(Path.cwd()), "a b.zarr")[:: 1 if which == "input" else -1]
    status, _, err = command("restore", source, "--mask", "mask.png", "-o", target, "--overwrite")
    assert status == 2 and "never written to" in err
    with pytest.raises(InputError, match="never written to"):
        save_scan(open_scan(source), target, overwrite=True)


def test_a_master_is_recognised_behind_a_cache_a_link_inside_a_store_and_other_libraries(master):
    Path("shell.zarr").mkdir()
    for part in Path("a b.zarr").iterdir():
        Path("shell.zarr", part.name).symlink_to(part.absolute())
    for scan in (
        open_scan("shell.zarr"),
        open_scan(f"simplecache::file://{Path.cwd()}/a b.zarr"),
        da.from_zarr("a b.zarr/image").transpose(1, 2, 0),
        zarr.open_array("a b.zarr/image"),
        xr.open_zarr("a b.zarr", consolidated=False).image,
    ):
        with pytest.raises(InputError, match="never written to"):
            save_scan(scan, "a b.zarr", overwrite=True)


def test_a_file_url_is_a_path(command, master):
    url = Path.cwd().as_uri()
    assert (
        command("restore", f"{url}/a%20b.zarr", "--mask", f"{url}/mask.png", "-o", f"{url}/out.tif", "--record")[0] == 0
    )
    assert Path("out.tif.record.json").exists() and not Path("file:").exists()


@pytest.mark.parametrize(
    "words",
    [
        "archive in memory://b/out",
        "archive memory://b/in out",
        "compare a.tif --mask mask.png --pipeline fast -o memory://b/out",
        "restore a.tif --mask mask.png -o out.tif --preview memory://b/p.png",
        "restore a.tif --mask mask.png -o memory://b/out.tif",
        "replay memory://b/a.record.json -o out.tif",
    ],
)
def test_a_url_is_never_taken_for_a_local_folder(command, master, words):
    put("a.tif", damaged())
    Path("in").mkdir()
    status, _, err = command(*words.split())
    assert status == 2 and "URL" in err and not Path("memory:").exists()


@pytest.mark.parametrize("name", ["a.zarr", "a.png", "a.tif"])
def test_a_path_means_what_it_meant_when_it_was_opened(monkeypatch, name):
    put(name, damaged())
    put(f"other/{name}", damaged(1))
    scan = open_scan(name)
    here = Path.cwd()
    monkeypatch.chdir("other")
    assert np.array_equal(scan, damaged())
    with pytest.raises(InputError, match="never written to"):
        save_scan(scan, here / name, overwrite=True)
    save_scan(scan, name, overwrite=True)


@pytest.mark.parametrize("place", [Path("memory://b/out.zarr"), "file://server/share/out.tif"])
def test_a_mangled_or_foreign_url_is_refused(place):
    with pytest.raises(InputError, match="URL"):
        save_scan(damaged(), place)
    assert not list(Path().iterdir())
