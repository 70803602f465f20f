"""The folder of a running fit: finished results are kept, so that it can go on after a stop."""

import json
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from krr_tf.errors import KrrError, KrrWarning
from krr_tf.fitting.learning import Room
from krr_tf.fitting.logs import Logs
from krr_tf.formats.files.atomic import atomic_file, writing
from krr_tf.model.folder import MANIFEST, UNFINISHED, locked, refuse_foreign
from krr_tf.model.record import Model
from krr_tf.model.storage import (
    FORMAT_VERSION,
    load,
    read_manifest,
    read_record,
    write_model,
    write_record,
)
from krr_tf.training.loudspeaker import Pattern

_IDENTITY, _FORMAT = "run.json", "format_version"
_UNSTATED = {"--calibrate": "off", "--thorough": False, "--walls": None}  # by finished formats 1-4


@dataclass(frozen=True)
class Journal:
    """Without a folder it keeps nothing."""

    folder: Path | None = None
    identity: dict[str, Any] | None = None
    model: Model | None = None  # if the run had already finished
    logs: Logs = field(default_factory=Logs)

    def get(self, kind: str | None, index: int) -> Any:
        if (
            self.folder is None
            or kind is None
            or not (path := _part(self.folder, kind, index)).exists()
        ):
            return None
        try:
            return read_record(path, (Room, Pattern))
        except KrrError:  # damaged since it was written: it is simply made again
            return None

    def put(self, kind: str | None, index: int, record: Any) -> None:
        if self.folder is not None and kind is not None:
            write_record(_part(self.folder, kind, index), record)

    def finish(self, model: Model) -> None:
        if self.folder is not None:
            write_model(self.folder, model, self.identity)
            _clear(self.folder)


def _part(folder: Path, kind: str, index: int) -> Path:
    return folder / UNFINISHED / f"{kind}-{index:06d}.npz"


def _clear(folder: Path) -> None:
    (folder / UNFINISHED / _IDENTITY).unlink(missing_ok=True)
    shutil.rmtree(folder / UNFINISHED, ignore_errors=True)
    for scratch in folder.glob(".partial-*"):
        scratch.unlink()


def check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    """Stop, before any work, if the fit may not write `folder`."""
    if resume and (overwrite or folder is None):
        raise KrrError("--resume needs --out, and cannot go with --overwrite.")
    if folder is None or not folder.exists():
        return
    refuse_foreign(folder)
    with locked(folder):
        _refuse_taken(folder, resume or overwrite)


def _refuse_taken(folder: Path, allowed: bool) -> None:
    if allowed:
        return
    if (folder / UNFINISHED / _IDENTITY).exists():
        raise KrrError(
            f"{folder} already exists and holds an unfinished fit. Pass --resume to finish it, "
            "or --overwrite to start again."
        )
    if (folder / MANIFEST).exists():
        raise KrrError(f"{folder} already exists. Choose another name, or pass --overwrite.")


@contextmanager
def open_journal(
    folder: Path | None, identify: Callable[[], dict[str, Any]], resume: bool, overwrite: bool
) -> Iterator[Journal]:
    """Hold `folder` for one fit. An earlier model stays until its replacement is whole."""
    if folder is None:
        yield Journal()
        return
    identity, record = identify(), folder / UNFINISHED / _IDENTITY
    with locked(folder):
        _refuse_taken(folder, resume or overwrite)
        if resume and record.exists() and read_manifest(record).get(_FORMAT) != FORMAT_VERSION:
            message = f"{folder} holds an unfinished fit of another format, so it starts again."
            warnings.warn(message, KrrWarning, stacklevel=6)
            resume = False
        if resume and record.exists():
            _refuse_changed(folder, read_manifest(record), identity)
        elif resume and (folder / MANIFEST).exists():
            run = read_manifest(folder / MANIFEST).get("run") or {}
            _refuse_changed(folder, _UNSTATED | run, identity)
            yield Journal(model=load(folder))
            return
        else:
            with writing(folder):
                _clear(folder)
                with atomic_file(record) as scratch:
                    scratch.write_text(json.dumps(identity | {_FORMAT: FORMAT_VERSION}))
                shutil.rmtree(folder / "logs", ignore_errors=True)
        with closing(Logs(folder / "logs")) as logs:
            yield Journal(folder, identity, logs=logs)


def _refuse_changed(folder: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    if changed := [name for name in now if name not in before or before[name] != now[name]]:
        raise KrrError(
            f"Cannot resume {folder}: this run differs from the first in {', '.join(changed)}. "
            "Repeat the first command, or pass --overwrite in place of --resume."
        )
