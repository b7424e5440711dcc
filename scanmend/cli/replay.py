"""Repeat the restoration that a record describes."""

import argparse

from scanmend.cli import options
from scanmend.cli.display import printable


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "record", type=options.location, metavar="RECORD", help="a .record.json file, with its mask beside it"
    )
    parser.add_argument(
        "-o", "--output", required=True, type=options.location, metavar="OUT", help="its suffix chooses the format"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    parser.add_argument(
        "--master", type=options.location, metavar="IMAGE", help="if it is no longer where the record says"
    )
    parser.add_argument(
        "--exclude",
        type=options.location,
        metavar="MASK",
        help="likewise, the mask of pixels that were not copied from",
    )
    for role in ("guide", "donor"):
        parser.add_argument(f"--{role}", type=options.location, metavar="IMAGE", help=f"likewise, the {role}")
    parser.add_argument("--pipeline", metavar="FILE.py:NAME", help="if the pipeline has stages of your own")
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    from scanmend.restoration.replay import replay
    from scanmend.restoration.restore import Output

    output = Output(location=args.output, overwrite=args.overwrite)
    moved = {role: getattr(args, role) for role in ("master", "exclude", "guide", "donor")}
    with options.running(args):
        same = replay(args.record, output, moved, args.pipeline)
    verdicts = {
        True: "has the recorded SHA-256",
        False: "differs from the recorded output",
        None: "in another format than recorded, so not compared",
    }
    print(printable(f"{args.output}: {verdicts[same]}"))
    return int(same is False)
