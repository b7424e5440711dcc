"""A seeded sample of the fault injection in `faults.py`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the harness forks")
def test_no_failed_operation_and_no_kill_loses_a_file():
    line = [sys.executable, Path(__file__).with_name("faults.py"), "--sample", "4", "--random-kills", "8"]
    run = subprocess.run(line, capture_output=True, text=True)
    assert run.returncode == 0 and run.stdout.count("| 4 | 4 | 1 | 0 |") == 8, run.stderr
