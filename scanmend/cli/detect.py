"""Find dust, hairs, scratches, cracks and flakes, and save them as a mask."""

import argparse

from scanmend.cli import inputs, options
from scanmend.cli.display import detected_by, pixel_share, printable


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare_image(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=options.location,
        metavar="MASK",
        help="white on black, to edit and hand back",
    )
    parser.add_argument(
        "--preview", type=options.location, metavar="PICTURE.png", help="save the image and the mask side by side"
    )
    inputs.declare_detection(parser)
    options.declare_engine(parser)
    parser.set_defaults(detect=True)


def run(args: argparse.Namespace) -> int:
    from scanmend.restoration.detection import detect_file

    request = inputs.request_of(args)
    with options.running(args):
        marked, total, detector = detect_file(request, args.output, args.preview, overwrite=args.overwrite)
    print(printable(f"{args.output}: marked {pixel_share(marked, total)}{detected_by(detector)}"))
    return 0
