"""What may be replaced: never an input, and in a folder only what krr-tf can prove it wrote.

A name proves nothing, since a user's files may have the same. The proof is a receipt in the
folder, which holds the digest of each file as it was written.
"""

import hashlib
import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from krr_tf.errors import KrrError
from krr_tf.formats.files.atomic import atomic_file, atomic_folder, refuse_existing, writing
from krr_tf.formats.files.folders import contents

RECEIPT = ".krr-tf.json"


def refuse_inputs(output: Path, inputs: Iterable[Path]) -> None:
    """Stop if `output` is one of `inputs` or holds one, by whatever link or spelling."""
    with writing(output):
        if not (target := output.resolve()).exists():
            return
        for given in inputs:
            if not given.exists():
                continue
            if given.samefile(target):
                relation = "is also an input" if given == output else f"is the input {given}"
            elif target.is_dir() and any(map(target.samefile, given.resolve().parents)):
                relation = f"holds the input {given}"
            else:
                continue
            raise KrrError(f"{output} {relation}, so it is not replaced. Choose another name.")


def sign(folder: Path, names: Iterable[str]) -> None:
    """Enter the files `names`, which krr-tf has just written, in the receipt of `folder`."""
    with atomic_file(folder / RECEIPT, overwrite=True) as scratch:
        digests = _receipt(folder) | {name: _digest(folder / name) for name in names}
        scratch.write_text(json.dumps({"sha256": digests}, indent=1), encoding="utf-8")


def refuse_unsigned(folder: Path, names: Iterable[str] | None = None) -> None:
    """Stop unless the files `names` in `folder`, or all, are absent or as krr-tf wrote them."""
    with writing(folder):
        if not (place := folder.resolve()).is_dir():
            return
        digests = _receipt(place)
        held = {*_names_in(place)} - {RECEIPT}
        chosen = sorted(held) if names is None else [n for n in names if (place / n).exists()]
        for name in chosen:
            path = place / name
            if name not in digests or path.is_symlink() or not path.is_file():
                cause = "which krr-tf did not write" + ", or cannot tell that it did" * (
                    not digests
                )
            elif _digest(path) != digests[name]:
                cause = "which has changed since krr-tf wrote it"
            else:
                continue
            raise KrrError(
                f"{folder} holds {name}, {cause}, so nothing is replaced. Choose another name or, "
                "if this is an earlier result that you no longer need, delete it yourself."
            )


def check_folder_output(path: Path, overwrite: bool) -> None:
    """Stop unless a folder may take the place of `path`."""
    if path.resolve().exists() and not path.resolve().is_dir():
        raise KrrError(f"{path} is a file, where the name of a folder is needed.")
    refuse_unsigned(path)  # first, so that --overwrite is not offered where it would not help
    refuse_existing(path, overwrite)


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder, which is signed and takes the place of `path` on success."""
    path = path.resolve()
    earlier = path.with_name(f".replaced-{uuid.uuid4().hex[:12]}")
    try:
        with atomic_folder(path) as scratch:
            yield scratch
            sign(scratch, [*_names_in(scratch)])
            if path.exists():
                refuse_unsigned(path)  # a file may have been added meanwhile
                path.rename(earlier)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
    shutil.rmtree(earlier, ignore_errors=True)


def _names_in(folder: Path) -> Iterator[str]:
    """Of all files under it, and of links and empty folders."""
    for path in contents(folder):
        inner = [*_names_in(path)] if path.is_dir() and not path.is_symlink() else []
        yield from [f"{path.name}/{name}" for name in inner] or [path.name]


def _receipt(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / RECEIPT).read_bytes())["sha256"])
    except (OSError, ValueError, TypeError, KeyError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
