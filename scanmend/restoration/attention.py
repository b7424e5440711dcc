"""This module gives the reasons why a person should look at a result. docs/report.md lists them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from scanmend.graphs.detection.searches import WIDE_LOSS
from scanmend.stages.detect.census import Census
from scanmend.stages.detect.visible import WITHOUT_ENCODER

MOST_DETECTED, MOST_GIVEN = 0.02, 0.2  # the filled shares that are still usual; a person chose a given mask
LARGEST_MARK = 0.002  # the share of the picture that one detected mark usually stays under
MANY_DOUBTFUL, DOUBTFUL_SHARE = 5, 0.001  # doubtful marks are many if they reach both this count and this share
IN_TEXT, MOST_IN_TEXT = 0.1, 20  # marks in text or stars count from this share of all marks, or from this number
NOTHING_TO_FILL = re.compile(r"^the mask is empty, so nothing is filled|so the mask is empty; nor is any colour near")
# These warnings say what the output's file does not hold, which nobody can see in the picture. Any other one counts.
ONLY_OF_THE_FILE = re.compile(
    r" (is|are) (not )?kept( as [^;]*)?\Z|; not kept: | cannot hold "
    r"|no room for a note|stretched to \d+ bits\Z|a BigTIFF, "
)


def assess(record: Mapping[str, Any], census: Census | None = None) -> list[str]:
    """Give the reasons for a record, each as a sentence. The `census` is of its detected marks."""
    warnings = record["event"]["warnings"]
    found = []
    if any(WIDE_LOSS in warning for warning in warnings):
        found.append("A wide loss was found, and was left unfilled.")
    area = record["damage"]["width"] * record["damage"]["height"]
    if (share := filled_share(record)) > (MOST_DETECTED if record.get("detector") else MOST_GIVEN):
        found.append(f"An unusual amount was filled: {share:.1%} of the picture.")
    elif census and census.largest > LARGEST_MARK * area:
        found.append(f"An unusual amount was filled in one place: {census.largest / area:.1%} of the picture.")
    if census:
        found += _doubts(census, area * record["damage"].get("frames", 1))
    if any(warning.startswith(WITHOUT_ENCODER) for warning in warnings):
        found.append("The damage was sought without the large model, so much of it may be left.")
    return found + [f"There is a warning: {warning.partition('; ')[0]}." for warning in warnings if _matters(warning)]


def reasons(record: Mapping[str, Any]) -> list[str]:
    """Give a record's reasons. One from before version 0.3.0 lists none, and gets those that its other fields show."""
    return list(record["event"]["attention"]) if "attention" in record["event"] else assess(record)


def is_assessed(record: Mapping[str, Any]) -> bool:
    """Tell whether `reasons` is complete. Before version 0.3.0, nothing was noted of a detector's doubts."""
    return "attention" in record["event"] or not record.get("detector")


def filled_share(record: Mapping[str, Any]) -> float:
    """Give the share of all pixels that was filled, in all frames of a stack."""
    return share_of(record, changed_pixels(record)[0])


def changed_pixels(record: Mapping[str, Any]) -> tuple[int, int]:
    """Count the pixels that were filled, and those that were corrected from their own values, as under a stain."""
    damage = record["damage"]
    filled = damage["pixels"] if damage.get("filled", True) else 0
    return filled, damage["pixels"] - filled + damage.get("stained_pixels", 0)


def share_of(record: Mapping[str, Any], pixels: int) -> float:
    damage = record["damage"]
    return float(pixels / max(damage["width"] * damage["height"] * damage.get("frames", 1), 1))


def _doubts(census: Census, pixels: int) -> Iterator[str]:
    if census.doubtful >= MANY_DOUBTFUL and census.doubtful_pixels >= DOUBTFUL_SHARE * pixels:
        yield f"Many marks are doubtful: {census.doubtful:,} of {census.marks:,}."
    if census.in_text_or_stars >= max(min(IN_TEXT * census.marks, MOST_IN_TEXT), 1):
        yield f"Some marks lie on what looks like text or stars: {census.in_text_or_stars:,} of {census.marks:,}."


def _matters(warning: str) -> bool:
    has_own_reason = WIDE_LOSS in warning or warning.startswith(WITHOUT_ENCODER)
    return not (has_own_reason or NOTHING_TO_FILL.search(warning) or ONLY_OF_THE_FILE.search(warning))
