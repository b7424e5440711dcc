"""Fill the damage in one scan, or in every frame of a stack."""

import argparse
import time

from scanmend.cli import inputs, options
from scanmend.cli.display import detected_by, pixel_share, plural, printable, say
from scanmend.errors import InputError


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument(
        "-o", "--output", required=True, type=options.location, metavar="OUT", help="its suffix chooses the format"
    )
    parser.add_argument("--pipeline", default="default", metavar="NAME|FILE.py:NAME", help="see `scanmend pipelines`")
    parser.add_argument(
        "--preview", type=options.location, metavar="PICTURE.png", help="save before, mask and after side by side"
    )
    parser.add_argument("--record", action="store_true", help="save the exact mask and a JSON record beside OUT")
    parser.add_argument(
        "--no-xmp-history", dest="xmp_history", action="store_false", help="do not note the retouch in OUT's XMP"
    )
    parser.add_argument("--pyramid", action="store_true", help="add reduced levels to Zarr or TIFF, for viewers")
    options.declare_compression(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="print the damage, the work and the memory; write nothing"
    )
    parser.add_argument(
        "--memory-limit", type=options.byte_count, metavar="SIZE", help="such as 2GiB; fewer windows run at once"
    )
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    start = time.perf_counter()
    from scanmend.graphs.declare.named import get_pipeline
    from scanmend.restoration.memory import mebibytes
    from scanmend.restoration.restore import Output, plan_restoration, restore_file

    if args.memory_limit and args.scheduler:
        raise InputError("--memory-limit is for this machine; on a cluster, give it to `dask worker`")
    request = inputs.request_of(args)
    output = Output(location=args.output, overwrite=args.overwrite, record=args.record, preview=args.preview)
    pipeline = get_pipeline(args.pipeline)
    work = plan_restoration if args.dry_run else restore_file
    with options.running(args, () if args.memory_limit else pipeline.stages):
        summary, workers, _, tasks, memory = work(request, pipeline, output, memory_limit=args.memory_limit, notify=say)
    totals = summary.totals
    damage = pixel_share(totals.damaged_pixels, summary.pixels)
    damage += f" of {summary.frames:,} frames" if summary.frames > 1 else ""
    stains = pixel_share(summary.stained_pixels, summary.pixels) if summary.stained_pixels else ""
    if args.dry_run:
        print(f"stains: {stains}\n" if stains else "", end="")
        print(f"damage: {damage}\nwindows: {totals.windows:,}\ntasks: {tasks:,}")
        print(f"projected memory: {mebibytes(memory)} with {plural(workers, 'worker')}")
    else:
        how = f"{plural(totals.windows, 'window')}{detected_by(summary.detector)}, {time.perf_counter() - start:.1f} s"
        done = [f"lifted stains from {stains}"] if stains else []
        if totals.damaged_pixels or not stains:
            done.append(f"{'corrected' if summary.reads_damage else 'filled'} {damage}")
        print(printable(f"{args.output}: {' and '.join(done)} in {how}"))
    return 0
