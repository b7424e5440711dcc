"""Getting the encoder's weights from their publisher, and finding them again."""

import functools
import hashlib
import http.client
import os
import urllib.request
from pathlib import Path

import platformdirs
from filelock import FileLock
from tqdm import tqdm

from scanmend.errors import WorkError, first_line

REPOSITORY, REVISION = "facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256, SIZE = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1", 88_249_960
NAME = "dinov2-small.safetensors"
FOLDER_VARIABLE = "SCANMEND_MODELS"
TIMEOUT = 15  # seconds of silence after which a download is given up
_failures: dict[tuple[Path, str], str] = {}  # a run over many scans must not wait for the network at each one


class NoEncoder(WorkError):
    """The encoder's weights cannot be had. The message says why."""


def weights_file() -> Path:
    """Give the checked file. It is downloaded into the cache if need be, unless the user has named a folder."""
    path = folder() / NAME
    if _is_sound(path):
        return path
    if os.environ.get(FOLDER_VARIABLE):
        state = "is not the publisher's file" if path.exists() else "is missing"
        raise NoEncoder(f"{path}, in the folder that {FOLDER_VARIABLE} names, {state}")
    if os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "on", "yes", "true"):
        raise NoEncoder("it is not downloaded yet, and HF_HUB_OFFLINE is set")
    if (attempt := (path, _address())) not in _failures:
        try:
            return fetch(path.parent)
        except NoEncoder as error:
            _failures[attempt] = str(error)
    raise NoEncoder(_failures[attempt])


def is_available() -> bool:
    """Tell whether detection can use the encoder, which may download it."""
    try:
        weights_file()
    except NoEncoder:
        return False
    return True


def folder() -> Path:
    """Give the folder in which the weights are kept."""
    return Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_path("scanmend") / "models").expanduser()


def fetch(into: Path) -> Path:
    """Download the weights into a folder, unless they are there, and give their file."""
    path = into / NAME
    partial = into / f".{NAME}.partial"
    try:
        if not _is_sound(path):
            into.mkdir(parents=True, exist_ok=True)
            with FileLock(into / f".{NAME}.lock"):
                if not _is_sound(path):  # another process may have held the lock to fetch it
                    _download(partial, path)
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = first_line(reason if isinstance(reason := getattr(error, "reason", None), OSError) else error)
        raise NoEncoder(f"cannot download {REPOSITORY} into {into}: {cause}") from error
    return path


def _address() -> str:
    hub = os.environ.get("HF_ENDPOINT") or "https://huggingface.co"
    return f"{hub.rstrip('/')}/{REPOSITORY}/resolve/{REVISION}/model.safetensors"


def _download(partial: Path, path: Path) -> None:
    timeout = float(os.environ.get("HF_HUB_DOWNLOAD_TIMEOUT") or TIMEOUT)
    try:
        with (
            urllib.request.urlopen(_address(), timeout=timeout) as response,
            partial.open("wb") as file,
            tqdm(desc=f"downloading {REPOSITORY}", total=SIZE, unit="B", unit_scale=True, disable=None) as bar,
        ):
            while file.tell() <= SIZE and (block := response.read(2**20)):
                bar.update(file.write(block))
        if not _is_sound(partial):
            raise ValueError("what arrived does not have the publisher's SHA-256")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _is_sound(path: Path) -> bool:
    try:
        status = path.stat()
        return status.st_size == SIZE and _digest(path, status.st_ino, status.st_ctime_ns) == SHA256
    except OSError:
        return False


@functools.lru_cache(maxsize=4)
def _digest(path: Path, *stamp: int) -> str:
    """The stamp is only part of the cache's key, so that a file that changed is read again."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
