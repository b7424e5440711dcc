"""Find dust, hairs, scratches, cracks and flakes, and save them as a mask."""

import argparse
from pathlib import Path

from scanmend.cli import inputs, options
from scanmend.cli.display import detected_by, pixel_share, printable
from scanmend.errors import InputError


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare_image(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MASK", help="white on black, to edit and hand back")
    parser.add_argument("--preview", type=Path, metavar="PICTURE.png", help="save the image and the mask side by side")
    inputs.declare_detection(parser)
    options.declare_engine(parser)
    parser.set_defaults(detect=True)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from scanmend.graphs.survey import survey
    from scanmend.io.mask import open_mask
    from scanmend.io.outputs import FORMATS, JPEG
    from scanmend.io.places import suffix_of
    from scanmend.io.preview import save_comparison
    from scanmend.io.save import save_scan
    from scanmend.restoration.opening import open_order

    order = inputs.order_of(args)
    options.check_outputs(args.output, args.preview, order.inputs().values(), overwrite=args.overwrite)
    if FORMATS.get(suffix_of(args.output)) is JPEG:
        raise InputError(f"cannot write {args.output}: JPEG would blur the mask; use .png, .tif or .zarr")
    with options.running(args):
        opened = open_order(order)
        save_scan(opened.mask.astype(np.uint8) * np.uint8(255), args.output, overwrite=args.overwrite)
        mask = open_mask(args.output)
        marked = survey(mask.data).damaged
        if args.preview:
            save_comparison(args.preview, opened.scan, mask, {})
    print(f"{printable(args.output)}: marked {pixel_share(marked, mask.size)}{detected_by(opened.detector)}")
    return 0
