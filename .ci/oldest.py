"""Print each minimum version that pyproject.toml declares, as an exact requirement for pip."""

import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
project = settings["project"]
extras = [requirement for group in project["optional-dependencies"].values() for requirement in group]
for requirement in settings["build-system"]["requires"] + project["dependencies"] + extras:
    print(requirement.replace(">=", "=="))
