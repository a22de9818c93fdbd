"""The layout's rules, the public names, and the documentation's code."""

import ast
import doctest
import graphlib
import inspect
import re
import shlex
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import tifffile
from known import EXAMPLES, ROOT

import quasipde as qp

PACKAGE = Path(qp.__file__).parent
# What each part may import, beside itself. Any part may import those of BASE that come before it there.
BASE = ["version", "runtime", "lattice", "expressions", "ranges", "formulas", "functions"]
PHYSICS = "physics.core physics.equations physics.posing"
METHOD = "physics.core results solvers methods"
MESH = f"{METHOD} methods.mesh.grid methods.mesh.enclosures methods.mesh.sharp"
MESH_METHODS = [
    f"methods.mesh.{name}"
    for name in ["voxels", "fitted", "tilings", "laminates", "proved", "transfer", "differences", "states"]
]
ALLOWED = {
    "physics.core": "",
    "physics.equations": "physics.core",
    "physics.posing": "physics.core physics.equations",
    "files": "physics.core",
    "media": "physics.core files",
    "plots": "physics.core files",
    "results": f"{PHYSICS} files plots",
    "solvers": "physics.core",
    "spectral": "physics.core",
    "methods": METHOD,
    "methods.adaptive": METHOD,
    "methods.collocation": f"{METHOD} spectral",
    "methods.mesh.enclosures": "",
    "methods.mesh.grid": METHOD,
    "methods.mesh.sharp": MESH,
    **dict.fromkeys(MESH_METHODS, MESH),
    "methods.mesh": " ".join([MESH, *MESH_METHODS]),
    "paper": f"{METHOD} {PHYSICS}",
    "runner": "physics.core physics.equations files results methods",
    "jobs": f"{PHYSICS} files plots results runner paper methods methods.adaptive methods.collocation methods.mesh"
    " methods.mesh.sharp methods.mesh.laminates",
    "paper.experiments": f"{METHOD} {PHYSICS} files plots paper jobs",
    "cli": f"{PHYSICS} files media plots results runner paper.experiments",
    "__main__": "cli",
}
# Function.plot() loads its part when it is called, and so does function() when it is given a medium's name.
LOADED_LATE = {("functions", "plots"), ("functions", "media")}


def imports_by_file():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        package = ".".join(["quasipde", *module.split(".")[:-1]])
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), package)
                for name in node.names:
                    yield module, f"{base}.{name.name}".removeprefix("quasipde."), node in tree.body


@cache
def imports():
    return list(imports_by_file())


def part_of(module):
    return max((part for part in (*BASE, *ALLOWED) if f"{module}.".startswith(f"{part}.")), key=len)


def test_each_part_imports_only_what_is_allowed():
    for module, target, at_top in imports():
        own, other = part_of(module), part_of(target)
        allowed = BASE[: BASE.index(own)] if own in BASE else [*BASE, *ALLOWED[own].split()]
        assert other in (own, *allowed) or (not at_top and (own, other) in LOADED_LATE), (module, target)


@pytest.mark.parametrize("folder", ["expressions", "physics", "methods", "results", "runner", "jobs"])
def test_no_modules_import_each_other(folder):
    graph = {}
    for module, target, _ in imports():
        if module.startswith(f"{folder}."):
            graph.setdefault(module, set()).update([target, target.rpartition(".")[0]])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph) > 3


def test_the_command_the_files_and_the_pictures_know_no_class_of_result():
    names = [name for name in qp.__all__ if qp.Result in getattr(getattr(qp, name), "__mro__", ())[1:]]
    assert len(names) >= 4
    for folder in ("cli", "files", "plots"):
        for path in (PACKAGE / folder).rglob("*.py"):
            assert not re.search(rf"\b({'|'.join(names)}|FieldResult)\b", path.read_text()), path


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
