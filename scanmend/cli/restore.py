"""Fill the damage in one scan."""

import argparse
import contextlib
import json
import shutil
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

from scanmend.cli import inputs, options
from scanmend.cli.display import detected_by, in_units, pixel_share, plural, printable, say
from scanmend.errors import InputError, noting
from scanmend.restoration.order import Order

if TYPE_CHECKING:
    import xarray as xr

    from scanmend.graphs.pipeline import Pipeline


def declare(parser: argparse.ArgumentParser) -> None:
    inputs.declare(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="its suffix chooses the format")
    parser.add_argument("--pipeline", default="default", metavar="NAME|FILE.py:NAME", help="see `scanmend pipelines`")
    parser.add_argument("--preview", type=Path, metavar="PICTURE.png", help="save before, mask and after side by side")
    parser.add_argument("--record", action="store_true", help="save the exact mask and a JSON record beside OUT")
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

    from scanmend.graphs.description import describe
    from scanmend.graphs.named import get_pipeline
    from scanmend.io.outputs import check_format
    from scanmend.io.places import is_url
    from scanmend.io.preview import save_comparison
    from scanmend.io.save import save_scan
    from scanmend.io.scan import open_scan
    from scanmend.restoration import opening, record
    from scanmend.restoration.fixity import input_facts

    pipeline, order, started = get_pipeline(args.pipeline), inputs.order_of(args), record.now()
    _check_arguments(args, order)
    recording, output = args.record and not args.dry_run, Path(args.output)
    facts = {role: input_facts(path) for role, path in order.inputs().items() if recording}
    with options.running(args), noting(aloud=True) as notes, contextlib.ExitStack() as stack:
        opened = opening.open_order(order)
        check_format(args.output, opened.scan.dtype, opened.scan.shape, opened.scan.attrs, pyramid=args.pyramid)
        key = _resume_key(order, pipeline)
        if order.detect or recording:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="scanmend-"))
            opened, settled = opening.settle_mask(opened, Path(scratch, output.name))
        layers = pipeline.apply(opened.scan, opened.mask, **opened.keywords)
        opening.doubt_large_mask(layers)
        workers, damage = _workers(args, layers), pixel_share(layers.damaged_pixels, opened.mask.size)
        if args.dry_run:
            memory = in_units(layers.base_bytes + workers * layers.worker_bytes)
            print(f"damage: {damage}\nwindows: {layers.windows:,}\ntasks: {len(layers.restored.data.dask):,}")
            print(f"projected memory: {memory} with {plural(workers, 'worker')}")
            return 0
        with dask.config.set(num_workers=workers):
            save_scan(layers.restored, args.output, overwrite=args.overwrite, pyramid=args.pyramid, resume=key)
            if recording:
                files = {"output": output, "mask": _copy_beside(settled, output)}
                made = record.make_record(
                    order,
                    opened,
                    layers,
                    pipeline=describe(pipeline),
                    inputs=facts,
                    outputs=files,
                    started=started,
                    warnings=notes,
                )
                record.write_record(made, record.record_path(output))
            elif not is_url(args.output) and record.record_path(output).exists():
                say(f"warning: {record.record_path(output)} is of the output that was replaced; --record renews it")
            if args.preview:
                save_comparison(args.preview, opened.scan, opened.mask, {"after": open_scan(args.output)})
    work = f"{plural(layers.windows, 'window')}{detected_by(opened.detector)}, {time.perf_counter() - start:.1f} s"
    print(f"{printable(args.output)}: filled {damage} in {work}")
    return 0


def _check_arguments(args: argparse.Namespace, order: Order) -> None:
    from scanmend.io.places import is_url
    from scanmend.io.staging import check_output
    from scanmend.restoration.record import SUFFIX

    overwrite, paths = args.overwrite or args.dry_run, order.inputs().values()
    options.check_outputs(args.output, args.preview, paths, overwrite=overwrite)
    if args.record and is_url(args.output):
        raise InputError("--record needs an output on a file system, not a URL")
    for ending in (SUFFIX, ".mask.png", ".mask.tif") if args.record else ():
        path = Path(f"{Path(args.output)}{ending}")
        check_output(path, paths, overwrite=overwrite)
        if args.preview and args.preview.resolve() == path.resolve():
            raise InputError(f"the preview {args.preview} would overwrite the recorded mask")
    if args.memory_limit and args.scheduler:
        raise InputError("--memory-limit is for this machine; on a cluster, give it to `dask worker`")


def _copy_beside(file: Path, output: Path) -> Path:
    from scanmend.io.staging import staged

    with staged(output.with_name(file.name)) as draft:
        shutil.copyfile(file, draft)
    return output.with_name(file.name)


def _resume_key(order: Order, pipeline: "Pipeline") -> str:
    from scanmend.graphs.identity import identity
    from scanmend.io.places import fingerprint

    files = {role: fingerprint(path) for role, path in order.inputs().items()}
    return json.dumps([identity(pipeline), files, order.settings()])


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
