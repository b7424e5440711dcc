"""The guard keeps other users of the machine, and other pages in the browser, away from the editor."""

import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Any port, since a tunnel may end on another one. A name that merely resolves to this machine is refused.
LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """This middleware refuses any request whose path does not begin with the secret token.

    The token is not a cookie, because a cookie would also go to every other server on this machine. Other users can
    read the command line that starts a browser, so the browser is given a `ticket`, which leads to the token only once.
    A wrong token is answered with the `nonce`, from which a tab of an earlier run can make the right one.
    """

    def __init__(self, app: ASGIApp, token: str, ticket: str, nonce: str) -> None:
        self.app = app
        self.token = token
        self.nonce = nonce
        self.ticket: str | None = ticket

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        await (self._own_answer(scope) or self.app)(scope, receive, send_with_headers)

    def _own_answer(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        given = scope["path"].removeprefix("/").partition("/")[0].encode(errors="replace")
        if len(hosts := headers.getlist("host")) != 1 or not LOOPBACK.fullmatch(hosts[0]):
            return _refusal("the editor answers only as 127.0.0.1 or localhost")
        if any(origin != f"http://{hosts[0]}" for origin in headers.getlist("origin")):
            return _refusal("the editor answers only its own page")
        if self.ticket and secrets.compare_digest(given, self.ticket.encode()):
            self.ticket = None
            return RedirectResponse(f"/{self.token}/")
        if not secrets.compare_digest(given, self.token.encode()):
            return _refusal(
                "the token is missing or wrong; open the address that scanmend edit printed", nonce=self.nonce
            )
        return None


def _refusal(cause: str, **more: str) -> Response:
    return JSONResponse({"error": cause} | more, 403)
