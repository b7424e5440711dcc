"""Getting the encoder, from a server on loopback that stands in for its publisher."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
from film import DIRT, assert_finds, film, over

from scanmend import ScanWarning, detect
from scanmend.stages.detect import download

WEIGHTS = bytes(range(256)) * 5000


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """It serves `hub.body`, and lists the paths that were asked for in `hub.asked`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200 if server.body else 503)
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.asked = WEIGHTS, []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name in ("SCANMEND_MODELS", "HF_HUB_OFFLINE"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(download.platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
        monkeypatch.setattr(download, "SHA256", hashlib.sha256(WEIGHTS).hexdigest())
        monkeypatch.setattr(download, "SIZE", len(WEIGHTS))
        yield server
        server.shutdown()


def test_it_is_downloaded_once_and_again_if_the_copy_decays(hub):
    path = download.weights_file()
    assert path.read_bytes() == WEIGHTS and download.weights_file() == path
    assert hub.asked == [f"/facebook/dinov2-small/resolve/{download.REVISION}/model.safetensors"]
    path.unlink()
    path.write_bytes(WEIGHTS[::-1])
    assert download.weights_file().read_bytes() == WEIGHTS and len(hub.asked) == 2


@pytest.mark.parametrize(
    ("body", "cause"),
    [(WEIGHTS[:-1], "SHA-256"), (WEIGHTS[::-1], "SHA-256"), (WEIGHTS * 3, "SHA-256"), (b"", "503")],
    ids=["cut short", "altered", "too long", "refused"],
)
def test_a_failed_download_leaves_nothing_is_not_repeated_and_detection_goes_on(hub, body, cause):
    hub.body = body
    for _ in range(2):
        with pytest.warns(ScanWarning, match=f"without the large model.*will be missed.*{cause}"):
            assert_finds(detect(over(film(), DIRT, 0)))
    assert len(hub.asked) == 1 and not any(path.stat().st_size for path in download.folder().iterdir())


@pytest.mark.parametrize(("name", "value"), [("SCANMEND_MODELS", "mine"), ("HF_HUB_OFFLINE", "1")])
def test_nothing_is_downloaded_when_the_user_says_so(hub, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.warns(ScanWarning, match=name):
        detect(np.zeros((9, 9)))
    assert not hub.asked


def test_the_command_fetches_it_into_a_folder_that_can_then_be_named(hub, command, monkeypatch):
    status, out, _ = command("fetch", "my models")
    assert status == 0 and f"set SCANMEND_MODELS to {Path('my models').resolve()}" in out
    monkeypatch.setenv("SCANMEND_MODELS", "my models")
    assert download.weights_file().read_bytes() == WEIGHTS
    assert "set SCANMEND_MODELS" not in command("fetch")[1] and len(hub.asked) == 1


def test_the_command_says_why_it_failed(hub, command):
    hub.body = b""
    status, _, err = command("fetch")
    assert status == 1 and "cannot download facebook/dinov2-small" in err and err.count("\n") == 1
