from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from scanmend.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def command(capsys):
    """Run the command in this process, and give its exit status, output and messages."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, "".join(line for line in err.splitlines(True) if "compiling" not in line)

    return run


@pytest.fixture(scope="session")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as running:
        yield running


@pytest.fixture
def archive(command):
    """Run `scanmend archive in out`, with this job if there is one."""

    def run(job=None, *words):
        if job is not None:
            Path("job.toml").write_text(job, encoding="utf-8")
        return command("archive", "in", "out", *(() if job is None else ("--config", "job.toml")), *words)

    return run
