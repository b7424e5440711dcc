"""Guides and donors as files: on the command line, in records, and in an archive."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from masters import logged, put, record, results
from pictures import disc, landscape, reduced

from scanmend import open_scan, open_stack, restore, save_scan

WORLD, HOLE = landscape(130, 150), disc(96, 112, 14)
TRUTH = WORLD[20:116, 10:122]
SCAN, PICTURES = TRUTH * ~HOLE[..., None], {"guide": reduced(TRUTH, 8), "donor": WORLD}
RESTORE = "restore", "scan.png", "--mask", "mask.png", "--pipeline", "fast"
each_role = pytest.mark.parametrize("role", PICTURES)


@pytest.fixture(autouse=True)
def files():
    for name, pixels in {"scan": SCAN, "mask": HOLE, **PICTURES}.items():
        put(f"{name}.png", pixels)


def expected(role):
    return restore(SCAN, HOLE, "fast", **{role: PICTURES[role]})


@each_role
def test_it_is_used_recorded_and_replayed(command, role):
    assert command(*RESTORE, f"--{role}", f"{role}.png", "-o", "out.png", "--record")[0] == 0
    assert np.array_equal(open_scan("out.png"), expected(role))
    assert record("out.png")["inputs"][role]["path"].endswith(f"{role}.png")
    assert {"guide": b"as a guide", "donor": b"a second picture"}[role] in Path("out.png").read_bytes()
    Path(f"{role}.png").rename("moved.png")
    put(f"{role}.png", PICTURES[role] // 2)
    replay = "replay", "out.png.record.json", "-o", "again.png"
    assert f"is not the recorded {role}" in command(*replay)[2]
    assert command(*replay, f"--{role}", "moved.png")[0] == 0


@each_role
def test_it_is_never_overwritten(command, role):
    before = Path(f"{role}.png").read_bytes()
    assert command(*RESTORE, f"--{role}", f"{role}.png", "-o", f"{role}.png", "--overwrite")[0] == 2
    assert Path(f"{role}.png").read_bytes() == before


def test_a_cluster_gives_the_same_bytes(command, cluster):
    words = "--guide", "guide.png", "--donor", "donor.png", "--scheduler", cluster.scheduler_address
    assert command(*RESTORE, *words, "-o", "out.png")[0] == 0
    assert np.array_equal(open_scan("out.png"), restore(SCAN, HOLE, "fast", **PICTURES))


def test_compare_takes_them(command):
    assert command("compare", *RESTORE[1:], "--guide", "guide.png", "-o", "all")[0] == 0
    assert np.array_equal(open_scan("all/fast.png"), expected("guide"))


def test_a_wrong_guide_is_named_and_leaves_no_output(command):
    status, _, message = command(*RESTORE, "--guide", "donor.png", "--donor-page", 2, "-o", "out.png")
    assert status == 2 and "--donor-page goes with --donor" in message
    put("wide.png", WORLD[:40])
    status, _, message = command(*RESTORE, "--guide", "wide.png", "-o", "out.png")
    assert status == 2 and "wide.png is 150x40" in message and "aspect" in message and not Path("out.png").exists()


def test_pages_pair_up_and_the_next_frame_can_be_the_donor(command):
    dims, guides = ("page", "y", "x", "channel"), [PICTURES["guide"], PICTURES["guide"][::-1]]
    save_scan(xr.DataArray([SCAN, WORLD[25:121, 18:130]], dims=dims), "film.tif")
    save_scan(xr.DataArray(guides, dims=dims), "guides.tif")
    film = "restore", "film.tif", *RESTORE[2:], "--overwrite", "-o", "out.tif"
    assert command(*film, "--guide", "guides.tif")[0] == 0
    both = open_stack("out.tif").values
    assert command(*film, "--guide", "guides.tif", "--page", 2)[0] == 0
    assert np.array_equal(both, [expected("guide"), open_scan("out.tif")])
    assert command(*film, "--page", 1, "--donor", "film.tif", "--donor-page", 2, "--record")[0] == 0
    assert np.array_equal(open_scan("out.tif"), TRUTH)
    assert command("replay", "out.tif.record.json", "-o", "again.tif")[0] == 0
    assert "choose one with --guide-page" in command(*RESTORE, "--guide", "guides.tif", "-o", "one.png")[2]


@each_role
def test_an_archive_pairs_them_like_masks_and_redoes_what_changed(archive, role):
    for name in "abc":
        put(f"in/{name}.png", SCAN)
    for path in (f"in/a.{role}.png", "in/kept/b.png", f"in/lost.{role}.png"):
        put(path, PICTURES[role])
    status, _, messages = archive(job := f'pipeline = "fast"\nmask = "mask.png"\n{role}s = "in/kept"\n')
    assert status == 0 and results() == ["a.png", "b.png", "c.png"] and f"lost.{role}.png belongs to no" in messages
    assert [np.array_equal(open_scan(f"out/{name}.png"), expected(role)) for name in "abc"] == [True, True, False]
    assert not {"guide_page", "donor_page"} & record("out/c.png")["settings"].keys()
    assert not logged(archive(job)[1], "restored")
    put(f"in/a.{role}.png", PICTURES[role] // 2)
    job += f'{role} = "{role}.png"'
    assert archive(job, "--dry-run")[1].count(f"the {role} changed") == 2
    assert logged(archive(job)[1], "restored") == ["a.png", "c.png"]
    assert np.array_equal(open_scan("out/c.png"), expected(role))


def test_a_scan_that_is_named_like_a_guide_stays_one_if_it_has_a_mask(archive):
    put("in/travel.guide.png", SCAN)
    put("in/travel.guide.mask.png", HOLE)
    assert archive('pipeline = "fast"')[::2] == (0, "") and results() == ["travel.guide.png"]


@pytest.mark.parametrize("flags", [["--donor-page", "2"], []])
def test_a_page_is_not_its_own_donor(command, flags):
    holes = np.stack([HOLE, disc(96, 112, 6, (0.15, 0.15))])
    for name, pages in (("film", TRUTH * ~holes[..., None]), ("holes", holes[..., None])):
        put(f"{name}.tif", xr.DataArray(pages, dims=("page", "y", "x", "channel")))
    words = "restore", "film.tif", "--mask", "holes.tif", "--donor", "film.tif", "--pipeline", "fast", "-o", "out.tif"
    status, _, err = command(*words, *flags)
    assert status == 0 and "(page 2) is its own donor" in err and ("(page 1)" in err) != bool(flags)
    first, second = open_stack("out.tif").values
    assert np.array_equal(second, restore(TRUTH * ~holes[1, ..., None], holes[1], "fast"))
    assert (abs(first.astype(int) - TRUTH).max() <= 4) == bool(flags)
    assert (b"a second picture" in Path("out.tif").read_bytes()) == bool(flags)
