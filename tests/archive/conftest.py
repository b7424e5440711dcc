from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def archive(command):
    """Run `scanmend archive in out`, with this job if there is one."""

    def run(job=None, *words):
        if job is not None:
            Path("job.toml").write_text(job, encoding="utf-8")
        return command("archive", "in", "out", *(() if job is None else ("--config", "job.toml")), *words)

    return run
