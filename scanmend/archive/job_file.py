"""This module reads a job from a TOML file, and explains any mistake in it in one line."""

import codecs
import contextlib
import dataclasses
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from scanmend import stages
from scanmend.archive.durations import seconds
from scanmend.archive.job import ClusterSettings, Job, Rule, ScanSettings
from scanmend.archive.job_pipeline import JobPipeline
from scanmend.archive.tree import is_store
from scanmend.errors import InputError, ReadError, first_line, is_users_fault, unknown
from scanmend.graphs.declare.named import NAMED, from_file, get_pipeline
from scanmend.graphs.detection.detect import chosen
from scanmend.io.formats.writing import FORMATS
from scanmend.io.metadata import limits
from scanmend.io.storage.location import Location
from scanmend.restoration.request import (
    COMPRESSIONS,
    INFRARED_PLACES,
    Detection,
    colour,
    file_and_variable,
    part,
    percentage,
)
from scanmend.restoration.sidecars import folded

FORMAT_VERSION = 1
MOST_WORKERS = 4096
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TYPOGRAPHIC_QUOTES = "“”„‟‘’‚‛«»‹›″＂"
ESCAPES = {"\b": "b", "\t": "t", "\n": "n", "\f": "f", "\r": "r", "\x1b": "e"}  # what TOML makes of \t and the like
Reader = Callable[[Any], Any]


def read_job(path: Path) -> Job:
    try:
        with path.open("rb") as file:
            data = file.read(2**26)
    except OSError as error:
        raise (InputError if is_users_fault(error) else ReadError)(
            f"cannot read the job file {path}: {first_line(error)}"
        ) from None
    with _within(str(path)):
        document = _parsed(_decoded(data))
        if (number := document.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(f"version is {number!r}, and this scanmend reads version {FORMAT_VERSION}")
        settings = _settings_readers(path.parent)
        extras: dict[str, Reader] = {"version": int, "cluster": _cluster, "rules": lambda v: _rules(v, settings)}
        values = _table(document, settings | extras)
    tables = {key: values[key] for key in ("cluster", "rules") if key in values}
    return Job(ScanSettings(**{key: value for key, value in values.items() if key in settings}), **tables)


def _decoded(data: bytes) -> str:
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not valid {encoding.upper()}; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _parsed(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"its lists or tables are nested too deeply; the limit is {limits.DEEPEST} levels") from None
    except ValueError as error:
        raise InputError(f"{error}{_advice(text, str(error))}") from None
    if cause := limits.beyond_limits(document):
        raise InputError(cause)
    return document


def _advice(text: str, error: str) -> str:
    """Return advice for a syntax error that typographic quotes, backslashes or no-break spaces caused, or ""."""
    number = re.search(r"at line (\d+)", error)
    line = (text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]).strip()
    if (plain := re.sub(f"[{TYPOGRAPHIC_QUOTES}]", '"', line)) != line and "\\" not in line:
        return f"; the line has typographic quotes, so type it with straight ones: {plain}"
    if "\\" in line:
        return f"; write a Windows path in 'single quotes', or with forward slashes: {_with_slashes(plain)}"
    if (plain := re.sub(r"[^\S\t ]|[\u200b\ufeff]", " ", line)) != line or "\xa0" in text:
        return f"; there may be a no-break space in it, so type it again: {plain}"
    return ""


def _with_slashes(text: str) -> str:
    return re.sub(r"\\+", "/", "".join("\\" + ESCAPES[each] if each in ESCAPES else each for each in text))


