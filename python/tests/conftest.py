import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[2]


@pytest.fixture(scope="session")
def command():
    """Runs one of the project's binaries, which python/check builds, and returns its output."""

    def run(name, *arguments, status=0):
        assert shutil.which(name), f"{name} is not on the PATH; run the tests with python/check"
        done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout if status == 0 else done.stderr

    return run
