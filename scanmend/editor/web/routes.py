"""These routes connect the page to the session. They are internal, and none of them accepts a file path."""

import contextlib
import json
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route

from scanmend.editor.jobs import Conflict, cause
from scanmend.editor.preview.colour import Look
from scanmend.editor.session import Session
from scanmend.editor.strokes.actions import Entry, integer, number, one_of, text
from scanmend.editor.strokes.marks import rank_beside
from scanmend.editor.strokes.shapes import TILE
from scanmend.errors import InputError

LARGEST_BODY = 4 * 2**20
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
Handler = Callable[[Session, Entry], Response | None]  # None means: answer with the session's state


def application(session: Session, token: str, secret: str) -> Starlette:
    queries = QUERIES | {"secret": lambda session, query: _json(secret)}
    routes = [Route(f"/api/{name}", _endpoint(session, each)) for name, each in queries.items()]
    routes += [Route(f"/api/{name}", _endpoint(session, each), methods=["POST"]) for name, each in COMMANDS.items()]
    for file in files(__package__).joinpath("static").iterdir():
        if media_type := MEDIA_TYPES.get(PurePosixPath(file.name).suffix):
            routes.append(Route(f"/{file.name.removesuffix('index.html')}", _static(file.read_bytes(), media_type)))
    return Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers={HTTPException: _http_error})


def _tile(session: Session, query: Entry) -> Response:
    document = session.document(text(query, "scan"))
    layer = one_of(query, "layer", ("picture", "mask", "fill"))
    tiles = document.tiles
    state = document.state
    known = str(query.get("tag", ""))
    level = integer(query, "level", 0, tiles.pyramid.top)
    rows, columns = document.whole.reduced(TILE << level).shape
    index = integer(query, "row", 0, rows - 1), integer(query, "column", 0, columns - 1)
    switches = (bool(integer({"contrast": 0} | query, name, 0, 1)) for name in ("inverted", "contrast"))
    look = Look(float(number(query, "exposure", -10, 10)), *switches)
    if layer == "picture":
        tile = tiles.picture(level, index, look)
    elif layer == "mask":
        tile = tiles.mask(state.masks, level, index, known)
    else:
        tile = tiles.fill(document.fills(state), level, index, look, known)
    facts = {"status": tile.status, "tag": tile.tag, "y": tile.corner[0], "x": tile.corner[1], "share": tile.share}
    return Response(tile.png, media_type="image/png", headers={"Scanmend-Tile": json.dumps(facts)})


def _mark(session: Session, query: Entry) -> Response:
    """Describe the mark that has a given rank by size, or that is a `step` away from another. Ranks wrap around."""
    document = session.document(text(query, "scan"))
    marks = document.marks(document.state)
    if "step" in query:
        pixels, first = (integer(query, name, -1, 2**53) for name in ("pixels", "first"))
        rank = rank_beside(marks, pixels, first, integer(query, "step", -1, 1))
    else:
        rank = integer(query, "rank", -1, 2**40)
    if rank is None or not len(marks):
        return _json({"count": len(marks)})
    *facts, first = marks[rank % len(marks)].tolist()
    mark = dict(zip(("top", "left", "bottom", "right", "pixels"), facts, strict=True))
    y, x = divmod(first, document.whole.right)
    return _json({"count": len(marks), "rank": rank % len(marks), "first": first, "y": y, "x": x} | mark)


def _scans(session: Session, query: Entry) -> Response:
    return _json(session.workspace.scans())


def _act(session: Session, body: Entry) -> Response:
    if not isinstance(body.get("actions"), list):
        raise InputError("actions must be a list")
    document = session.document(text(body, "scan"))
    remarks = [document.act(entry) for entry in body["actions"]]
    return _json(session.describe() | {"remark": " ".join(filter(None, remarks))})


def _save(session: Session, body: Entry) -> None:
    session.save(session.document(text(body, "scan")), approve=False, choice=text({"choice": ""} | body, "choice"))


def _detect(session: Session, body: Entry) -> None:
    session.detect(session.document(text(body, "scan")), float(number(body, "sensitivity", 0, 1)))


QUERIES: dict[str, Handler] = {"state": lambda session, query: None, "tile": _tile, "mark": _mark, "scans": _scans}
COMMANDS: dict[str, Handler] = {
    "act": _act,
    "detect": _detect,
    "save": _save,
    "approve": lambda session, body: session.save(session.document(text(body, "scan")), approve=True),
    "cancel": lambda session, body: session.cancel(),
    "open": lambda session, body: session.go_to(integer(body, "number", 0, session.workspace.count() - 1)),
}


def _endpoint(session: Session, handler: Handler) -> Callable[[Request], Awaitable[Response]]:
    def answer(given: Entry) -> Response:
        try:
            return handler(session, given) or _json(session.describe())
        except Exception as error:
            is_mistake = isinstance(error, InputError) and not isinstance(error, OSError)
            return _json({"error": cause(error)}, 409 if isinstance(error, Conflict) else 400 if is_mistake else 500)

    async def endpoint(request: Request) -> Response:
        return await run_in_threadpool(answer, await _body(request) if request.method == "POST" else _query(request))

    return endpoint


def _query(request: Request) -> Entry:
    query: Entry = dict(request.query_params)
    for name in query.keys() - {"scan", "layer", "tag"}:
        with contextlib.suppress(ValueError):  # whoever needs the number says what is wrong with it
            query[name] = float(query[name]) if "." in query[name] else int(query[name])
    return query


async def _body(request: Request) -> Entry:
    if request.headers.get("content-type", "").partition(";")[0] != "application/json":
        raise HTTPException(415, "the request must be JSON")
    data = bytearray()
    async for part in request.stream():
        data += part
        if len(data) > LARGEST_BODY:
            raise HTTPException(413, f"the request is larger than {LARGEST_BODY >> 20} MiB")
    try:
        body = json.loads(data)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise HTTPException(400, "the request is not a JSON object")
    return body


def _static(content: bytes, media_type: str) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        return Response(content, media_type=media_type)

    return endpoint


async def _http_error(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return _json({"error": error.detail}, error.status_code)


def _json(value: Any, status: int = 200) -> Response:
    """Make a JSON response in ASCII, because a file's name need not be valid Unicode."""
    return Response(json.dumps(value), status, media_type="application/json")
