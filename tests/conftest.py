import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("brief", settings.get_profile("quick"), max_examples=4)
settings.load_profile("quick")


@pytest.fixture
def command(tmp_path):
    """Runs the command in a scratch folder, and checks its status and that it shows no traceback."""

    def run(*arguments, status=0, launcher=(), **options):
        line = [*launcher, sys.executable, "-m", "quasipde", *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=240, check=False, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run
