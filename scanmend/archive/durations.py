"""This module parses lengths of time such as 45s or 1h30m."""

import re

from scanmend.errors import InputError

UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
MOST_DAYS = 36500


def seconds(text: str) -> float:
    compact = text.lower().replace(" ", "")
    if not re.fullmatch(r"0|(\d+(\.\d+)?[dhms])+", compact):
        raise InputError(f"must be a time such as 45s, 10m, 1h30m or 2d, not {text!r}")
    total = sum(float(number) * UNITS[unit] for number, unit in re.findall(r"([\d.]+)([dhms])", compact))
    if total > MOST_DAYS * UNITS["d"]:
        raise InputError(f"must be at most {MOST_DAYS}d, not {text!r}")
    return total
