import os
from pathlib import Path

import pytest

# Tests must give the same results with a network and without. So they detect with the small network alone, unless
# they ask for `with_encoder`.
USERS_MODELS = os.environ.setdefault("USERS_SCANMEND_MODELS", os.environ.get("SCANMEND_MODELS", ""))  # xdist inherits
os.environ["SCANMEND_MODELS"] = str(Path(__file__).parent / "no models")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    """For the tests, and for the examples in docstrings."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def with_encoder(monkeypatch):
    """Let detection use the large model. Without a network or a copy the test is skipped, but never in CI."""
    from scanmend.stages.detect import download

    monkeypatch.setenv("SCANMEND_MODELS", USERS_MODELS)
    try:
        return download.weights_file()
    except download.NoEncoder as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"there is no encoder: {error}")


@pytest.fixture(params=["both models", "small network alone"])
def either_way(request):
    if request.param == "both models":
        request.getfixturevalue("with_encoder")
