"""These arguments name a scan, its mask and its references, for the commands that take one scan."""

import argparse
import dataclasses

from scanmend.cli import options
from scanmend.errors import InputError
from scanmend.io.storage.location import Location
from scanmend.restoration.request import (
    INFRARED_PLACES,
    POLARITIES,
    Detection,
    Request,
    colour,
    file_and_variable,
    part,
    percentage,
)
from scanmend.restoration.sidecars import infrared_beside


def declare_image(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image", type=options.location, metavar="IMAGE", help="an image file or a Zarr store; it is never written to"
    )
    parser.add_argument(
        "--page", type=options.whole_number(1), metavar="N", help="only this one of several, from 1 (default: all)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.add_argument(
        "--grow", type=options.whole_number(0), default=0, metavar="N", help="widen the mask by N pixels"
    )
    parser.add_argument(
        "--protect", type=options.location, metavar="MASK", help="a mask of areas in which nothing is ever marked"
    )


def declare(parser: argparse.ArgumentParser) -> None:
    declare_image(parser)
    parser.add_argument("--seed", type=options.whole_number(0), default=0, metavar="N", help="gives another fill")
    group = parser.add_argument_group("where the damage is")
    group.add_argument(
        "--mask", type=options.location, help="a picture in which the damage is not black, for all pages or each"
    )
    group.add_argument(
        "--mask-page", type=options.whole_number(1), metavar="N", help="this page of MASK, or else of IMAGE"
    )
    group.add_argument(
        "--mask-layer", type=options.checked(part), metavar="NAME|N", help="this PSD or TIFF layer of MASK or IMAGE"
    )
    group.add_argument(
        "--mask-channel",
        type=options.checked(part),
        metavar="NAME|N",
        help="this channel of MASK or IMAGE, such as a saved selection",
    )
    group.add_argument(
        "--mask-color",
        type=options.checked(colour),
        metavar="COLOR",
        help="painted on in this colour: red, ff00ff, 0,255,0",
    )
    group.add_argument(
        "--mask-tolerance",
        type=options.checked(percentage),
        metavar="PERCENT",
        help="how far the paint may be from COLOR (default: exact, except in a lossy file)",
    )
    group.add_argument("--mask-alpha", action="store_true", help="where the image is transparent; it becomes opaque")
    group.add_argument("--detect", action="store_true", help="find the damage, as `scanmend detect` does")
    group.add_argument("--invert-mask", action="store_true", help="the damage is what is not white")
    group.add_argument("--soft-mask", action="store_true", help="grey in the mask blends the fill with the image")
    group.add_argument(
        "--exclude", type=options.location, metavar="MASK", help="a second mask, of pixels that are never copied from"
    )
    declare_stains(group)
    declare_references(parser)
    declare_detection(parser)


def declare_stains(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--stains", type=options.location, metavar="MASK", help="a loose mask of stains, which are lifted first"
    )


def declare_references(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what belongs in the holes")
    for role, meaning in (
        ("guide", "a rough picture of the whole scan, at any resolution, whose structure the fill follows"),
        ("donor", "a second picture to copy from, such as another print or the next frame"),
    ):
        group.add_argument(f"--{role}", type=options.location, metavar="IMAGE", help=meaning)
        group.add_argument(
            f"--{role}-page", type=options.whole_number(1), metavar="N", help=f"of a {role} with several, from 1"
        )


def declare_detection(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("detection")
    group.add_argument(
        "--infrared",
        metavar="|".join([*INFRARED_PLACES, "FILE"]),
        help="where the scanner's infrared is (default: auto, in IMAGE or in a file such as IMAGE_IR.tif)",
    )
    group.add_argument("--sensitivity", type=float, metavar="0..1", help="higher finds more (default: 0.5)")
    group.add_argument("--size", type=options.whole_number(1), metavar="N", help="of the widest mark, in pixels")
    group.add_argument("--polarity", choices=POLARITIES, help="of the damage found in the picture (default: both)")
    group.add_argument(
        "--detector", metavar="FILE.py:NAME", help="a detector of your own, in place of the built-in ones"
    )
    group.add_argument(
        "--model", type=options.location, metavar="FILE.onnx", help="your own weights for the small network"
    )


def request_of(args: argparse.Namespace) -> Request:
    """Build a request from the parsed flags. A flag that the command lacks keeps its default."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    detection = {field.name: given[field.name] for field in dataclasses.fields(Detection) if field.name in given}
    if not args.detect and (flags := [*detection, *sorted({"model", "detector"} & given.keys())]):
        raise InputError(f"--{flags[0]} goes with --detect")
    file = Location.of(detection.pop("infrared")) if detection.get("infrared", "auto") not in INFRARED_PLACES else None
    if args.detect and given.get("infrared", "auto") == "auto":
        file = infrared_beside(args.image)
    fields = {field.name: given[field.name] for field in dataclasses.fields(Request) if field.name in given}
    fields |= {"master": args.image, "given_mask": given.get("mask"), "infrared": file}
    if "detector" in given:
        fields["detector"], detection["variable"] = own_detector(given["detector"])
    fields["detect"] = Detection(**detection) if args.detect else None
    return Request(**fields)


def own_detector(text: str) -> tuple[Location, str]:
    try:
        file, variable = file_and_variable(text)
    except InputError as error:
        raise InputError(f"--detector {error}") from None
    return Location.of(file), variable
