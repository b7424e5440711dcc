"""Repeat the restoration that a record describes."""

import argparse
from pathlib import Path

from scanmend.cli import options
from scanmend.cli.display import printable, say


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", type=Path, metavar="RECORD", help="a .record.json file, with its mask beside it")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="its suffix chooses the format")
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    parser.add_argument("--master", metavar="IMAGE", help="if it is no longer where the record says")
    parser.add_argument("--exclude", metavar="MASK", help="likewise, the mask of pixels that were not copied from")
    parser.add_argument("--pipeline", metavar="FILE.py:NAME", help="if the pipeline has stages of your own")
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    from scanmend.io.places import suffix_of
    from scanmend.io.save import save_scan
    from scanmend.io.staging import check_output
    from scanmend.restoration import replay
    from scanmend.restoration.fixity import sha256
    from scanmend.restoration.record import agents, read_record

    record = read_record(args.record)
    pipeline, recorded = replay.recorded_pipeline(record, args.pipeline), record["outputs"]["output"]
    files = replay.recorded_files(record, args.record.parent, {"master": args.master, "exclude": args.exclude})
    check_output(args.output, [args.record, *files.values()], overwrite=args.overwrite)
    if others := [name for name, value in record["agents"].items() if agents().get(name) != value]:
        say(f"warning: the record was made with another {', '.join(others)}, so the fill may differ")
    comparable = suffix_of(args.output) == suffix_of(recorded["path"])
    with options.running(args):
        opened = replay.open_recorded(record, files)
        restored = pipeline.apply(opened.scan, opened.mask, **opened.keywords).restored
        save_scan(restored, args.output, overwrite=args.overwrite, pyramid=comparable and record["settings"]["pyramid"])
    same = sha256(args.output) == recorded["sha256"]
    verdict = "has the recorded SHA-256" if same else "differs from the recorded output"
    print(f"{printable(args.output)}: {verdict if comparable else 'in another format than recorded, so not compared'}")
    return int(comparable and not same)
