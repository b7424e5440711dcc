"""Try each claim of the five papers, and print what we get beside it.

python benchmarks/claims.py --cases FOLDER --sheet papers.png
"""

import argparse
from pathlib import Path

import cases
import quality
from papers import bertalmio, bugeau, grossauer, martinez, multipatch

import scanmend

PAPERS = {
    paper.__name__.removeprefix("papers."): paper for paper in (grossauer, bertalmio, bugeau, martinez, multipatch)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=list(PAPERS), help="try only these")
    parser.add_argument("--cases", help="a folder with images/IMAGE.png and masks/IMAGE.KIND.png")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use only every Nth case of each kind")
    parser.add_argument("--sheet", type=Path, help="save all pipelines' fills side by side")
    args = parser.parse_args()
    loaded = cases.load(args.cases)
    found = {kind: [case for case in loaded if case.kind == kind][:: args.every] for kind in cases.KINDS}
    print("| Claim | Ours |\n|---|---|")
    for name in args.papers:
        for claim, ours in PAPERS[name].claims(found):
            print(f"| {claim} | {ours} |", flush=True)
    if args.sheet:
        shown = [case for chosen in found.values() for case in chosen]
        names = (*PAPERS, "criminisi", "default")
        fills = {name: {c.name: scanmend.restore(c.damaged, c.mask, name) for c in shown} for name in names}
        quality.save_sheet(args.sheet, shown, fills)


if __name__ == "__main__":
    main()
