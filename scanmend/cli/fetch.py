"""Download the detector's encoder ahead of time, for machines, containers and workers without a network."""

import argparse
from pathlib import Path

from scanmend.cli.display import printable


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, help="where to keep it (default: $SCANMEND_MODELS, or else the user's cache)"
    )


def run(args: argparse.Namespace) -> int:
    from scanmend.stages.detect import download

    path = download.fetch(args.folder or download.folder())
    print(printable(f"{path}: {download.REPOSITORY}, with its publisher's SHA-256"))
    if not download.folder().exists() or not download.folder().samefile(path.parent):
        print(printable(f"to use it, set {download.FOLDER_VARIABLE} to {path.parent.resolve()}"))
    return 0
