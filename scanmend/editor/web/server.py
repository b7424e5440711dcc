"""This module serves a session on the loopback interface."""

import contextlib
import os
import secrets
import socket
import threading
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import uvicorn

from scanmend.editor.session import Session
from scanmend.editor.web.guard import Guard
from scanmend.editor.web.routes import application
from scanmend.editor.web.tokens import secret_for, token_for
from scanmend.errors import InputError, first_line

HOST = "127.0.0.1"
USUAL_PORT = 8750
SPARE_PORTS = range(20_000, 30_000)


class RunningServer(NamedTuple):
    url: str
    ticket_url: str  # leads to `url`, once
    thread: threading.Thread


@contextlib.contextmanager
def listening(port: int | None, place: str = "") -> Iterator[socket.socket]:
    """Yield a socket that listens on `port`. If that is None, take the usual port if it is free, or else any.

    Of the other ports, it prefers one that follows from the path of what is edited, where an open tab finds it again.
    """
    spare = [SPARE_PORTS[zlib.crc32(os.fsencode(place)) % len(SPARE_PORTS)]] if place else []
    ports = [port] if port else [*([USUAL_PORT] if port is None else []), *spare, 0]
    # Only on a socket that names TCP does asyncio send small answers at once, and not 40 ms later.
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
        if os.name != "nt":  # so that a restart gets the same port; on Windows it would let others take it over
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for each in ports:
            try:
                listener.bind((HOST, each))
                break
            except (OSError, OverflowError) as error:
                if each == ports[-1]:
                    raise InputError(f"cannot listen on port {each}: {first_line(error)}; --port 0 takes any") from None
        listener.listen()
        yield listener


@contextlib.contextmanager
def serving(session: Session, listener: socket.socket, place: str = "") -> Iterator[RunningServer]:
    port = listener.getsockname()[1]
    secret = secret_for(place)
    nonce = secrets.token_hex(20)
    token = token_for(secret, nonce, port)
    ticket = secrets.token_hex(20)
    origin = f"http://{HOST}:{port}"
    config = uvicorn.Config(
        Guard(application(session, token, secret), token, ticket, nonce),
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=5,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="server", daemon=True)
    thread.start()
    try:
        yield RunningServer(f"{origin}/{token}/", f"{origin}/{ticket}/", thread)
    finally:
        server.should_exit = True
        thread.join()
