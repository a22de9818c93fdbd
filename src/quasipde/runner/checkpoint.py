"""Checkpoints: a ZIP archive of NumPy arrays, replaced atomically as a run goes on."""

import json
import time
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import remove_drafts, replacing
from ..methods.method import Method
from ..methods.task import Saved
from ..runtime.arrays import Array
from ..runtime.errors import InputError

_FORMAT = "quasipde checkpoint"
_VERSION = 1
# Saving takes at most this share of the run, and happens at most once a second.
_SHARE_OF_TIME = 0.05


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is not a quasipde checkpoint, or is damaged; delete it, or choose another file")


class _Record(Sequence[Array]):
    """Reads an array only when asked, so that a rank skips the values that are not its own."""

    def __init__(self, archive: zipfile.ZipFile, number: int, length: int) -> None:
        self.archive, self.number, self.length = archive, number, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, place: Any) -> Any:
        name = f"{self.number}/{range(self.length)[place]}.npy"
        try:
            with self.archive.open(name) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)
        except (zipfile.BadZipFile, KeyError, ValueError, OSError):
            raise _damaged(Path(str(self.archive.filename))) from None


class CheckpointFile:
    """One file for a whole run. A run may pass through stages, each a method on a torus; the file holds the latest."""

    def __init__(self, path: Path, say: Callable[[str], object]) -> None:
        self.path, self.say, self.identity = path, say, dict[str, Any]()
        self.archive: zipfile.ZipFile | None = None
        self.header: dict[str, Any] = {}

    def first_method(self, fingerprint: str) -> str | None:
        """The name of the method that began the file, if it is a checkpoint of this problem."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                identity = json.loads(archive.read("header.json"))["identity"]
                return str(identity["method"]) if identity["problem"] == fingerprint else None
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, OSError):
            return None

    def for_stage(self, fingerprint: str, method: Method, axes: int) -> "CheckpointFile":
        self.team, self.stage, self.next_save = method._team, [method._name, axes], 0.0
        if not self.identity:
            with self.team.together():
                self.identity = {"problem": fingerprint, "settings": method._settings, "method": method._name}
                self._open()
        return self

    def _open(self) -> None:
        if self.team.rank == 0:
            remove_drafts(self.path)
        if not self.path.exists():
            return
        try:
            self.archive = zipfile.ZipFile(self.path)
            self.header = json.loads(self.archive.read("header.json"))
            known = self.header["format"] == _FORMAT and self.header["version"] <= _VERSION
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, OSError):
            known = False
        if not known:
            raise _damaged(self.path)
        if self.header["identity"] != self.identity:
            raise InputError(
                f"the checkpoint {self.path} belongs to another problem, method, size or tol; "
                "delete it, or name another"
            )

    def due(self) -> bool:
        # A later stage that is waiting in the file must not be overwritten by an earlier one.
        return self.team.broadcast(not self.header and time.monotonic() >= self.next_save)

    def restore(self) -> Saved | None:
        if self.archive is None or self.header.get("stage") != self.stage:
            return None
        header, self.header = self.header, {}
        self.say(f"resuming from {self.path}")
        return Saved(header["state"], [_Record(self.archive, *entry) for entry in enumerate(header["lengths"])])

    def save(self, state: dict[str, Any], records: Iterable[Sequence[Array]]) -> None:
        started = time.monotonic()
        if self.archive:
            self.archive.close()
        with self.team.together(), self.team.streamed(records) as incoming:
            if self.team.rank == 0:
                with replacing(self.path) as stream, zipfile.ZipFile(stream, "w") as archive:
                    lengths = []
                    for number, record in enumerate(incoming):
                        lengths.append(len(record))
                        for place, array in enumerate(record):
                            with archive.open(f"{number}/{place}.npy", "w", force_zip64=True) as member:
                                np.lib.format.write_array(member, array, allow_pickle=False)
                    header = {"format": _FORMAT, "version": _VERSION, "identity": self.identity, "stage": self.stage}
                    archive.writestr("header.json", json.dumps(header | {"state": state, "lengths": lengths}))
        self.next_save = time.monotonic() + max(1.0, (time.monotonic() - started) / _SHARE_OF_TIME)
