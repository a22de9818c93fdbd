"""A hook of MkDocs that lists every public name in docs/api.md, for mkdocstrings to fill in from the docstrings."""

import inspect
from typing import Any

import quasipde as qp

SECTIONS = ("Jobs", "Results", "Functions and solids", "Media", "Methods", "Errors")
# For the classes that users never construct themselves, whose constructors are private.
WITHOUT_CONSTRUCTOR = "\n    options: {merge_init_into_class: false}"


def section_of(item: Any) -> str:
    if inspect.isclass(item):
        if issubclass(item, Exception):
            return "Errors"
        if any(base.__name__ == "Method" for base in item.__mro__):
            return "Methods"
        return "Results" if hasattr(item, "save") else "Functions and solids"
    if item is qp.load:
        return "Results"
    return "Jobs" if {"tol", "job"} & set(inspect.signature(item).parameters) else "Functions and solids"


def reference() -> str:
    paths: dict[str, list[str]] = {section: [] for section in SECTIONS}
    for name in qp.__all__:
        if callable(item := getattr(qp, name)):
            paths[section_of(item)].append(name)
    paths["Media"] = [f"media.{name}" for name in qp.media.__all__]
    lines = []
    for section, names in paths.items():
        lines.append(f"## {section}")
        for name in names:
            options = WITHOUT_CONSTRUCTOR if section == "Results" or name == "Function" else ""
            lines.append(f"::: quasipde.{name}{options}")
    return "\n\n".join(lines)


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    return f"{markdown}\n\n{reference()}\n" if page.file.src_uri == "api.md" else markdown
