"""This module adds an event to the history in an XMP packet, and leaves every other byte of the packet as it is."""

import re
from xml.parsers import expat

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
MEDIA = "http://ns.adobe.com/xap/1.0/mm/"
EMPTY = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>'
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{RDF}"></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
).encode()
# The event has no time, identifier or version, so that a replay gives the same bytes. The record has those.
EVENT = (
    '<rdf:li{} rdf:parseType="Resource"><stEvt:action>edited</stEvt:action>'
    "<stEvt:softwareAgent>scanmend</stEvt:softwareAgent>"
    "<stEvt:changed>/content</stEvt:changed><stEvt:parameters>{}</stEvt:parameters></rdf:li>"
)
PREFIXES = f' xmlns:rdf="{RDF}" xmlns:stEvt="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#"'


def with_event(packet: bytes, words: str, *, adapt: bool = True) -> bytes | None:
    """Return the packet with an event added, or None if it is not UTF-8 XML with a place for one.

    ImageMagick 6 warns of an address in the tag of a list's item, so the event declares its own prefixes only where
    it must. Without `adapt` it always does, as in version 0.2.0.
    """
    bare = _with_item(packet, EVENT.format("", words), PREFIXES) if adapt else None
    if bare and _elements(bare):
        return bare
    return _with_item(packet, EVENT.format(PREFIXES, words), f' xmlns:rdf="{RDF}"')


def _with_item(packet: bytes, text: str, prefixes: str) -> bytes | None:
    """Add an item to the history. If that needs a new list, the list declares these prefixes."""
    packet = packet.rstrip(b"\0") or EMPTY
    if b"\0" in packet or (found := _elements(packet)) is None:
        return None
    places, about = found
    if "list" not in places:
        text = f"<rdf:Seq{prefixes}>{text}</rdf:Seq>"
        if "history" not in places:
            text = (
                f'<rdf:Description xmlns:rdf="{RDF}" xmlns:xmpMM="{MEDIA}" rdf:about="{about}">'
                f"<xmpMM:History>{text}</xmpMM:History></rdf:Description>"
            )
    if not (place := places.get("list") or places.get("history") or places.get("root")):
        return None
    start, end = place
    if empty := re.fullmatch(rb"<([^\s/>]+)[^<]*/>", packet[start:end]):
        closed = packet[start : end - 2] + b">" + text.encode() + b"</" + empty[1] + b">"
        return packet[:start] + closed + packet[end:]
    return packet[:end] + text.encode() + packet[end:]


def _elements(packet: bytes) -> tuple[dict[str, tuple[int, int]], str] | None:
    """Return the byte ranges of rdf:RDF, the history and its list, and the rdf:about that descriptions must share."""
    parser = expat.ParserCreate("utf-8", " ")
    trail: list[tuple[str, int]] = []
    places: dict[str, tuple[int, int]] = {}
    subjects: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if trail and trail[-1][0] == f"{RDF} RDF":
            subjects.append(attributes.get(f"{RDF} about", ""))
        trail.append((name, parser.CurrentByteIndex))

    def end(_: str) -> None:
        names = [name for name, _ in trail[-4:]]
        place = trail.pop()[1], parser.CurrentByteIndex
        history = [f"{RDF} RDF", f"{RDF} Description", f"{MEDIA} History"]
        if names[-1] == history[0]:
            places["root"] = place
        elif names[-3:] == history:
            places["history"] = place
        elif names[:-1] == history and names[-1] in (f"{RDF} Seq", f"{RDF} Bag"):
            places["list"] = place

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    try:
        parser.Parse(packet, True)
    except expat.ExpatError:
        return None
    return places, re.sub(r'[<&"]', lambda match: f"&#{ord(match[0])};", "".join(subjects[:1]))
