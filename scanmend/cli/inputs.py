"""The arguments that say what to restore, for the commands that take one scan."""

import argparse
from typing import TYPE_CHECKING, Any, NamedTuple

from scanmend.cli import options

if TYPE_CHECKING:
    import xarray as xr


class Opened(NamedTuple):
    scan: "xr.DataArray"
    mask: "xr.DataArray"
    keywords: dict[str, Any]  # for Pipeline.apply


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="an image file or a Zarr store; it is never written to")
    parser.add_argument("--mask", required=True, help="a picture of the same size in which the damage is not black")
    parser.add_argument("--exclude", metavar="MASK", help="a second mask, of pixels that are never copied from")
    parser.add_argument("--seed", type=options.whole_number(0), default=0, metavar="N", help="gives another fill")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def paths(args: argparse.Namespace) -> list[str]:
    """What no output may touch."""
    return [path for path in (args.image, args.mask, args.exclude) if path]


def open_all(args: argparse.Namespace) -> Opened:
    from scanmend.io.mask import open_mask
    from scanmend.io.scan import open_scan

    scan, mask = open_scan(args.image), open_mask(args.mask)
    return Opened(scan, mask, {"seed": args.seed, "exclude": open_mask(args.exclude) if args.exclude else None})
