"""These tests fuzz scanmend's own parsers with seeded mutations. SCANMEND_FUZZ sets the number of cases for each."""

import json
import os
import random
import struct
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import photoshop
import pytest
import xarray as xr
from masters import put_pair, record
from pictures import scene

from scanmend import InputError, open_mask, open_scan, save_scan
from scanmend.archive.job_file import read_job
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import blob_attrs

CASES = int(os.environ.get("SCANMEND_FUZZ", 60))
pytestmark = pytest.mark.filterwarnings("ignore::scanmend.ScanWarning")
TAGS = {270: exif.Entry(2, b"a scan\0"), 274: exif.Entry(3, b"\6\0"), 282: exif.Entry(5, struct.pack("<II", 300, 1))}
EXIF = exif.build(TAGS | {34665: {36867: exif.Entry(2, b"1931:01:01\0"), 40965: {1: exif.Entry(2, b"R98\0")}}})
ODD = [None, True, -1, 0, 2**70, 1.5, "", "..", "a\0", "x" * 300, [], [None], [[]], {}, {"stage": 3}]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) or 1)
        new = rng.choice(
            [rng.randbytes(1), rng.randbytes(1), b"\0" * 4, b"\xff" * 4, b"\x7f\xff", data[:at][-16:], b""]
        )
        data[at : at + rng.choice([len(new)] * 5 + [0, 9])] = new
    return bytes(data)


def with_right_checksums(png):
    at = 8
    result = png[:8]
    while at + 12 <= len(png) and (end := at + 8 + int.from_bytes(png[at : at + 4])) + 4 <= len(png):
        result = result + png[at:end] + struct.pack(">I", zlib.crc32(png[at + 4 : end]))
        at = end + 4
    return result + png[at:]


@pytest.fixture
def bounded_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 2**20


def labelled(**attrs):
    return xr.DataArray(scene(6, 8), dims=("y", "x", "channel"), attrs=attrs)


@pytest.mark.parametrize("suffix", ["png", "jpg", "jp2", "tif"])
def test_a_mutated_picture_opens_and_saves_or_is_refused(suffix, bounded_memory):
    save_scan(
        labelled(**blob_attrs(exif=EXIF, xmp=b"<x/>", iptc=b"\x1c\2\0\0\0"), resolution=[300, 300, "inch"]),
        f"a.{suffix}",
    )
    data = Path(f"a.{suffix}").read_bytes()
    rng = random.Random(0)
    refused = 0
    for _ in range(CASES):
        Path("b").write_bytes(with_right_checksums(mutated(data, rng)) if suffix == "png" else mutated(data, rng))
        try:
            if (scan := open_scan("b")).size < 10**6:
                save_scan(scan, f"c.{rng.choice(['png', 'jpg', 'jp2', 'tif'])}", overwrite=True)
        except InputError:
            refused += 1
    assert 0 < refused < CASES


@pytest.mark.parametrize("kind", ["psd", "layer", "jxl"])
def test_a_mutated_psd_or_jpeg_xl_opens_or_is_refused(kind, bounded_memory):
    layers = [("dust", 1, 2, dict.fromkeys((-1, 0, 1, 2), scene(3, 4, 1)[..., 0]))]
    data = photoshop.psd(scene(6, 8), layers=layers, resources=photoshop.channel_names("a"))
    data = imagecodecs.jpegxl_encode(scene(6, 8), usecontainer=True) if kind == "jxl" else data
    rng = random.Random(0)
    refused = 0
    for _ in range(CASES):
        Path("b").write_bytes(mutated(data, rng))
        try:
            if (found := open_mask("b", layer=1) if kind == "layer" else open_scan("b")).size < 10**6:
                found.compute()
        except InputError:
            refused += 1
    assert 0 < refused < CASES


def test_mutated_exif_is_carried_as_far_as_it_can_be_read(bounded_memory):
    rng = random.Random(0)
    for _ in range(20 * CASES):
        once = exif.build(exif.parse(mutated(EXIF, rng)))
        assert exif.build(exif.parse(once)) == once


def test_exif_whose_entries_all_point_at_the_same_bytes_does_not_swell(bounded_memory):
    def directory(codes, kind, length, offset):
        return struct.pack("<H", len(codes)) + b"".join(
            struct.pack("<HHII", code, kind, length, offset) for code in codes
        )

    large = b"II*\0\x08\0\0\0" + directory(range(1000, 5000), 7, 200_000, 8) + bytes(200_000)
    looping = b"II*\0\x08\0\0\0" + directory(exif.NESTING * 1000, 4, 1, 8) + bytes(4)
    for data in (large, looping):
        assert len(exif.build(exif.parse(data))) < 3 * len(data)


def test_a_mutated_job_is_read_or_refused(bounded_memory):
    job = (
        'version = 1\nsettle = "2h"\nmask_color = "red"\nmasks = "."\nformat = "tif"\n'
        "[cluster]\nworkers = 2\n[[rules]]\n"
        'match = ["a/**", "[b-c]*"]\ndetect = { size = 9, polarity = "dark" }\n'
        'pipeline = [{ stage = "SteeredDiffusion", layer = "image", rounds = 3 }]\n'
    )
    rng = random.Random(0)
    values = ["inf", "-1", "[]", "[[]]", "{}", '""', '"\\u0000"', "1979-05-27", "[" * 9999, "9" * 9999]
    refused = 0
    for _ in range(5 * CASES):
        start = rng.choice([at for at in range(len(job)) if job[at : at + 2] == "= "]) + 2
        end = min(job.index(mark, start) for mark in ("\n", ", ", " }") if mark in job[start:])
        Path("job.toml").write_bytes(
            rng.choice([mutated(job.encode(), rng), (job[:start] + rng.choice(values) + job[end:]).encode()])
        )
        try:
            read_job(Path("job.toml"))
        except InputError:
            refused += 1
    assert 0 < refused < 5 * CASES


def test_a_mutated_record_gives_no_traceback(archive, command):
    def places(value):
        for key in list(value if isinstance(value, dict) else range(len(value))):
            yield value, key
            yield from places(value[key]) if isinstance(value[key], dict | list) else ()

    put_pair("a.tif")
    archive('pipeline = "fast"')
    sound = json.dumps(record("out/a.tif"))
    rng = random.Random(0)
    statuses = set()
    for _ in range(CASES):
        holder, key = rng.choice(list(places(changed := json.loads(sound))))
        holder[key] = rng.choice(ODD)
        if rng.random() < 0.2:
            del holder[key]
        Path("out/a.tif.record.json").write_text(json.dumps(changed))
        statuses.add(command("replay", "out/a.tif.record.json", "-o", "again.tif", "--overwrite")[0])
        assert "Error:" not in archive('pipeline = "fast"', "--dry-run")[2]
    assert {0, 2} <= statuses


def test_a_record_beyond_a_limit_is_refused_by_name(archive, command):
    put_pair("a.tif")
    archive('pipeline = "fast"')
    sound = record("out/a.tif")
    for part, name, value, words in (
        ("pipeline", "tile", 2**70, "tile must be"),
        ("settings", "seed", 10**100, "limit of 100 digits"),
        ("settings", "compression", [], "settings.compression"),
        ("agents", "numpy", json.loads("[" * 40 + "]" * 40), "limit of 32 levels"),
        ("damage", "frames", None, "damage.frames"),
        ("damage", "place", {"z": -1}, "damage.place.z"),
    ):
        Path("out/a.tif.record.json").write_text(json.dumps(sound | {part: sound[part] | {name: value}}))
        status, _, err = command("replay", "out/a.tif.record.json", "-o", "again.tif")
        assert status == 2 and words in err
