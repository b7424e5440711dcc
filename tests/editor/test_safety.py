"""The server refuses foreign and malformed requests."""

import json
from urllib.parse import urlsplit

import psutil
import pytest
from editing import brush, editing
from pictures import scene

from scanmend import save_scan


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("safety")
    save_scan(scene(), folder / "scan.png")
    with editing(folder / "scan.png", folder / "out.png") as running:
        yield running
        assert running.scan["revision"] == 0 and not (folder / "out.png").exists()


def test_it_listens_on_loopback_alone(editor):
    own = [each.laddr for each in psutil.Process().net_connections() if each.laddr.port == editor.address.port]
    assert {address.ip for address in own} == {"127.0.0.1"}


@pytest.mark.parametrize("path", ["/", "/main.js", "/api/state", "/wrong/api/state", "/%ff/"])
def test_every_request_needs_the_token(editor, path):
    status, data, _ = editor.request(path)
    assert status == 403 and b"token" in data and editor.address.path.strip("/").encode() not in data


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.test"},
        {"Host": "localhost.example.test"},
        {"Origin": "http://example.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin_is_refused(editor, headers):
    assert editor.request("api/state", headers=headers)[0] == 403
    assert editor.request("api/save", {"scan": editor.scan["id"]}, headers)[0] == 403


def test_a_tunnel_may_end_on_another_port(editor):
    status, _, headers = editor.request("", headers={"Host": "localhost:9000", "Origin": "http://localhost:9000"})
    assert status == 200 and "frame-ancestors 'none'" in headers["Content-Security-Policy"]


def test_the_address_for_the_browser_works_once(editor):
    path = urlsplit(editor.ticket_url).path
    assert editor.request(path)[2]["Location"] == editor.address.path and editor.request(path)[0] == 403


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (7, "JSON object"),
        ({"do": "detect", "file": "detected-0.png", "sensitivity": 0.5}, "do must be one of"),
        ({"do": "pipeline", "name": "own.py:pipeline"}, "name must be one of"),
        ({"do": "seed", "seed": -1}, "seed must be"),
        ({"do": "drop", "x": 500, "y": 0, "reach": 1}, "x must be"),
        (brush((1, 1), radius=1e9), "radius must be"),
        (brush((1, 1), ink=["mark"]), "ink must be"),
        (brush((1, float("nan"))), "points must be"),
        (brush((1, 2, 3)), "points must be"),
        (brush(), "points must be"),
        (brush(*[(1, 1)] * 50_001), "points must be"),
    ],
)
def test_a_malformed_action_is_refused_with_its_cause(editor, action, cause):
    status, data, _ = editor.request("api/act", {"scan": editor.scan["id"], "actions": [action]})
    assert status == 400 and cause in json.loads(data)["error"]


def test_malformed_and_oversized_requests_are_refused_with_their_cause(editor):
    tile = f"api/tile?scan={editor.scan['id']}&layer=picture&exposure=0&inverted=0&column=0"
    for arguments, status, cause in (
        (("api/act", b"{"), 400, "not a JSON object"),
        (("api/act", b"[" * 100_000), 400, "not a JSON object"),
        (("api/act", b" " * (4 * 2**20 + 1)), 413, "larger than 4 MiB"),
        (("api/act", b"{}", {"Content-Type": "text/plain"}), 415, "must be JSON"),
        (("api/act", {"scan": "another", "actions": []}), 409, "another scan"),
        (("api/approve", {"scan": editor.scan["id"]}), 400, "archive"),
        ((f"{tile}&level=0&row=1",), 400, "row must be"),
        ((f"{tile}&level=x&row=0",), 400, "level must be"),
        (("api/save",), 405, "Not Allowed"),
        (("../routes.py",), 404, "Not Found"),
    ):
        answer = editor.request(*arguments)
        assert answer[0] == status and cause in json.loads(answer[1])["error"]
