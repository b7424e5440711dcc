"""In an archive, advice names the keys of the job and not the flags of `restore`."""

import pytest
from masters import MASK, damaged, put

from scanmend.archive.advice import with_job_keys


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("cover them with --grow 2", "cover them with grow = 2 in the job"),
        ("a higher --sensitivity finds more", "a higher detect.sensitivity in the job finds more"),
        ("with --page N, or use --infrared none", 'with page = N, or use detect.infrared = "none" in the job'),
        ("try --mask-color 9,8,7 or --mask-tolerance 5", 'try mask_color = "9,8,7" or mask_tolerance = 5 in the job'),
        ("with --page N (page=N or open_stack in Python), from 1 to 3", "with page = N in the job, from 1 to 3"),
        ("cannot read in/a --grow.tif; give --redo", "cannot read in/a --grow.tif; give --redo"),
    ],
)
def test_flags_become_keys(message, expected):
    assert with_job_keys(message) == expected


def test_the_log_names_keys_that_the_job_accepts(archive):
    put("in/a.tif", damaged())
    put("in/a.mask.png", ~MASK)
    assert "try invert_mask = true in the job" in archive('pipeline = "fast"')[2]
    assert archive('pipeline = "fast"\ninvert_mask = true\ndetect.infrared = "none"')[::2] == (0, "")
    assert with_job_keys("try --mask-color 9,8,7", painted=True) == 'try painted = "9,8,7" in the job'
