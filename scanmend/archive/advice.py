"""Messages advise the flags of `restore`. This module puts the job's keys in their place, for an archive."""

import dataclasses
import re

from scanmend.archive.job import ScanSettings
from scanmend.restoration.request import Detection

KEYS = {field.name: field.name for field in dataclasses.fields(ScanSettings)}
KEYS |= {field.name: f"detect.{field.name}" for field in dataclasses.fields(Detection)}
SWITCHES = {field.name for field in dataclasses.fields(ScanSettings) if field.default is False}
FLAG = re.compile(r"(?<=[ (])--([a-z]+(?:-[a-z]+)*)(?: (N|none|\d+(?:,\d+)*))?(?=[ ,;)]|\.?$)")
FOR_PYTHON = re.compile(r" \([^()]* in Python\)")


def with_job_keys(message: str, *, painted: bool = False) -> str:
    """Reword a message. If the damage is `painted` on the scan, the job gives its colour under that key."""
    keys = KEYS | {"mask_color": "painted"} if painted else KEYS
    flags = [match.start() for match in FLAG.finditer(message) if match[1].replace("-", "_") in keys]

    def reworded(match: re.Match[str]) -> str:
        if match.start() not in flags:
            return match[0]
        name = match[1].replace("-", "_")
        value = match[2] or ("true" if name in SWITCHES else "")
        value = f'"{value}"' if value == "none" or "," in value else value
        return keys[name] + (f" = {value}" if value else "") + (" in the job" if match.start() == flags[-1] else "")

    return FOR_PYTHON.sub("", FLAG.sub(reworded, message)) if flags else message
