"""This module gives the reasons why a person should look at a result. docs/report.md lists them."""

import re
from collections.abc import Mapping
from typing import Any

from scanmend.graphs.detection.searches import WIDE_LOSS
from scanmend.stages.detect.visible import WITHOUT_ENCODER

MOST_DETECTED, MOST_GIVEN = 0.01, 0.2  # the filled shares that are still usual; a person chose a given mask
NOTHING_TO_FILL = re.compile(r"^the mask is empty, so nothing is filled|so the mask is empty; nor is any colour near")
# These warnings say what the output's file does not hold, which nobody can see in the picture. Any other one counts.
ONLY_OF_THE_FILE = re.compile(
    r" (is|are) (not )?kept( as [^;]*)?\Z|; not kept: | cannot hold |no room for a note|stretched to \d+ bits\Z"
)


def assess(record: Mapping[str, Any]) -> list[str]:
    """Give the reasons for a record, each as a sentence."""
    found = []
    warnings = record["event"]["warnings"]
    if any(WIDE_LOSS in warning for warning in warnings):
        found.append("A wide loss was found, and was left unfilled.")
    share = filled_share(record)
    if share > (MOST_DETECTED if record.get("detector") else MOST_GIVEN):
        found.append(f"An unusual amount was filled: {share:.1%} of the picture.")
    if any(warning.startswith(WITHOUT_ENCODER) for warning in warnings):
        found.append("The damage was sought without the large model, so much of it may be left.")
    found += [f"There is a warning: {warning.partition('; ')[0]}." for warning in warnings if _matters(warning)]
    return found


def reasons(record: Mapping[str, Any]) -> list[str]:
    """Give a record's reasons. One from before version 0.3.0 lists none, and gets those that its other fields show."""
    return list(record["event"]["attention"]) if "attention" in record["event"] else assess(record)


def is_assessed(record: Mapping[str, Any]) -> bool:
    """Tell whether `reasons` is complete. Before version 0.3.0, nothing was noted of a detector's doubts."""
    return "attention" in record["event"] or not record.get("detector")


def filled_share(record: Mapping[str, Any]) -> float:
    """Give the share of all pixels that was filled, in all frames of a stack."""
    damage = record["damage"]
    return float(damage["pixels"] / max(damage["width"] * damage["height"] * damage.get("frames", 1), 1))


def _matters(warning: str) -> bool:
    has_own_reason = WIDE_LOSS in warning or warning.startswith(WITHOUT_ENCODER)
    return not (has_own_reason or NOTHING_TO_FILL.search(warning) or ONLY_OF_THE_FILE.search(warning))
