"""See, paint and correct the damage in a browser, on one scan or on those of an archive."""

import argparse
import contextlib
import dataclasses
import signal
import threading
from typing import TYPE_CHECKING

from scanmend.cli import inputs, options
from scanmend.cli.display import announcing_compiles, say
from scanmend.errors import InputError
from scanmend.restoration.request import REFERENCE_PAGES, Request

if TYPE_CHECKING:
    from scanmend.editor.workspace import Workspace

FOR_ONE_SCAN = ("detect", "invert_mask", "grow", "page", "seed", "pyramid", "compression", "overwrite")
GIVEN_MASKS = ("mask", "stains")
FOR_THE_FILL = ("guide", "donor", *REFERENCE_PAGES)
FOR_DETECTION = ("infrared", "sensitivity", "size", "polarity", "model")


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image",
        type=options.location,
        metavar="SCAN|DESTINATION",
        help="a scan, which is never written to, or the destination of an archive to review",
    )
    parser.add_argument(
        "-o", "--output", type=options.location, metavar="OUT", help="what Save writes; the strokes go to OUT.edits"
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--mask", type=options.location, help="start from this mask, which is only read")
    start.add_argument("--detect", action="store_true", help="start by finding the damage")
    inputs.declare_stains(parser)
    parser.add_argument("--invert-mask", action="store_true", help="the damage is what is not white")
    parser.add_argument(
        "--grow", type=options.whole_number(0), metavar="N", help="widen the given or detected mask by N pixels"
    )
    parser.add_argument("--page", type=options.whole_number(1), metavar="N", help="of an image with several, from 1")
    parser.add_argument("--pipeline", metavar="NAME|FILE.py:NAME", help="to start with; see `scanmend pipelines`")
    parser.add_argument("--seed", type=options.whole_number(0), metavar="N", help="to start with")
    parser.add_argument("--pyramid", action="store_true", help="add reduced levels to Zarr or TIFF, for viewers")
    options.declare_compression(parser)
    parser.add_argument("--overwrite", action="store_true", help="let Save replace an output that it did not write")
    parser.add_argument(
        "--workers", type=options.whole_number(1), metavar="N", help="threads for saving and for detection"
    )
    parser.add_argument("--port", type=options.whole_number(0), metavar="N", help="to listen on; 0 takes a free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    inputs.declare_references(parser)
    inputs.declare_detection(parser)


def run(args: argparse.Namespace) -> int:
    import webbrowser

    from scanmend.editor.session import Session
    from scanmend.editor.web.server import listening, serving

    place = (args.output or args.image).path
    with (
        announcing_compiles(),
        listening(args.port, place) as listener,
        Session(_workspace(args), detect=args.detect, workers=args.workers) as session,
        serving(session, listener, place) as served,
        contextlib.suppress(KeyboardInterrupt),
    ):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(served.url, flush=True)
        say("the editor is running; Ctrl+C ends it, and every stroke is kept")
        if not args.no_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=(served.ticket_url,), daemon=True).start()
        while served.thread.is_alive():
            served.thread.join(1)
        raise OSError("the editor's server has stopped")
    return 0


def _workspace(args: argparse.Namespace) -> "Workspace":
    from scanmend.editor.archive import ArchiveReview
    from scanmend.editor.single import SingleScan

    if args.output is None:
        if flags := [
            name for name in (*GIVEN_MASKS, *FOR_ONE_SCAN, *FOR_THE_FILL, *FOR_DETECTION) if getattr(args, name)
        ]:
            raise InputError(f"--{flags[0].replace('_', '-')} is for editing one scan, which needs -o OUT")
        return ArchiveReview(args.image, args.pipeline, inputs.own_detector(args.detector) if args.detector else None)
    if args.invert_mask and not args.mask:
        raise InputError("--invert-mask goes with --mask")
    detecting = argparse.Namespace(
        **vars(args) | {"detect": True, "invert_mask": False} | dict.fromkeys(GIVEN_MASKS + FOR_THE_FILL)
    )
    detection = dataclasses.replace(inputs.request_of(detecting), seed=0, pyramid=False, compression=None)
    request = Request(
        master=args.image,
        given_mask=args.mask,
        stains=args.stains,
        invert_mask=args.invert_mask,
        grow=args.grow or 0,
        page=args.page,
        seed=args.seed or 0,
        pyramid=args.pyramid,
        compression=args.compression,
        **{name: getattr(args, name) for name in FOR_THE_FILL},
    )
    return SingleScan(
        request, detection, args.output, args.pipeline, overwrite=args.overwrite, earlier_seed=args.seed is None
    )
