"""Fill the damage that a mask marks."""

import argparse
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING

from scanmend.cli import inputs, options
from scanmend.cli.display import in_units, plural, printable, say
from scanmend.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from scanmend.graphs.pipeline import Pipeline

# Arguments that cannot change a pixel, so a run may be resumed with others.
NEUTRAL = {"run", "output", "overwrite", "preview", "workers", "scheduler", "memory_limit", "dry_run"}


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="its suffix chooses the format")
    parser.add_argument("--pipeline", default="default", metavar="NAME|FILE.py:NAME", help="see `scanmend pipelines`")
    parser.add_argument("--preview", type=Path, metavar="PICTURE.png", help="save before, mask and after side by side")
    parser.add_argument("--pyramid", action="store_true", help="add reduced levels to Zarr or TIFF, for viewers")
    parser.add_argument(
        "--dry-run", action="store_true", help="print the damage, the work and the memory; write nothing"
    )
    parser.add_argument(
        "--memory-limit", type=options.byte_count, metavar="SIZE", help="such as 2GiB; fewer windows run at once"
    )
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    start = time.perf_counter()
    import dask

    from scanmend.graphs.named import get_pipeline
    from scanmend.io.outputs import check_format
    from scanmend.io.preview import save_comparison
    from scanmend.io.save import save_scan
    from scanmend.io.scan import open_scan

    pipeline = get_pipeline(args.pipeline)
    _check_arguments(args)
    with options.running(args):
        scan, mask, keywords = inputs.open_all(args)
        check_format(args.output, scan.dtype, scan.shape, scan.attrs, pyramid=args.pyramid)
        key = _resume_key(args, pipeline)
        layers = pipeline.apply(scan, mask, **keywords)
        inputs.doubt_large_mask(layers)
        workers = _workers(args, layers)
        damage = f"{plural(layers.damaged_pixels, 'pixel')} ({layers.damaged_pixels / mask.size:.2%})"
        if args.dry_run:
            memory = in_units(layers.base_bytes + workers * layers.worker_bytes)
            print(f"damage: {damage}\nwindows: {layers.windows:,}\ntasks: {len(layers.restored.data.dask):,}")
            print(f"projected memory: {memory} with {plural(workers, 'worker')}")
            return 0
        with dask.config.set(num_workers=workers):
            save_scan(layers.restored, args.output, overwrite=args.overwrite, pyramid=args.pyramid, resume=key)
            if args.preview:
                save_comparison(args.preview, scan, mask, {"after": open_scan(args.output)})
    seconds = time.perf_counter() - start
    print(f"{printable(args.output)}: filled {damage} in {plural(layers.windows, 'window')}, {seconds:.1f} s")
    return 0


def _check_arguments(args: argparse.Namespace) -> None:
    from scanmend.io.preview import check_preview
    from scanmend.io.staging import check_output

    check_output(args.output, inputs.paths(args), overwrite=args.overwrite or args.dry_run)
    if args.preview:
        check_preview(args.preview)
        check_output(args.preview, inputs.paths(args), overwrite=args.overwrite or args.dry_run)
        if args.preview.resolve().is_relative_to(Path(args.output).resolve()):
            raise InputError(f"the preview {args.preview} would overwrite the output {args.output}")
    if args.memory_limit and args.scheduler:
        raise InputError("--memory-limit is for this machine; on a cluster, give it to `dask worker`")


def _resume_key(args: argparse.Namespace, pipeline: "Pipeline") -> str:
    from scanmend.graphs.identity import identity
    from scanmend.io.places import fingerprint

    chosen = {name: str(value) for name, value in sorted(vars(args).items()) if name not in NEUTRAL}
    return json.dumps([identity(pipeline), [fingerprint(path) for path in inputs.paths(args)], chosen])


def _workers(args: argparse.Namespace, layers: "xr.Dataset") -> int:
    """As many as were asked for, or as fit the memory limit."""
    from dask.system import CPU_COUNT

    wanted = int(args.workers or CPU_COUNT)
    fitting = (args.memory_limit - layers.base_bytes) // layers.worker_bytes if args.memory_limit else wanted
    if fitting < 1:
        needed = in_units(layers.base_bytes + layers.worker_bytes)
        raise InputError(f"{args.image} needs {needed} of memory, more than the limit of {in_units(args.memory_limit)}")
    if fitting < wanted:
        say(f"using {plural(fitting, 'worker')} to stay within {in_units(args.memory_limit)}")
    return min(wanted, int(fitting))
