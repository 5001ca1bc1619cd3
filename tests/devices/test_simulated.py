"""Run the checks of on_simulated.py in a process of their own, since a device cannot be removed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.devices import simulated


@pytest.mark.thorough
def test_the_whole_workflow_on_a_simulated_accelerator(tmp_path):
    checks = Path(__file__).with_name("on_simulated.py")
    environment = os.environ | {"SIMULATED_DEVICE": str(simulated.build(tmp_path))}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout[-20000:] + finished.stderr[-5000:]
