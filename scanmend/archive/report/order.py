"""This module orders names as people count."""

import re


def natural(name: str) -> tuple[list[str | int], str]:
    """Give a sort key that ignores case, and puts scan2 before scan10."""
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if number % 2 else piece for number, piece in enumerate(pieces)], name
