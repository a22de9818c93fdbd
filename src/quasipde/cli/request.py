"""What the user asked for: a problem file overridden by flags, turned into the library's arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from ..api.choice import METHODS, named_method
from ..api.running import Request, checked_tol
from ..api.tasks import Options, Task
from ..files.atomic import check_writable
from ..files.export import WRITERS
from ..files.frames import SERIES_SUFFIXES, require_apart
from ..files.result_file import check_result_name
from ..functions.function import Function, Window, checked_dim
from ..methods.method import Method
from ..paper.compressed import Compressed
from ..paper.filtered import Filtered
from ..paper.periodic import Periodic
from ..physics.equations.isotropic import CONSTANTS
from ..physics.posing.linear import SourceLike, source_for
from ..results.result import Result
from ..runtime.errors import InputError, shorten, unknown
from ..runtime.memory import parse_bytes
from .brackets import matrix_of, vector_of
from .problem_file import LATER_KEYS, Description
from .scan import is_scan, scan_entries
from .tasks import TASK_KEYS, refuse_other_keys, task_entries, task_of

# The command's options, by the names that click gives them.
Flags: TypeAlias = dict[str, Any]

_METHODS: dict[str, type[Method]] = {**METHODS, "compressed": Compressed, "periodic": Periodic, "filtered": Filtered}


def _material(stated: Mapping[str, Any], flags: Flags) -> dict[str, Any]:
    """The entry "coefficient" or "elastic". A whole material in flags replaces the file's; one constant amends it."""
    constants = {key: matrix_of(flags[key]) for key in (*CONSTANTS, "stiffness") if flags[key] is not None}
    plane = {} if flags["plane"] is None else {"plane": flags["plane"]}
    if flags["coefficient"] is not None:
        if constants or plane:
            raise InputError(
                f"--coefficient is for conduction, and --{next(iter(constants | plane))} for elasticity; give one"
            )
        return {"coefficient": matrix_of(flags["coefficient"])}
    if constants or "elastic" in stated:
        table = stated.get("elastic", {})
        if len(constants) > 1 or "stiffness" in constants:
            table = {key: value for key, value in table.items() if key == "plane"}
        return {"elastic": table | constants | plane}
    if "coefficient" not in stated or plane:
        raise InputError(
            f"there is no {'elastic material for --plane' if plane else 'coefficient'}; give a problem file that has "
            'one, or --coefficient "2 + cos(x)", or for a solid --young "2 + cos(x)" --poisson 0.3'
        )
    return {"coefficient": stated["coefficient"]}


def _linear_entries(job: str, stated: Description, flags: Flags) -> dict[str, Any]:
    given = {key: vector_of(flags[key]) for key in ("source", "exact") if flags[key] is not None}
    dropped = {"coefficient", "elastic"}
    if job == "homogenize":
        dropped |= {"source", "exact", *LATER_KEYS}
    else:
        dropped |= {"source", "exact"} if given else set()
        given |= {} if flags["reaction"] is None else {"reaction": flags["reaction"]}
        refuse_other_keys(job, stated.entries, set(LATER_KEYS) - {"reaction"})
    given |= _material(stated.entries, flags)
    entries = {key: value for key, value in stated.entries.items() if key not in dropped} | given
    if job == "solve" and ("source" in entries) == ("exact" in entries):
        raise InputError("solve needs either a source or an exact solution, not both; give --source or --exact")
    return entries


def describe(job: str, flags: Flags) -> Description:
    if job not in TASK_KEYS and is_scan(flags):
        stated, flags = Description(scan_entries(flags)), flags | dict.fromkeys(("period", *CONSTANTS, "stiffness"))
    else:
        stated = Description.read(flags["problem"]) if flags["problem"] else Description()
    entries = (task_entries if job in TASK_KEYS else _linear_entries)(job, stated, flags)
    entries |= {key: flags[key] for key in ("dim", "tol", "max_memory") if flags[key] is not None}
    method = dict(stated.method)
    if flags["method"] is not None and flags["method"].lower() != str(method.get("name", "")).lower():
        # Settings that the file gives for another method do not carry over.
        method = {"name": flags["method"]} | ({} if "name" in method else method)
    if flags["size"] is not None:
        sizes = flags["size"].split(",")
        method["size"] = sizes if len(sizes) > 1 else sizes[0]
    method |= {key: flags[key] for key in ("period", "subdivide") if flags[key] is not None}
    return replace(stated, entries=entries, method=method, job=job)


@dataclass(frozen=True)
class Settings:
    dim: int | None
    tol: float | None
    method: Method | None
    max_memory: int | None

    @classmethod
    def of(cls, description: Description) -> "Settings":
        dim, tol = (description.number(description.entries.get(key), key) for key in ("dim", "tol"))
        memory = description.entries.get("max_memory")
        settings = {key: description.number(value, key) for key, value in description.method.items()}
        if "period" in settings and "name" not in settings:
            raise InputError("a period needs a method that uses one; add --method periodic or --method filtered")
        name = settings.pop("name", "mesh" if "subdivide" in settings else "collocation" if settings else None)
        if name is not None and not isinstance(name, str):
            raise InputError(f"the method's name must be text in quotes, not {shorten(name)}")
        if isinstance(settings.get("preconditioner"), str):
            settings["preconditioner"] = settings["preconditioner"].lower()
        return cls(
            None if dim is None else checked_dim(dim),
            None if tol is None else checked_tol(tol),
            None if name is None else named_method(name, settings, _METHODS),
            None if memory is None else parse_bytes(memory),
        )

    def task(self, description: Description, before: Result | None = None) -> Task:
        return task_of(description, Options(self.dim, self.tol, self.method, self.max_memory), before)


def request_of(description: Description, settings: Settings) -> tuple[Request, SourceLike | None]:
    """The library's arguments, and the exact solution that the source may come from."""
    coefficient = description.coefficient()
    source, exact, reaction = (
        description.function(description.entries.get(key), key) for key in ("source", "exact", "reaction")
    )
    if exact is not None:
        source = source_for(coefficient, exact)
        if isinstance(source, Function) and isinstance(reaction, Function):
            source += reaction * exact
    return Request(coefficient, source, settings.dim, settings.tol, settings.max_memory, reaction), exact


def check_outputs(flags: Flags, description: Description) -> None:
    """Refuse before the work whatever could not be written after it."""
    animations = [".gif"] if "times" in description.entries and not flags["sweep"] else []
    if flags["plot"]:
        from ..plots.figures import PICTURE_SUFFIXES

        if flags["plot"].suffix.lower() not in (*PICTURE_SUFFIXES, *animations):
            raise unknown("kind of picture file", flags["plot"].suffix, (*PICTURE_SUFFIXES, *animations))
    taken = {path.resolve() for path in (flags["problem"], *description.data_files()) if path}
    for path in filter(None, (*flags["out"], flags["plot"], flags["checkpoint"])):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output of this run; choose another name")
        taken.add(path.resolve())
    for path in flags["out"]:
        if path.suffix.lower() not in (*WRITERS, *animations):
            check_result_name(path)
        if "times" in description.entries and path.suffix.lower() in SERIES_SUFFIXES:
            require_apart(path, taken)


def window(text: str | None) -> Window | None:
    if text is None:
        return None
    if ":" not in text:
        raise InputError(f"--window {text} has no range; write LOW:HIGH, as in 0:10 or 0:10,0:5")
    spans = [Description().number(part.split(":") if ":" in part else part, "--window") for part in text.split(",")]
    return spans[0] if len(spans) == 1 else spans
