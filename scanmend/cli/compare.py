"""Run several pipelines on one scan, and show them side by side."""

import argparse
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from scanmend.cli import inputs, options
from scanmend.cli.display import printable
from scanmend.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

SHEET = "comparison.png"


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument("--pipeline", action="append", required=True, metavar="NAME|FILE.py:NAME", help="once for each")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FOLDER")
    parser.add_argument("--truth", metavar="IMAGE", help="the undamaged image, to print PSNR and SSIM")
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    from scanmend.graphs.named import get_pipeline
    from scanmend.io import preview
    from scanmend.io.outputs import lossless_suffix
    from scanmend.io.save import save_together
    from scanmend.io.scan import open_scan
    from scanmend.io.staging import check_output
    from scanmend.restoration.opening import open_order, settle_mask

    pipelines = {name: get_pipeline(name) for name in args.pipeline}
    order = inputs.order_of(args)
    with options.running(args), tempfile.TemporaryDirectory(prefix="scanmend-") as scratch:
        opened = open_order(order)
        scan, mask, keywords, *_ = settle_mask(opened, Path(scratch, "found"))[0] if order.detect else opened
        truth = open_scan(args.truth) if args.truth else None
        if truth is not None and (truth.shape, truth.dtype) != (scan.shape, scan.dtype):
            raise InputError(
                f"the truth {args.truth} is {truth.shape} {truth.dtype}, but the image is {scan.shape} {scan.dtype}"
            )
        paths = {name: args.output / f"{_stem(name)}{lossless_suffix(args.image)}" for name in pipelines}
        outputs = [*paths.values(), args.output / SHEET]
        for path in outputs:
            if outputs.count(path) > 1:
                raise InputError(f"two results would both be saved as {path}; rename a pipeline")
            check_output(path, [*order.inputs().values(), *filter(None, [args.truth])], overwrite=args.overwrite)
        restored = {
            paths[name]: pipeline.apply(scan, mask, **keywords).restored for name, pipeline in pipelines.items()
        }
        save_together(restored, overwrite=args.overwrite)

        results = {name: open_scan(path) for name, path in paths.items()}
        shown = results | ({} if truth is None else {"truth": truth})
        white = preview.save_comparison(args.output / SHEET, scan, mask, shown)
        for name, result in results.items():
            print(printable(f"{paths[name]}{'' if truth is None else _scores(result, truth, mask, white)}"))
    return 0


def _stem(name: str) -> str:
    file, _, variable = name.rpartition(":")
    return re.sub(r"[^\w-]", "_", f"{Path(file).stem}-{variable}" if file else variable)


def _scores(result: "xr.DataArray", truth: "xr.DataArray", mask: "xr.DataArray", white: float) -> str:
    from dask.base import compute

    from scanmend.graphs import scores

    errors, similarity = compute(
        scores.squared_errors(result.data, truth.data, mask.data), scores.ssim(result.data, truth.data, white)
    )
    whole, damage = (scores.psnr(error, white) for error in errors)
    return f": PSNR {whole:.2f} dB ({damage:.2f} dB in the damage), SSIM {similarity:.4f}"
