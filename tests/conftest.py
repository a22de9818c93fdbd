import contextlib
import gc
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings
from known import in_process

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests start more ranks than there are cores, so MPICH's ranks must sleep while they wait, and not spin.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")
# With this set, each process that a test starts would compile the whole package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Numba's compiler leaves millions of objects. Python's default would go through all of them every few seconds.
gc.set_threshold(*gc.get_threshold()[:2], 1000)

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("brief", settings.get_profile("quick"), max_examples=4)
settings.load_profile("quick")


@pytest.fixture
def process(tmp_path):
    """Runs the command as a new process in a scratch folder, and checks its status and that it shows no traceback."""

    def run(*arguments, status=0, launcher=(), **options):
        line = [*launcher, sys.executable, "-m", "quasipde", *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=240, check=False, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture
def command(process, tmp_path):
    """The same without the two seconds that a new Python takes, unless a launcher or an environment needs one."""

    def run(*arguments, status=0, **options):
        if options:
            return process(*arguments, status=status, **options)
        with contextlib.chdir(tmp_path):
            return in_process(*arguments, status=status)

    return run


@pytest.fixture(autouse=True)
def _close_figures():
    """Matplotlib warns once many are open."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
