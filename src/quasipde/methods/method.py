"""The one interface of a numerical method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from ..runtime.ranks import Team
from .outcome import Outcome
from .task import Task


@dataclass(frozen=True)
class Method(ABC):
    """A way to solve problems. Its fields are its numerical settings; it holds nothing of the problem.

    A job lists the methods that take its kind of problem, so a method is only given the kinds that it knows.
    """

    _takes_voids: ClassVar[bool] = False
    _takes_zero_order: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @property
    def _settings(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "comm"}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items() if v is not None}

    @property
    def _team(self) -> Team:
        return Team()

    def _check(self, problem: Any) -> None:  # noqa: B027
        """Raise InputError, with a cure, if the method does not apply."""

    def _can_resume(self, problem: Any) -> bool:
        """Whether it writes checkpoints for this problem."""
        return False

    def _can_share(self, problem: Any, with_checkpoints: bool) -> bool:
        """Whether the ranks of its field `comm` would share the work."""
        return False

    def _memory(self, task: Task[Any], ranks: int = 1) -> float | None:
        """Bytes on each rank, where the settings fix it."""
        return None

    @abstractmethod
    def _run(self, task: Task[Any]) -> Outcome:
        """Keep within `task.max_memory`, tell `task.log` of each step, and set `certified` only for a proof."""