def _path_text(value: Any) -> str:
    if ESCAPES.keys() & set(_text(value)):
        raise InputError(f'a backslash in double quotes starts an escape such as \\t; type "{_with_slashes(value)}"')
    return str(value)


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    """Put the name of a file, table or key in front of any InputError that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _table(table: Any, readers: dict[str, Reader]) -> dict[str, Any]:
    """Pass each value of a TOML table through the reader for its key, and refuse keys that have none."""
    values = {}
    for key, value in _typed(dict, "a table")(table).items():
        if key not in readers and key in ScanSettings.__dataclass_fields__:
            raise InputError(f"{key} belongs above the first [table] of the file, or in a rule")
        if key not in readers:
            raise unknown("key", key, readers)
        with _within(key):
            values[key] = readers[key](value)
    return values


def _typed(kind: type, words: str) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise InputError(f"must be {words}, not {value!r}")
        return value

    return read


_text = _typed(str, "text in quotes")
_flag = _typed(bool, "true or false")


def _whole(least: int, most: int | None = None) -> Reader:
    def read(value: Any) -> int:
        if type(value) is not int or not least <= value <= (most or value):
            raise InputError(f"must be a whole number from {least} {f'to {most}' if most else 'up'}, not {value!r}")
        return value

    return read


def _one_of(kind: str, names: Any) -> Reader:
    def read(value: Any) -> Any:
        if _text(value) not in names:
            raise unknown(kind, value, names)
        return value

    return read


def _unless_false(read: Reader) -> Reader:
    """Make a reader also accept `false`, with which a rule unsets a setting."""
    return lambda value: None if value is False else read(value)


def _settings_readers(folder: Path) -> dict[str, Reader]:
    return {
        "pipeline": lambda value: _pipeline(value, folder),
        "seed": _whole(0),
        "page": _unless_false(_whole(1)),
        "masks": _unless_false(lambda value: _existing(folder, value, "folder")),
        "mask": _unless_false(lambda value: _existing(folder, value, "mask")),
        "stains": _unless_false(lambda value: _existing(folder, value, "folder")),
        "stain": _unless_false(lambda value: _existing(folder, value, "stain")),
        "protect": _unless_false(lambda value: _existing(folder, value, "protection mask")),
        "guides": _unless_false(lambda value: _existing(folder, value, "folder")),
        "guide": _unless_false(lambda value: _existing(folder, value, "guide")),
        "guide_page": _unless_false(_whole(1)),
        "donors": _unless_false(lambda value: _existing(folder, value, "folder")),
        "donor": _unless_false(lambda value: _existing(folder, value, "donor")),
        "donor_page": _unless_false(_whole(1)),
        "detect": _unless_false(lambda value: _detection(value, folder)),
        "mask_color": _unless_false(lambda value: colour(_text(value))),
        "mask_tolerance": _unless_false(percentage),
        "mask_page": _unless_false(_whole(1)),
        "mask_layer": _unless_false(part),
        "mask_channel": _unless_false(part),
        "painted": _unless_false(lambda value: colour(_text(value))),
        "mask_alpha": _flag,
        "invert_mask": _flag,
        "soft_mask": _flag,
        "grow": _whole(0, 1000),
        "format": _suffix,
        "pyramid": _flag,
        "compression": _unless_false(_one_of("compression", COMPRESSIONS)),
        "xmp_history": _flag,
        "settle": lambda value: seconds(str(value)),
        "skip": _flag,
    }


def _existing(folder: Path, value: Any, kind: str) -> Path:
    path = _resolved(folder, _path_text(value))
    if kind == "folder" and path.is_file():
        raise InputError(f"there is no folder {str(path)!r}; to give that one file, leave the s off the key")
    if not value or not (path.is_dir() if kind == "folder" else path.exists()):
        advice = f'; folders are parted by forward slashes here, so type "{_with_slashes(value)}"'
        windows = "\\" in value and os.name != "nt"
        raise InputError(f"there is no {kind} {str(path) if value else value!r}{advice * windows}")
    if kind in ("mask", "stain", "guide", "donor") and path.is_dir() and not is_store(path):
        raise InputError(f"{path} is a folder; did you mean '{kind}s'?")
    return path


def _resolved(folder: Path, text: str) -> Path:
    if "://" in text or "\0" in text:
        return Path(Location.of(text))
    spellings = (text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD")))
    # pathlib's expanduser raises for an unknown user.
    paths = [(folder / os.path.expanduser(each)).absolute() for each in spellings]  # noqa: PTH111
    return next((path for path in paths if os.path.lexists(path)), paths[0])


def _pipeline(value: Any, folder: Path) -> JobPipeline:
    if isinstance(value, list):
        return JobPipeline.listed(value)
    if not isinstance(value, str):
        raise InputError(f'must be a name, "FILE.py:NAME" or a list of stages, not {value!r}')
    if ".py:" not in value:
        return JobPipeline.named(_one_of("pipeline", NAMED)(value))
    return JobPipeline.from_python(get_pipeline(str(_resolved(folder, _path_text(value)))))


def _suffix(value: Any) -> str | None:
    name = _one_of("format", ["same", "zarr", *(suffix[1:] for suffix in FORMATS)])(_text(value).lower().lstrip("."))
    return None if name == "same" else f".{name}"


def _detection(value: Any, folder: Path) -> tuple[Detection, dict[str, Path]]:
    if value is True:
        return Detection(), {}
    readers: dict[str, Reader] = {field.name: lambda each: each for field in dataclasses.fields(stages.VisibleDust)}
    readers |= {"infrared": _one_of("place", INFRARED_PLACES), "model": lambda each: _existing(folder, each, "model")}
    readers["detector"] = lambda each: file_and_variable(_path_text(each))
    values = _table(_typed(dict, "true, false or a table")(value), readers)
    parameters = {key: each for key, each in values.items() if key not in ("infrared", "detector")}
    files = {"model": values.pop("model")} if "model" in values else {}
    own = None
    if "detector" in values:
        file, values["variable"] = values.pop("detector")
        files["detector"] = _existing(folder, file, "file")
        own = from_file(files["detector"], values["variable"], stages.Detector)  # type: ignore[type-abstract]
    chosen(own, parameters, has_infrared=isinstance(own, stages.InfraredDust))  # which checks them
    return Detection(**values), files


def _cluster(value: Any) -> ClusterSettings:
    count = _whole(1, MOST_WORKERS)
    return ClusterSettings(**_table(value, {"scheduler": _text, "workers": count, "scans_at_once": count}))


def _rules(value: Any, readers: dict[str, Reader]) -> tuple[Rule, ...]:
    rules = []
    for number, table in enumerate(_typed(list, "tables that each begin with [[rules]]")(value), start=1):
        with _within(f"number {number}"):
            changes = _table(table, readers | {"match": _patterns})
            if "match" not in changes:
                raise InputError('needs a pattern, such as match = "negatives/"')
            texts = table["match"] if isinstance(table["match"], list) else [table["match"]]
            rules.append(Rule(changes.pop("match"), changes, tuple(texts)))
    return tuple(rules)


def _patterns(value: Any) -> GitIgnoreSpec:
    lines = [folded(_path_text(each)).replace("\\", "/") for each in (value if isinstance(value, list) else [value])]
    # In Git's patterns, # would start a comment, and ./ would match nothing.
    lines = ["\\" * line.startswith("#") + line[line.startswith("./") :] for line in lines]
    try:
        return GitIgnoreSpec.from_lines(lines)
    except ValueError as error:
        raise InputError(first_line(error)) from None
