import pytest


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    """For the tests, and for the examples in docstrings."""
    monkeypatch.chdir(tmp_path)
