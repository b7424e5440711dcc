import csv
import json
from pathlib import Path

import numpy as np
import pytest
from masters import MASK, damaged, put, put_pair, record

TABLE = Path("out/scanmend-report/scans.csv")
JOB = 'pipeline = "fast"'


def rows():
    with TABLE.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_table_has_a_row_for_each_scan_with_the_urgent_ones_first(archive):
    for name in ("scan10.tif", "scan2.tif", "wide.tif", "zero.tif"):
        put_pair(name)
    put("in/wide.mask.png", np.indices(MASK.shape)[1] < 16)
    put("in/zero.tif", b"junk")
    put("in/bare.tif", damaged())
    archive(JOB)
    found = rows()
    assert list(found[0]) == ["scan", "outcome", "attention", "filled_share", "review", "cause"]
    assert [(row["scan"], row["outcome"]) for row in found] == [
        ("zero.tif", "failed"),
        ("wide.tif", "restored"),
        ("bare.tif", "no mask"),
        ("scan2.tif", "restored"),
        ("scan10.tif", "restored"),
    ]
    assert "not a TIFF" in found[0]["cause"] and found[0]["filled_share"] == ""
    assert found[1]["attention"] == " ".join(record("out/wide.tif")["event"]["attention"]) != ""
    assert found[1]["filled_share"] == "0.25"
    assert found[3]["attention"] == "" and float(found[3]["filled_share"]) == pytest.approx(MASK.mean())


def test_names_stay_text_in_a_spreadsheet(archive):
    risky = ["=1+1.tif", "+a.tif", "-b.tif", "@c.tif", " =d.tif", "'e.tif", "007", "1.5", "1.e5", "3-4"]
    plain = ["a,b;c.tif", "Zoë 北.tif", "1920.tif"]
    put("scan.tif", damaged())
    for name in risky + plain:
        put(f"in/{name}", Path("scan.tif").read_bytes())
    archive()
    assert sorted(row["scan"] for row in rows()) == sorted([f"'{name}" for name in risky] + plain)
    assert TABLE.read_bytes().startswith("\ufeffscan,".encode())


def test_a_table_with_somebodys_notes_is_not_replaced(archive):
    put("in/a.tif", damaged())
    archive()
    TABLE.write_text(notes := TABLE.read_text().replace("cause", "cause,my notes"))
    status, _, err = archive()
    assert status == 0 and "scans.csv has other columns" in err and TABLE.read_text() == notes


def test_an_older_record_is_not_redone_nor_called_sound(archive):
    put("in/a.tif", damaged())
    put_pair("b.tif")
    put("in/b.mask.png", np.indices(MASK.shape)[1] < 16)
    archive(job := f"{JOB}\ndetect = true")
    for name in "ab":
        old = record(f"out/{name}.tif")
        del old["event"]["attention"]
        old["event"]["warnings"] = ["the mask is empty, so nothing is filled: no damage was found"] * (name == "a")
        old["damage"]["pixels"] *= name == "b"
        Path(f"out/{name}.tif.record.json").write_text(json.dumps(old))
    assert "2 unchanged" in archive(job)[1]
    assert [row["attention"] for row in rows()] == [
        "An unusual amount was filled: 25.0% of the picture.",
        "not assessed",
    ]
