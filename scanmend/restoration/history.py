"""This module notes the retouch in an output's XMP history."""

from scanmend.errors import warn
from scanmend.io.formats import jpeg
from scanmend.io.formats.writing import FORMATS, JPEG
from scanmend.io.metadata.picture import blob, blob_attrs
from scanmend.io.metadata.xmp import with_event
from scanmend.io.stack import Stack
from scanmend.io.storage.location import Location
from scanmend.restoration.planning import RestorationPlan

WORDS = "Damage was filled by inpainting from the picture's own pixels."  # a replay must repeat these words
WITH_DONOR = "Damage was filled by inpainting from the picture's own pixels and those of a second picture."
WITH_GUIDE = " The fill follows a rough picture that was given as a guide."
STAINS = "Stains were lifted from the picture beneath them."
CORRECTED = "Damage was corrected from its own values and its surroundings."


def what_was_done(plan: RestorationPlan) -> str:
    """Say what a restoration changes, with whether a guide or a donor was used. This is empty if it changes nothing."""
    sentences = [STAINS] if plan.is_stained else []
    if plan.is_damaged and plan.reads_damage:
        sentences.append(CORRECTED)
    elif plan.is_damaged:
        sentences.append((WITH_DONOR if plan.uses("donor") else WORDS) + (WITH_GUIDE if plan.uses("guide") else ""))
    return " ".join(sentences)


def with_history(stack: Stack, output: Location, words: str, *, adapt: bool = True) -> Stack:
    """Note the retouch in each frame's XMP, unless there are no words."""
    if not words:
        return stack
    frames = stack.frames
    packets = {
        packet: _noted(packet, output, words, adapt)
        for packet in dict.fromkeys(blob(each.attrs, "xmp") for each in frames)
    }
    return stack.with_frames([each.assign_attrs(blob_attrs(xmp=packets[blob(each.attrs, "xmp")])) for each in frames])


def _noted(packet: bytes, output: Location, words: str, adapt: bool) -> bytes:
    noted = with_event(packet, words, adapt=adapt)
    if noted is None:
        warn(f"{output}: the scan's XMP is not well-formed RDF, so it is kept as it is, with no note of the retouch")
    elif FORMATS.get(output.suffix) is JPEG and len(packet) <= jpeg.LARGEST_BLOB < len(noted):
        warn(f"{output}: JPEG has no room for a note of the retouch in the XMP")
    else:
        return noted
    return packet
