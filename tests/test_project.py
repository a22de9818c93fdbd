"""The layout's rules, the public names, and the documentation's code."""

import ast
import doctest
import inspect
import re
import shlex
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import tifffile
from known import EXAMPLES, ROOT

import quasipde as qp

PACKAGE = Path(qp.__file__).parent
LAYERS = [
    "version",
    "runtime",
    "lattice",
    "expressions",
    "ranges",
    "formulas",
    "functions",
    "physics",
    "results",
    "solvers",
    "spectral",
    "methods",
    "api",
    "files",
    "media",
    "plots",
    "paper",
    "cli",
    "__main__",
    "__init__",
]
METHODS = {"adaptive", "collocation", "mesh"}
# result.plot(), .save() and .export() and Function.plot() load their layer when they are called,
# and so does function() when it is given a medium's name.
CONVENIENCES = {("results", "plots"), ("results", "files"), ("functions", "plots"), ("functions", "media")}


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
    return module.partition(".")[0]


def test_imports_run_downwards_and_no_method_knows_another():
    for module, target, at_top in imports():
        if LAYERS.index(layer(target)) > LAYERS.index(layer(module)):
            assert not at_top
            assert (layer(module), layer(target)) in CONVENIENCES, (module, target)
        if layer(module) == layer(target) == "methods":
            assert target.split(".")[1] not in METHODS - {module.split(".")[1]}, (module, target)


def test_every_public_name_is_documented():
    from runpy import run_path

    generated = run_path(str(ROOT / "docs" / "hooks" / "reference.py"))["reference"]().splitlines()
    introduction = (ROOT / "docs" / "api.md").read_text()
    for owner in (qp, qp.media):
        for name in owner.__all__:
            if callable(item := getattr(owner, name)):
                assert item.__doc__, name
                assert f"::: {owner.__name__}.{name}" in generated, name
            else:
                assert f"`qp.{name}" in introduction, name


def test_no_method_asks_which_equation_it_serves():
    for module, target, _ in imports():
        if layer(module) in ("methods", "spectral", "solvers"):
            assert not target.startswith(("physics.conduction", "physics.elastic", "physics.isotropic")), (
                module,
                target,
            )


def public_objects():
    for owner in (qp, qp.media):
        for name in owner.__all__:
            if callable(item := getattr(owner, name)):
                yield pytest.param(item, id=name)
            if isinstance(item, type) and not issubclass(item, Exception):
                for member, method in inspect.getmembers(item, inspect.isroutine):
                    is_ours = inspect.isfunction(method) or inspect.ismethod(method)
                    if is_ours and (member[0] != "_" or member == "__call__"):
                        yield pytest.param(method, id=f"{name}.{member}")
    yield pytest.param(qp.Function.projection, id="Function.projection")


@pytest.mark.parametrize("item", list(public_objects()))
def test_every_public_name_has_an_example_that_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(item.__doc__, {"qp": qp, "np": np}, str(item), None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
    if inspect.isroutine(item):
        for name, parameter in inspect.signature(item).parameters.items():
            assert name == "self" or name in item.__doc__.partition("Examples")[0]
            assert parameter.annotation is not Any


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.slow
def test_the_documentations_code_runs(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    tifffile.imwrite("scan.tif", np.array([[0, 255], [255, 255]], dtype=np.uint8))
    text, names = (ROOT / page).read_text(), {}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, names)
    for line in re.findall(r"^quasipde (.*?)(?: +#.*)?$", text, re.MULTILINE):
        printed = command(*shlex.split(line)).stdout
        assert re.search(r'"converged": true|accuracy  +error [<~]|failed  0', printed), printed


def test_no_kernel_hands_python_an_object_in_which_ctrl_c_would_crash():
    called_only_by_kernels = {"aligned_zeros", "_aligned", "_sum_and_difference", "_with_quarter_turns"}
    returned = {
        node.name: ast.unparse(node.returns)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef)
        and {"kernel", "reordering_kernel"} & set(map(ast.unparse, node.decorator_list))
    }
    assert len(returned) > 50
    tuples_of_floats = {"Form", "Cut", "Matrix"}
    for name in set(returned) - called_only_by_kernels:
        words = set(re.findall(r"\w+", returned[name])) - tuples_of_floats
        assert words <= {"None", "int", "float", "bool", "tuple"}, name
