"""Pixels that should not count."""

import numpy as np
import pytest
import xarray as xr
from pictures import damage, disc, scene

import scanmend
from scanmend import InputError, ScanWarning

Y, X = np.mgrid[:320, :352]


@pytest.mark.parametrize("pipeline", ["default", "fast"])
@pytest.mark.parametrize(
    ("mask", "exclude"),
    [
        (disc(320, 352, 14), (X < 166) & (abs(Y - 160) < 30)),
        (disc(320, 352, 5), (abs(X - 176) < 150) & (abs(Y - 160) < 140)),
    ],
    ids=["beside", "far around"],
)
def test_excluded_values_never_reach_a_fill(pipeline, mask, exclude):
    image = scene(320, 352)
    first, second = (
        scanmend.restore(np.where(exclude[..., None], np.uint8(colour), image), mask, pipeline, exclude=exclude)
        for colour in ((255, 0, 0), (0, 0, 255))
    )
    assert np.array_equal(first[mask], second[mask]) and first[mask].min() >= image.min() > 0
    assert (first[exclude & ~mask] == (255, 0, 0)).all()


def test_excluding_everything_gets_a_warning():
    with pytest.warns(ScanWarning, match="nothing to fill from"):
        scanmend.restore(scene(), damage(), "fast", exclude=~damage())


def test_a_mask_is_matched_by_the_names_and_labels_of_its_dimensions():
    image, mask = scene(96, 96), damage(96, 96)
    scan = xr.DataArray(image, dims=("row", "column", "band"), coords={"row": np.arange(96)})
    labelled = xr.DataArray(mask, dims=("row", "column"), coords={"row": np.arange(96)})
    for same in (labelled.T, labelled[::-1]):
        assert np.array_equal(scanmend.restore(scan, same, "fast"), scanmend.restore(image, mask, "fast"))
    with pytest.raises(InputError, match="row labels are shifted"):
        scanmend.restore(scan, labelled.assign_coords(row=np.arange(10, 106)))


def test_masks_of_several_frames_are_never_merged():
    masks = np.zeros((96, 112, 6), bool)
    masks[..., 0] = damage()
    with pytest.raises(InputError, match="6 different masks"):
        scanmend.restore(scene(channels=6), masks, "fast")
    assert np.array_equal(
        scanmend.restore(scene(), masks[..., :3] * np.uint8(255), "fast"), scanmend.restore(scene(), damage(), "fast")
    )
