"""A Zarr store is read by what its description means, and a wrong description gets a warning or a refusal."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from pictures import damage, scene

import scanmend
from scanmend import InputError, ScanWarning, open_mask, open_scan, open_stack, save_scan
from scanmend.io.formats.zarr.attributes import own_checks

RGB = scene(24, 32)
PLANES = np.moveaxis(RGB, 2, 0)
ODD = [None, True, -1, 9, 10**400, 1e300, float("nan"), "", "text", "AA==", [], [9], [[1, 2]], [0, 0, 0], {}, {"a": 1}]
ODD += [[1e300, 1, "inch"], [1, 1, []], ["AA=="], [[70000] * 3], {"channels": [5]}, {"time": {"scale": "x"}}]


def axes(**kinds):
    return [{"name": name, "type": kind} for name, kind in kinds.items()]


def ome_store(pixels, image, version="0.5", **more):
    image = {"datasets": [{"path": "0"}]} | image
    group = zarr.open_group("a.zarr", mode="w", attributes={"ome": {"version": version, "multiscales": [image]} | more})
    group.create_array("0", data=pixels)


def description(path):
    return zarr.open_group(path, mode="r").attrs["ome"]["multiscales"][0]


@pytest.mark.parametrize("output", ["slide", {"name": "slide"}])
def test_ome_zarr_0_6_keeps_its_scale_and_position(output):
    steps = [{"type": "scale", "scale": [1, 0.5, 0.25]}, {"type": "translation", "translation": [0, 7, 9]}]
    mapping = {"type": "sequence", "transformations": steps, "input": {"path": "0"}, "output": output}
    own = [axis | {"unit": "micrometer"} for axis in axes(y="space", x="space")]
    systems = [
        {"name": "stage", "axes": axes(u="space", v="space")},
        {"name": "slide", "axes": [*axes(c="channel"), *own]},
    ]
    datasets = [{"path": "0", "coordinateTransformations": [mapping]}]
    ome_store(PLANES, {"coordinateSystems": systems, "datasets": datasets}, "0.6")
    with pytest.warns(ScanWarning, match="further coordinate systems"):
        scan = open_scan("a.zarr")
    save_scan(scan, "b.zarr")
    assert np.array_equal(scan, RGB) and description("b.zarr")["axes"][1:] == own
    assert description("b.zarr")["datasets"][0]["coordinateTransformations"] == steps


@pytest.mark.parametrize(
    ("kinds", "dims"),
    [
        ({"stain": "channel", "row": "space", "column": "space"}, {"y": 24, "x": 32, "channel": 3}),
        ({"t": "channel", "z": "space", "x": "space"}, {"y": 24, "x": 32, "channel": 3}),
        ({"c": "time", "y": "space", "x": "space"}, {"time": 3, "y": 24, "x": 32, "channel": 1}),
        ({"s": "space", "v": "space", "u": "space"}, {"z": 3, "y": 24, "x": 32, "channel": 1}),
        ({"depth": "space", "x": "space", "y": "space"}, {"depth": 3, "y": 32, "x": 24, "channel": 1}),
        ({"angle": "view", "y": "space", "x": "space"}, {"angle": 3, "y": 24, "x": 32, "channel": 1}),
    ],
)
def test_axes_go_by_their_type(kinds, dims):
    ome_store(PLANES, {"axes": axes(**kinds)})
    stack = open_stack("a.zarr")
    assert list(stack.sizes.items()) == list(dims.items())
    save_scan(scanmend.restore(stack, damage(dims["y"], dims["x"]), "fast"), "b.zarr")
    assert open_stack("b.zarr").sizes == stack.sizes
    assert ("time" in [axis["type"] for axis in description("b.zarr")["axes"]]) == ("time" in kinds.values())


def test_a_description_that_lacks_its_axes_is_refused_with_its_version():
    ome_store(PLANES, {"coordinateSystems": 5}, "0.9")
    with pytest.raises(InputError, match=r"of version 0\.9 does not name the 3 axes"):
        open_scan("a.zarr")


@pytest.mark.parametrize("scale", [[1, 0, 1], [1, 10**400, 1], [1, "1", 1], [1, 1], [1, float("nan"), 1]])
def test_an_absurd_pixel_size_is_left_out_with_a_warning(scale):
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}]
    ome_store(PLANES, {"axes": axes(c="channel", y="space", x="space"), "datasets": datasets})
    with pytest.warns(ScanWarning, match="pixel size and position"):
        assert "pixel_size" not in open_scan("a.zarr").attrs


@pytest.mark.filterwarnings("ignore::scanmend.ScanWarning")
def test_no_value_of_an_attribute_gives_a_traceback():
    rng = random.Random(0)
    array = zarr.create_array("a.zarr", data=RGB)
    for number in range(25):
        attrs = {name: rng.choice(ODD) for name in own_checks(3)}
        array.attrs["scanmend"] = {"version": 1, "attrs": attrs}
        try:
            restored = scanmend.restore(open_scan("a.zarr"), open_mask("a.zarr", color=RGB[5, 5].tolist()), "fast")
            save_scan(restored, f"b.{('tif', 'png', 'jpg', 'jp2', 'zarr')[number % 5]}", overwrite=True)
        except InputError as error:
            assert "Bayer" in str(error) or "cannot hold" in str(error) or "base 64" in str(error)


def test_an_attribute_of_the_wrong_type_is_named_and_set_aside():
    zarr.create_array("a.zarr", data=RGB, attributes={"scanmend": {"version": 1, "attrs": {"icc": 5, "box": 7}}})
    with pytest.warns(ScanWarning, match="attribute icc has a wrong type"):
        assert open_scan("a.zarr").attrs == {"box": 7, "zarr_attrs": {"unused_icc": 5}}


@pytest.mark.parametrize("depth", [32, 100_000])
def test_nesting_has_a_limit(depth):
    zarr.create_array("a.zarr", data=RGB, attributes={"deep": "here"})
    document = Path("a.zarr/zarr.json")
    sound = document.read_text()
    document.write_text(sound.replace('"here"', "[" * 31 + "]" * 31))
    assert json.dumps(open_scan("a.zarr").attrs).count("[") == 31
    document.write_text(sound.replace('"here"', "[" * depth + "]" * depth))
    with pytest.raises(InputError, match="limit of 32 levels"):
        open_scan("a.zarr")


def test_no_wrong_bit_in_a_zip_files_directory_changes_a_pixel():
    zarr.create_array("a.zarr", data=RGB[..., 0], chunks=(12, 32), zarr_format=2)
    sound = Path(shutil.make_archive("a.zarr", "zip", "a.zarr")).read_bytes()
    first = min(sound.rindex(name) for name in (b"0.0", b"1.0")) - 46
    refused = 0
    for at in range(first, first + 49):
        Path("b.zarr.zip").write_bytes(sound[:at] + bytes([sound[at] ^ 64]) + sound[at + 1 :])
        try:
            assert np.array_equal(open_scan("b.zarr.zip").values, RGB[..., :1])
        except InputError:
            refused += 1
    assert refused > 15


def test_a_stack_loses_a_pixel_size_without_a_unit_aloud():
    group = zarr.open_group("a.zarr", mode="w")
    group.create_array("0", data=np.zeros((2, 8, 8), np.uint8))
    axes = [{"name": "t", "type": "time"}, {"name": "y", "type": "space"}, {"name": "x", "type": "space"}]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1.5, 1.5]}]}
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    with pytest.warns(ScanWarning, match="pixel size"):
        save_scan(open_stack("a.zarr"), "b.tif")
