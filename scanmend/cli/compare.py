"""Run several pipelines on one scan, and show them side by side."""

import argparse

from scanmend.cli import inputs, options
from scanmend.cli.display import printable


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument("--pipeline", action="append", required=True, metavar="NAME|FILE.py:NAME", help="once for each")
    parser.add_argument("-o", "--output", required=True, type=options.location, metavar="FOLDER")
    parser.add_argument(
        "--truth", type=options.location, metavar="IMAGE", help="the undamaged image, to print PSNR and SSIM"
    )
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    from scanmend.graphs.declare.named import get_pipeline
    from scanmend.restoration.comparison import compare

    request = inputs.request_of(args)
    pipelines = {name: get_pipeline(name) for name in args.pipeline}
    with options.running(args):
        results = compare(request, pipelines, args.output, args.truth, overwrite=args.overwrite)
    for path, scores in results.items():
        figures = ": PSNR {:.2f} dB ({:.2f} dB in the damage), SSIM {:.4f}".format(*scores) if scores else ""
        print(printable(f"{path}{figures}"))
    return 0
