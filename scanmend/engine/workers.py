"""This module asks a cluster's workers which software and processors they have."""

import sys
from typing import Any

from scanmend.engine import software
from scanmend.errors import InputError


def check_workers(client: Any) -> None:
    """Refuse workers that have other software. Tasks check this too, for workers that join later."""

    def signature() -> str:  # nested, so that it is sent as code to a worker that lacks this module
        try:
            from scanmend.engine.software import signature
        except ImportError:
            return "no scanmend, or an older one"
        return signature()

    for address, found in client.run(signature, on_error="ignore").items():
        if found != software.signature():
            raise InputError(f"the worker {address} has {found}, but this is {software.signature()}; install the same")


def working_agents() -> list[dict[str, str]]:
    """Return the software and processor of each worker of the cluster in use, or else those of this process."""
    try:
        client = sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return [software.agents()]
    return list(client.run(_agents, on_error="ignore").values())


def merged(agents: list[dict[str, str]]) -> dict[str, str]:
    """Merge the descriptions of several workers. Where they differ, every value is listed."""
    return {key: "; ".join(sorted({each[key] for each in agents})) or "unknown" for key in software.agents()}


def _agents() -> dict[str, str]:
    return software.agents()
