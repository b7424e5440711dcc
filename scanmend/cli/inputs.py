"""The arguments that say what to restore, for the commands that take one scan."""

import argparse
import re
from typing import TYPE_CHECKING, Any, NamedTuple

from scanmend.cli import options
from scanmend.cli.display import say
from scanmend.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


class Opened(NamedTuple):
    scan: "xr.DataArray"
    mask: "xr.DataArray"
    keywords: dict[str, Any]  # for Pipeline.apply


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="an image file or a Zarr store; it is never written to")
    parser.add_argument("--page", type=options.whole_number(1), metavar="N", help="of an image with several, from 1")
    parser.add_argument("--seed", type=options.whole_number(0), default=0, metavar="N", help="gives another fill")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group = parser.add_argument_group("where the damage is")
    group.add_argument("--mask", help="a picture of the same size in which the damage is not black")
    group.add_argument(
        "--mask-color", type=_colour, metavar="COLOR", help="painted on in this colour: red, ff00ff, 0,255,0"
    )
    group.add_argument("--mask-alpha", action="store_true", help="where the image is transparent; it becomes opaque")
    group.add_argument("--invert-mask", action="store_true", help="the damage is what is not white")
    group.add_argument("--soft-mask", action="store_true", help="grey in the mask blends the fill with the image")
    group.add_argument(
        "--grow", type=options.whole_number(0), default=0, metavar="N", help="widen the mask by N pixels"
    )
    group.add_argument("--exclude", metavar="MASK", help="a second mask, of pixels that are never copied from")


def paths(args: argparse.Namespace) -> list[str]:
    """What no output may touch."""
    return [path for path in (args.image, args.mask, args.exclude) if path]


def open_all(args: argparse.Namespace) -> Opened:
    from scanmend.io import mask as masks
    from scanmend.io.formats import read_picture
    from scanmend.io.scan import as_scan

    if args.mask_alpha and (args.mask or args.mask_color or args.invert_mask):
        raise InputError("--mask-alpha takes the mask from the image, and goes with no other mask flag but --grow")
    picture = read_picture(args.image, args.page)
    if args.mask:
        mask = masks.open_mask(
            args.mask, invert=args.invert_mask, soft=args.soft_mask, grow=args.grow, color=args.mask_color
        )
    else:
        if args.mask_color:
            damage = masks.painted(args.image, picture, args.mask_color, invert=args.invert_mask)
        elif args.mask_alpha:
            damage, picture = masks.transparent(args.image, picture)
        elif picture.raster.dtype.kind == "f":
            damage = masks.not_numbers(picture)
        else:
            raise InputError("say where the damage is, with --mask, --mask-color or --mask-alpha")
        mask = masks.labelled(args.image, damage, args.grow)
    exclude = masks.open_mask(args.exclude) if args.exclude else None
    keywords = {"seed": args.seed, "exclude": exclude, "soft_mask": args.soft_mask, "nan_is_damage": True}
    return Opened(as_scan(args.image, picture), mask, keywords)


def doubt_large_mask(layers: "xr.Dataset") -> None:
    share = layers.damaged_pixels / (layers.sizes["y"] * layers.sizes["x"])
    if share > 0.5:
        say(f"warning: {share:.0%} of the picture is masked; if the mask is the wrong way round, try --invert-mask")


def _colour(text: str) -> tuple[int, ...]:
    from PIL import ImageColor

    spelled = f"#{text}" if re.fullmatch(r"[0-9a-fA-F]{6}", text) else f"rgb({text})" if text[:1].isdigit() else text
    try:
        return ImageColor.getrgb(spelled)[:3]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a colour such as red, ff00ff or 0,255,0, not {text!r}") from None
