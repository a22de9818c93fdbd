"""The layout's rules, the public names, and the documentation's code."""

import ast
import re
import shlex
from importlib.util import resolve_name
from pathlib import Path

import pytest
from known import EXAMPLES, ROOT

import quasipde as qp

PACKAGE = Path(qp.__file__).parent
LAYERS = ["version", "runtime", "functions", "ellipticity", "problem", "fingerprint", "results", "methods", "choice", "api",
          "files", "media", "files.problem_file", "plots", "paper", "cli", "__main__", "__init__"]  # fmt: skip
METHODS = {"adaptive", "collocation", "compressed", "periodic", "filtered"}
# result.plot(), .save() and .export() and Function.plot() load their layer when they are called.
CONVENIENCES = {("results", "plots"), ("results", "files"), ("functions", "plots")}


def imports():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        package = ".".join(["quasipde", *module.split(".")[:-1]])
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), package)
                for name in node.names:
                    yield module, f"{base}.{name.name}".removeprefix("quasipde."), node in tree.body


def layer(module):
    return max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len)


def test_imports_run_downwards_and_no_method_knows_another():
    for module, target, at_top in imports():
        if LAYERS.index(layer(target)) > LAYERS.index(layer(module)):
            assert not at_top
            assert (layer(module), layer(target)) in CONVENIENCES, (module, target)
        if layer(module) == layer(target) == "methods":
            assert target.split(".")[1] not in METHODS - {module.split(".")[1]}, (module, target)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for owner, names in ((qp, qp.__all__), (qp.media, qp.media.__all__)):
        for name in names:
            assert getattr(owner, name) is not None
            assert re.search(rf"`(media\.)?{name}\b", page), name


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_documentations_code_runs(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    text, names = (ROOT / page).read_text(), {}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, names)
    for line in re.findall(r"^quasipde (.*?)(?: +#.*)?$", text, re.MULTILINE):
        assert command(*shlex.split(line)).stdout
