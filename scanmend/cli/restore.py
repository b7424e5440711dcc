"""Fill the damage that a mask marks."""

import argparse
import time
from pathlib import Path

from scanmend.cli import inputs, options
from scanmend.cli.display import plural, printable
from scanmend.errors import InputError


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="its suffix chooses the format")
    parser.add_argument("--pipeline", default="default", metavar="NAME|FILE.py:NAME", help="see `scanmend pipelines`")
    parser.add_argument("--preview", type=Path, metavar="PICTURE.png", help="save before, mask and after side by side")
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    start = time.perf_counter()
    from scanmend.graphs.named import get_pipeline
    from scanmend.io.preview import check_preview, save_comparison
    from scanmend.io.save import check_format, save_scan
    from scanmend.io.scan import open_scan
    from scanmend.io.staging import check_output

    pipeline, output = get_pipeline(args.pipeline), Path(args.output)
    check_output(output, inputs.paths(args), overwrite=args.overwrite)
    if args.preview:
        check_preview(args.preview)
        check_output(args.preview, inputs.paths(args), overwrite=args.overwrite)
        if args.preview.resolve().is_relative_to(output.resolve()):
            raise InputError(f"the preview {args.preview} would overwrite the output {output}")
    with options.running(args):
        scan, mask, keywords = inputs.open_all(args)
        check_format(output, scan.dtype, scan.shape[2])
        layers = pipeline.apply(scan, mask, **keywords)
        save_scan(layers.restored, output, overwrite=args.overwrite)
        if args.preview:
            save_comparison(args.preview, scan, mask, {"after": open_scan(output)})
    share = layers.damaged_pixels / mask.size
    print(
        f"{printable(args.output)}: filled {plural(layers.damaged_pixels, 'pixel')} ({share:.2%}) "
        f"in {plural(layers.windows, 'window')}, {time.perf_counter() - start:.1f} s"
    )
    return 0
