"""Each run has a new token, yet a tab that was let in goes on when the same command is started again.

The tab is given a secret that depends on the user and on what is edited, and it never sends that secret. The token is
a hash of the secret, a public nonce and the port. So whoever takes the port of a stopped editor learns only a token
that no longer works.
"""

import contextlib
import hmac
import os
import secrets
import tempfile
from pathlib import Path

import platformdirs

KEY_BYTES = 32


def secret_for(place: str) -> str:
    """Return the secret for the path of an output or an archive. Without a path, no later run has the same one."""
    return _hashed(_users_key() if place else secrets.token_bytes(KEY_BYTES), place)


def token_for(secret: str, nonce: str, port: int) -> str:
    """Return a run's token. The page computes the same in api.js."""
    return _hashed(secret.encode(), f"{nonce} {port}")


def _hashed(key: bytes, message: str) -> str:
    return hmac.new(key, os.fsencode(message), "sha256").hexdigest()[:40]


def _users_key() -> bytes:
    """Return the random key that only this user can read, and make it if need be. If it cannot be kept, it is new."""
    path = platformdirs.user_state_path("scanmend") / "editor.key"
    with contextlib.suppress(OSError), path.open("rb") as file:
        facts = os.fstat(file.fileno())
        is_private = os.name == "nt" or (facts.st_uid == os.geteuid() and not facts.st_mode & 0o077)
        if is_private and len(key := file.read()) == KEY_BYTES:
            return key
    key = secrets.token_bytes(KEY_BYTES)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as new:  # which only its owner can read
            new.write(key)
        Path(new.name).replace(path)
    return key
