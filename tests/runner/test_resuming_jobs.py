"""The jobs for spectra and states, stopped after a checkpoint and run again."""

import json

import numpy as np
import pytest
from known import in_process

from quasipde.runner.checkpoint import CheckpointFile

WAVES = "(cos(x) + 0.7*cos(sqrt(2)*x))/12"
JOBS = {
    "spectrum": (["spectrum", "--energies", "0,1", "--width", 0.2, "--method", "adaptive"], "dos", 4),
    "proved state": (["ground-state", "--tol", 1e-12], "energy", 2),
    "condensate": (["ground-state", "--interaction", 0.1, "--tol", 1e-10], "energy", 1),
    "eigenstates": (["eigenstates", "--window", "0:100", "--count", 3], "energies", 1),
    "packet": (["schrodinger", "--initial", "exp(-x**2/4)", "--times", "1,30"], "spread", 3),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_resumed_job_does_less_for_the_same_answer(name, tmp_path, monkeypatch):
    (flags, key, lives), save, saves = JOBS[name], CheckpointFile.save, []
    line = [*flags, "--potential", WAVES, "--json"]

    def save_and_stop(self, *arguments):
        saves.append(save(self, *arguments))
        if len(saves) == lives:
            raise KeyboardInterrupt

    whole = json.loads(in_process(*line).stdout)
    with monkeypatch.context() as patch:
        patch.setattr(CheckpointFile, "due", lambda _: True)
        patch.setattr(CheckpointFile, "save", save_and_stop)
        in_process(*line, "--checkpoint", tmp_path / "c", status=130)
    resumed = json.loads(in_process(*line, "--checkpoint", tmp_path / "c").stdout)
    np.testing.assert_allclose(resumed[key], whole[key], rtol=1e-7)
    assert resumed["iterations"] < whole["iterations"]
