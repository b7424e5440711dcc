"""What a release stored must open in every later one. Never make the files in `stored` again; add a folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from scanmend import open_mask, open_scan


@pytest.mark.parametrize("stored", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda path: path.name)
def test_a_stored_job_record_and_zarr_output_still_work(command, tmp_path, monkeypatch, stored):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    status, out, _ = command("archive", "in", "out", "--config", "job.toml")
    assert status == 0 and "1 scan: 1 unchanged" in out
    master, output, mask = open_scan("in/a.png").values, open_scan("out/a.zarr").values, open_mask("in/a.mask.png")
    assert np.array_equal(output[~mask], master[~mask]) and output[mask].max() < master[mask].min()
    assert command("replay", "out/a.zarr.record.json", "-o", "again.png")[0] == 0
    assert abs(open_scan("again.png").values.astype(int) - output).max() <= 1  # another processor may round otherwise
