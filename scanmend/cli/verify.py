"""Check the masters, masks and outputs of an archive against the checksums in their records."""

import argparse

from tqdm import tqdm

from scanmend.cli import options
from scanmend.cli.display import plural, printable, progress_bar


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("destination", type=options.local_path, metavar="DESTINATION", help="of an archive run")


def run(args: argparse.Namespace) -> int:
    from scanmend.archive.verify import verify

    faults = 0

    def show(fault: str) -> None:
        nonlocal faults
        faults += 1
        tqdm.write(printable(fault))

    with progress_bar("file") as progress:
        count = verify(args.destination, show, progress)
    print(f"{plural(count, 'file')} checked: {plural(faults, 'fault') if faults else 'all are as recorded'}")
    return int(faults > 0)
