"""This module checks files against the manifests of the BagIt bag (RFC 8493) that holds them."""

import bisect
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scanmend.errors import InputError, first_line
from scanmend.restoration.sidecars import composed

ALGORITHMS = ("md5", "sha1", "sha224", "sha256", "sha384", "sha512")
LINE = re.compile(r"([0-9a-fA-F]+)[ \t]+\*?(?:\./)?(.+)")
ESCAPE = re.compile(r"%(0A|0D|25)", re.IGNORECASE)


class Checksum(NamedTuple):
    """This is one line of a manifest."""

    name: str  # below the bag, with its accents composed
    algorithm: str
    value: str


class Listing(NamedTuple):
    """This holds what a bag's manifests say of one file, or of the files of one Zarr store."""

    bag: Path
    name: str
    checksums: list[Checksum]

    def digest(self) -> str:
        """Return a text by which a record shows that its file has passed these checksums."""
        lines = [(each.name.removeprefix(self.name), each.algorithm, each.value) for each in self.checksums]
        return hashlib.sha256(ascii(lines).encode()).hexdigest()

    def check(self, path: Path, sha256: str) -> None:
        """Refuse a file or store, whose SHA-256 is already known, unless it has every listed checksum."""
        for name, algorithm, value in self.checksums:
            inner = name.removeprefix(self.name).lstrip("/")
            if (sha256 if algorithm == "sha256" and not inner else _hashed(path / inner, algorithm)) != value:
                raise InputError(
                    f"{path / inner} does not have the checksum in {self.bag / f'manifest-{algorithm}.txt'}; "
                    "put a good copy in its place, or accept it by updating the bag's manifests"
                )


def listings() -> Callable[[str], Listing | None]:
    """Return a function that looks up a file's path, and gives None outside bags. It reads each manifest once."""
    read = functools.cache(_read_manifests)
    place_of = functools.cache(_place_in_bag)

    def listing(path: str) -> Listing | None:
        folder, file = os.path.split(path)
        if (place := place_of(folder)) is None:
            return None
        bag, below = place
        name = composed(f"{below}/{file}")
        checksums = read(bag)
        # In sorted names, the file itself comes before NAME\0, and all below a folder lie between NAME/ and NAME0.
        start, end, inner_start, inner_end = (
            bisect.bisect_left(checksums, (name + ending,)) for ending in ("", "\0", "/", "0")
        )
        return Listing(bag, name, checksums[start:end] + checksums[inner_start:inner_end])

    return listing


def _place_in_bag(folder: str) -> tuple[Path, str] | None:
    """Return the bag in whose payload a folder lies, and the folder's path below that bag."""
    for path in (Path(folder), Path(folder).resolve()):
        for each in (path, *path.parents):
            if each.name == "data" and (each.parent / "bagit.txt").is_file():
                return each.parent, path.relative_to(each.parent).as_posix()
    return None


def _read_manifests(bag: Path) -> list[Checksum]:
    checksums = []
    try:
        declared = re.search(rb"Tag-File-Character-Encoding: *([\w-]+)", (bag / "bagit.txt").read_bytes())
        for algorithm in ALGORITHMS:
            if (manifest := bag / f"manifest-{algorithm}.txt").exists():
                text = manifest.read_text(declared[1].decode() if declared else "utf-8", "surrogateescape")
                for match in filter(None, map(LINE.fullmatch, text.lstrip("\ufeff").split("\n"))):
                    name = ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), match[2])
                    checksums.append(Checksum(composed(name), algorithm, match[1].lower()))
    except (OSError, LookupError, UnicodeError) as error:
        raise InputError(f"cannot read the manifests of the bag {bag}: {first_line(error)}") from None
    return sorted(checksums)


def _hashed(path: Path, algorithm: str) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()
