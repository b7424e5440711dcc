"""The note of the retouch in XMP, and what version 0.1.0's records replay to."""

import json
from pathlib import Path
from xml.etree import ElementTree

import pytest
from masters import MASK, damaged, put, put_pair, record
from PIL import Image

import scanmend
from scanmend import open_scan
from scanmend.io.metadata.picture import blob
from scanmend.io.metadata.xmp import MEDIA, RDF, with_event
from scanmend.restoration.fixity import sha256

RESTORE = ["restore", "in/a.png", "--mask", "in/a.mask.png", "--pipeline", "fast"]


def packet(inside):
    return f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><r:RDF xmlns:r="{RDF}" xmlns:m="{MEDIA}">{inside}</r:RDF></x:xmpmeta>'


def agents(xmp):
    events = ElementTree.fromstring(xmp).findall("{*}RDF/{*}Description/{*}History/{*}Seq/{*}li")
    return [event.findtext("{*}softwareAgent") for event in events]


@pytest.mark.parametrize(
    ("history", "earlier"),
    [
        ("", []),
        ("<m:History/>", []),
        ("<m:History><r:Seq/></m:History>", []),
        ("<m:History><r:Seq><r:li><m:softwareAgent>Épson</m:softwareAgent></r:li></r:Seq></m:History>", ["Épson"]),
        ("<m:History><r:Seq><r:li/></r:Seq></m:History>", [None]),
    ],
)
def test_the_event_goes_last_in_the_one_history(history, earlier):
    before = packet(f'<r:Description r:about="uuid:7"><m:Title>plate</m:Title>{history}</r:Description>').encode()
    after = with_event(before, "filled")
    root = ElementTree.fromstring(after)
    assert agents(after) == [*earlier, "scanmend"] and after.startswith(before.partition(b"</m:Title>")[0])
    assert {each.get(f"{{{RDF}}}about") for each in root.iterfind(".//{*}Description")} == {"uuid:7"}
    assert len(root.findall(".//{*}History")) == 1


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "jp2", "webp", "zarr"])
def test_every_format_gets_the_note_and_the_same_bytes_each_time(command, suffix):
    put_pair("a.png")
    for name, words in (("b", []), ("c", []), ("plain", ["--no-xmp-history"])):
        assert command(*RESTORE, "-o", f"{name}.{suffix}", *words)[0] == 0
    assert agents(blob(open_scan(f"b.{suffix}").attrs, "xmp")) == ["scanmend"]
    assert sha256(f"b.{suffix}") == sha256(f"c.{suffix}") and "xmp" not in open_scan(f"plain.{suffix}").attrs


def test_xmp_that_cannot_take_the_note_is_kept_with_a_warning(command):
    put("m.png", MASK)
    Image.fromarray(damaged()).save("a.webp", xmp=b"<broken")
    assert (
        "no note of the retouch"
        in command("restore", "a.webp", "--mask", "m.png", "-o", "b.tif", "--pipeline", "fast")[2]
    )
    assert blob(open_scan("b.tif").attrs, "xmp") == b"<broken"


def test_an_older_record_replays_without_the_note_or_newer_metadata_and_is_not_redone(command, archive):
    put_pair("a.png")
    exif = Image.Exif()
    exif.update({282: 180.0, 283: 180.0})
    Image.fromarray(damaged()).save("in/a.png", exif=exif)
    put("in/a.png", Path("in/a.png").read_bytes())
    archive('pipeline = "fast"')
    older = record("out/a.png")
    assert older.pop("xmp_history") and "xmp_history" not in older["settings"]
    Path("out/a.png.record.json").write_text(json.dumps(older))
    command("replay", "out/a.png.record.json", "-o", "again.png")
    scan = open_scan("in/a.png")
    del scan.attrs["resolution"]
    scanmend.save_scan(scanmend.restore(scan, MASK, "fast"), "then.png")
    assert sha256("again.png") == sha256("then.png") and "1 unchanged" in archive('pipeline = "fast"')[1]
    assert "1 restored" in archive('pipeline = "fast"\nxmp_history = false')[1]
    assert (
        "xmp" not in open_scan("out/a.png").attrs and command("replay", "out/a.png.record.json", "-o", "b.png")[0] == 0
    )


def test_no_item_declares_a_prefix_since_imagemagick_would_warn():
    twice = with_event(with_event(b"", "filled"), "again")
    assert twice.count(b'<rdf:li rdf:parseType="Resource">') == 2
