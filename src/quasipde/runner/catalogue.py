"""Which jobs there are. This module imports none until it is asked for, so that --help is quick."""

import importlib
from pathlib import Path
from typing import Any

from ..runtime.errors import unknown

# Subclasses of Job by their commands. Each enters itself as it is defined.
DEFINED: dict[str, Any] = {}


def _modules() -> dict[str, Path]:
    paths = sorted((Path(__file__).parents[1] / "jobs").glob("[a-z]*.py"))
    return {path.stem.replace("_", "-"): path for path in paths}


def job_summaries() -> dict[str, str]:
    """One line on each job, by its command."""
    texts = {name: job.__doc__ or "" for name, job in DEFINED.items()}
    texts |= {name: path.read_text(encoding="utf-8") for name, path in _modules().items()}
    return {name: text.partition("\n")[0].strip('" ') for name, text in texts.items()}


def find_job(name: str) -> Any:
    """By the name of its command or of its function."""
    command = name.replace("_", "-")
    if command not in DEFINED:
        if command not in _modules():
            raise unknown("job", name, job_summaries())
        importlib.import_module(f"..jobs.{_modules()[command].stem}", __package__)
    return DEFINED[command]


def all_jobs() -> list[Any]:
    return [find_job(name) for name in {**_modules(), **DEFINED}]
