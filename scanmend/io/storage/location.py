"""A location is the local path or the URL of an input or output, resolved once."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from scanmend.errors import InputError

LOCAL_SCHEMES = ("file://localhost/", "file://", "local://", "file:/")


@dataclass(frozen=True)
class Location:
    """`str` gives a location as the user spelled it. `Path` and `open` get its absolute path, and refuse a URL."""

    path: str  # an absolute local path, or a URL of another file system
    given: str = field(compare=False)

    @classmethod
    def of(cls, place: "str | os.PathLike[str]") -> "Location":
        if isinstance(place, Location):
            return place
        if not isinstance(place, str | os.PathLike) or not (given := os.fsdecode(place)) or "\0" in given:
            raise InputError(f"{place!r} is not a path or a URL")
        if re.match(r"(s3a?|gc?s|az|abfs|https?|s?ftp|memory):[/\\][^/\\]", given):
            raise InputError(f"{given} is a URL that has lost a slash, as in a pathlib.Path; give it as text")
        *layers, last = given.split("::") if "://" in given else [given]
        last = last if _is_remote(last) else str(Path(_without_scheme(last)).absolute())
        return cls(
            "::".join([*layers, "file://" * bool(layers and not _is_remote(last)) + last]).rstrip("/") or "/", given
        )

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    @property
    def name(self) -> str:
        return Path(self.path).name if self.is_local else self.path.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        """Return the name's suffix in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    def with_name(self, name: str) -> "Location":
        if self.is_local:
            return Location(str(Path(self.path).with_name(name)), str(Path(self.given).parent / name))
        return Location.of(f"{self.path.rpartition('/')[0]}/{name}")

    def system(self) -> tuple[Any, str]:
        """Return the fsspec file system, and the path in it. A local name is taken literally, never as a pattern."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True), Path(self.path).as_posix()
        try:
            system, inner = fsspec.core.url_to_fs(self.path)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {self}: {error}. For s3:// install scanmend with its [s3] extra") from None
        system.invalidate_cache()
        return system, inner.rstrip("/")

    def lies_in(self, other: "Location") -> bool:
        """Return whether this is `other` or lies inside it, through any kind of link, alias or cache."""
        inner, outer = (
            Location.of(each.path.rpartition("::")[2]) if not each.is_local else each for each in (self, other)
        )
        if inner.is_local and outer.is_local:
            real = Path(os.path.realpath(inner))
            same = (each.samefile(outer) for each in (real, *real.parents) if each.exists())
            return any(same) if Path(outer).exists() else real.is_relative_to(os.path.realpath(outer))
        if inner.is_local or outer.is_local:
            return False
        (first, inside), (second, outside) = inner.system(), outer.system()
        return type(first) is type(second) and PurePosixPath(inside).is_relative_to(outside)

    def __fspath__(self) -> str:
        if not self.is_local:
            raise InputError(f"{self} is a URL, and this needs a path on a file system")
        return self.path

    def __str__(self) -> str:
        return self.given


def _is_remote(text: str) -> bool:
    return "://" in text and not text.lower().startswith(LOCAL_SCHEMES)


def _without_scheme(text: str) -> str:
    scheme = next((scheme for scheme in LOCAL_SCHEMES if text.lower().startswith(scheme)), None)
    if scheme is None:
        return text
    path = text[len(scheme) - (not scheme.endswith("//")) :]
    if scheme == "file://" and not path.startswith(("/", ".", "~")) and path[1:2] != ":":
        if os.name == "nt":
            path = f"//{path}"
        elif "/" in path and not Path(path.partition("/")[0]).exists():  # else it is a relative path, as fsspec has it
            raise InputError(f"{text} names another machine; a local file's URL begins with file:///")
    path = path[1:] if os.name == "nt" and path[2:3] == ":" else path
    # Browsers and pathlib escape a URL, but fsspec takes it as it stands, so a name that really holds a % comes first.
    literal = any("%" in str(each) and each.exists() for each in (Path(path), *Path(path).parents))
    return os.path.expanduser(path if literal else unquote(path, errors="surrogateescape"))  # noqa: PTH111
