"""Run an archive with detection over prints and clean pictures, and count which of them are flagged for a look.

The folder of cases is that of detection.py. Each clean picture is also restored in sepia. A result is the worse, the
larger the share of its pixels that is wrong: red labels that are not marked, green ones that are, and any mark in a
clean picture.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from detection import in_sepia, load
from PIL import Image

WORST = 10


def lay_out(cases, source):
    """Save the scans in the source folder, and give each one's labels, which are None for a clean picture."""
    labels = {}

    def add(name, picture, marks=None):
        Image.fromarray(picture).save(source / name, compress_level=1)
        os.utime(source / name, (0, 0))
        labels[name] = marks

    source.mkdir()
    for file in sorted(cases.glob("prints/*.labels.png")):
        add(file.name.replace(".labels", ""), load(str(file).replace(".labels", "")), load(file) > 0)
    for file in sorted(cases.glob("clean/*")):
        add(f"{file.stem}.png", load(file))
        add(f"{file.stem}-sepia.png", in_sepia(load(file)))
    return labels


def wrong_share(mask, labels):
    return (mask if labels is None else (labels[..., 0] & ~mask) | (labels[..., 1] & mask)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the archive and its report")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        labels = lay_out(args.cases, folder / "in")
        (folder / "job.toml").write_text('detect = true\npipeline = "fast"')
        command = [sys.executable, "-m", "scanmend", "archive", "in", "out", "--config", "job.toml"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        wrong = {name: wrong_share(load(folder / f"out/{name}.mask.png")[..., 0] > 0, labels[name]) for name in labels}
        records = {name: json.loads((folder / f"out/{name}.record.json").read_bytes()) for name in labels}
    reasons = {name: record["event"]["attention"] for name, record in records.items()}
    worst = sorted(wrong, key=wrong.get, reverse=True)[:WORST]
    print("| Result | Wrong | Reasons |\n|---|---:|---|")
    for name in worst:
        print(f"| {name} | {wrong[name]:.2%} | {' '.join(reasons[name])} |")
    print()
    clean = [name for name in labels if labels[name] is None]
    for group, names in (("worst results", worst), ("clean pictures", clean), ("prints", labels.keys() - clean)):
        print(f"Flagged: {sum(bool(reasons[name]) for name in names)} of {len(names)} {group}")


if __name__ == "__main__":
    main()
