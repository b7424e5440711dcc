"""An input that has decayed, or that fails the manifest of its bag, never replaces a good output."""

import hashlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from masters import MASK, damaged, logged, put, put_pair, results

JOB = 'pipeline = "fast"\n'


def uncompressed(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels)
    put(path, Path(path).read_bytes())


def flip(path):
    """Flip one bit near the end of a file, and keep its size and time."""
    before = Path(path).stat()
    data = bytearray(Path(path).read_bytes())
    data[-20] ^= 128
    Path(path).write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def write_manifest(bag, algorithm):
    payload = sorted(path for path in Path(bag, "data").rglob("*") if path.is_file())
    names = [path.relative_to(bag).as_posix().replace("%", "%25") for path in payload]
    sums = [hashlib.new(algorithm, path.read_bytes()).hexdigest().upper() for path in payload]
    Path(bag, f"manifest-{algorithm}.txt").write_text("".join(map("{}  {}\r\n".format, sums, names)), "utf-8")
    Path(bag, "bagit.txt").write_text("BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n")


@pytest.mark.parametrize("name", ["a.tif", "a.mask.tif"])
def test_a_decayed_input_fails_until_it_is_mended_or_accepted(archive, name):
    uncompressed("in/a.tif", damaged())
    uncompressed("in/a.mask.tif", MASK * np.uint8(255))
    put_pair("b.tif")
    archive(JOB)
    good = Path("out/a.tif").read_bytes()
    flip(f"in/{name}")
    for job in (JOB, JOB + "[[rules]]\nmatch = 'a.*'\nseed = 1"):
        status, _, err = archive(job)
        assert status == 1 and logged(err, "failed") == ["a.tif"] and Path("out/a.tif").read_bytes() == good
        assert f"{name} has other bytes" in err and "`touch`" in err
    flip(f"in/{name}")
    assert "2 unchanged" in archive(JOB)[1]
    flip(f"in/{name}")
    os.utime(f"in/{name}", (1e9, 1e9))
    assert logged(archive(JOB)[1], "restored") == ["a.tif"]


def test_decay_is_seen_in_a_store_and_after_a_copy_that_keeps_whole_seconds(archive, command):
    uncompressed("in/a.tif", damaged())
    put("in/a.mask.png", MASK)
    put_pair("b.zarr")
    archive(JOB)
    shutil.copytree(Path("in").rename("old"), "moved")
    shutil.rmtree("old")
    os.utime("moved/a.tif", (int(Path("moved/a.tif").stat().st_mtime),) * 2)
    flip("moved/a.tif")
    flip(next(path for path in Path("moved/b.zarr").rglob("0") if path.is_file()))
    status, _, err = command("archive", "moved", "out", "--config", "job.toml")
    assert status == 1 and err.count("may have decayed") == 2


@pytest.mark.parametrize("change", ["name", "format", "source"])
def test_decay_is_seen_together_with_another_change(archive, command, change):
    uncompressed("in/a.tif", damaged())
    put("mask.png", MASK)
    job = JOB + 'mask = "mask.png"\n'
    archive(job)
    shutil.copytree("in", "copy")
    master = Path("in/a.tif").rename("in/b.tif") if change == "name" else Path("in/a.tif")
    master = Path("copy/a.tif") if change == "source" else master
    Path("job.toml").write_text(job + 'format = "png"' * (change == "format"))
    words = "archive", str(master.parent), "out", "--config", "job.toml"
    flip(master)
    for flags in (["--dry-run"], []):
        status, _, err = command(*words, *flags)
        assert status == 1 and "may have decayed" in err and results() == ["a.tif"]
    flip(master)
    assert command(*words)[0] == 0


def test_masters_that_come_and_go_with_one_size_and_time_have_not_decayed(archive):
    put("mask.png", MASK)
    for seed, (new, gone) in enumerate([("a", ""), ("b", ""), ("c", "a"), ("d", "bc")]):
        uncompressed(f"in/{new}.tif", damaged(seed))
        os.utime(f"in/{new}.tif", (1e9, 1e9))
        for name in gone:
            Path(f"in/{name}.tif").unlink()
        assert logged(archive(JOB + 'mask = "mask.png"')[1], "restored") == [f"{new}.tif"]


def test_another_mask_of_the_same_size_and_time_is_a_change_of_the_job(archive):
    put("in/a.tif", damaged())
    for folder, mask in (("first", MASK), ("second", MASK[::-1])):
        uncompressed(f"{folder}/a.tif", mask * np.uint8(255))
        os.utime(f"{folder}/a.tif", (1e9, 1e9))
        assert "1 restored" in archive(JOB + f'masks = "{folder}"')[1]


@pytest.mark.parametrize(("source", "algorithm"), [("in/bag", "sha256"), ("in/bag/data", "md5"), ("in", "sha512")])
def test_a_master_that_fails_its_manifest_fails(command, source, algorithm):
    for name in ("a", "b 100%", "c"):
        uncompressed(f"in/bag/data/{name}.tif", damaged())
        put(f"in/bag/data/{name}.mask.png", MASK)
    write_manifest("in/bag", algorithm)
    put_pair("bag/data/unlisted.tif")
    Path("job.toml").write_text(JOB)
    words = "archive", source, "out", "--config", "job.toml"
    flip("in/bag/data/b 100%.tif")
    status, _, err = command(*words)
    assert status == 1 and f"b 100%.tif does not have the checksum in {Path('in/bag').absolute()}" in err
    assert "unlisted.tif is in no manifest" in err and len(results()) == 3
    uncompressed("in/bag/data/a.tif", damaged(1))
    assert "2 failed, 2 unchanged" in command(*words)[1]
    write_manifest("in/bag", algorithm)
    assert "2 restored, 2 unchanged" in command(*words)[1]
    manifest = Path(f"in/bag/manifest-{algorithm}.txt")
    present = hashlib.new(algorithm, Path("in/bag/data/a.tif").read_bytes()).hexdigest().upper()
    manifest.write_text(manifest.read_text().replace(present, present[::-1]))
    assert "1 failed, 3 unchanged" in command(*words)[1]


def test_every_chunk_of_a_store_in_a_bag_is_checked(archive):
    put_pair("data/a.zarr")
    write_manifest("in", "md5")
    assert archive(JOB)[0] == 0
    chunk = next(path for path in Path("in/data/a.zarr").rglob("0") if path.is_file())
    put(chunk, b"other")
    put("in/data/a.zarr/zarr.json", Path("in/data/a.zarr/zarr.json").read_bytes())
    status, _, err = archive(JOB + "settle = 0")
    assert status == 1 and f"{chunk} does not have the checksum" in err
