"""What every reader checks first: size limits, from headers, and files that cannot be read."""

import errno
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import BadZipFile

from krr_tf.errors import KrrError

MAX_POSITIONS = 2**20
MAX_PAIRS = 2**24
MAX_SAMPLES = 2**24  # of one response
MAX_AT_ONCE = 2**29  # float64 values that must be in memory together: 4 GiB
MAX_TOTAL = 2**37  # samples of a data set

# RuntimeError is what libsndfile and netCDF raise.
_FAILURES = (
    MemoryError,
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    BadZipFile,
    zlib.error,
    struct.error,
)
_STAND_INS = {
    rb"version https://(git-lfs|hawser)": (
        "is only a Git LFS pointer. Fetch the file with git lfs pull."
    ),
    rb"/annex/objects/": "is only a git-annex pointer. Fetch the file with git annex get.",
    rb"(?i)\s*<(!doctype html|html)": "is a web page, as a failed download leaves. Fetch it again.",
}
# What the libraries say of failures that are no fault of the file.
_NOT_DAMAGE = {
    "unable to lock|file is already open": (
        "it is locked. Close the program that has it open. On a disk without locks, set "
        "HDF5_USE_FILE_LOCKING=FALSE; after a crash of its writer, run h5clear -s on it"
    ),
    "memory allocation|(cannot|can't|unable to|failed to) allocate|(insufficient|out of) memory|"
    "malloc|error -4 ": "there is not enough memory. Close other programs, or use a larger machine",
    "required filter|plugin": (
        "it is compressed with an HDF5 filter that is not installed. Convert it with "
        "h5repack -f GZIP=1"
    ),
}


def check_limit(origin: Path | str, count: float, limit: int, what: str) -> None:
    if count > limit:
        raise KrrError(f"{origin} is too large: {count:,.0f} {what}, where the limit is {limit:,}.")


def check_grid(origin: Path | str, sources: int, receivers: int) -> None:
    check_limit(origin, sources, MAX_POSITIONS, "sources")
    check_limit(origin, receivers, MAX_POSITIONS, "receivers")
    check_limit(origin, sources * receivers, MAX_PAIRS, "pairs")


def check_responses(
    origin: Path | str, sources: int, receivers: int, samples: int, pairs: int | None = None
) -> None:
    """`pairs` is how many were measured, if not all."""
    check_grid(origin, sources, receivers)
    check_limit(origin, samples, MAX_SAMPLES, "samples a response")
    check_limit(origin, receivers * samples, MAX_AT_ONCE, "samples a source")
    check_limit(origin, (pairs or sources * receivers) * samples, MAX_TOTAL, "samples in all")


def check_spectra(origin: Path | str, sources: int, receivers: int, frequencies: int) -> None:
    check_grid(origin, sources, receivers)
    check_limit(origin, sources * receivers * frequencies, MAX_AT_ONCE // 2, "complex values")


def check_file(path: Path) -> bytes:
    """The first bytes of `path`, which must be a file with something in it, and no stand-in."""
    with reading(path):
        if path.is_symlink() and not path.exists():
            raise KrrError(f"{path} is a link to {path.readlink()}, which does not exist.")
        if not path.exists():
            raise KrrError(f"{path} does not exist.")
        if path.is_dir():
            raise KrrError(f"{path} is a folder, where a file is needed.")
        if not path.is_file():
            return b""  # a pipe, which can be read only once
        with path.open("rb") as stream:
            head = stream.read(1024)
    if not head:
        raise KrrError(f"{path} is empty.")
    for mark, cause in _STAND_INS.items():
        if re.match(mark, head):
            raise KrrError(f"{path} {cause}")
    return head


@contextmanager
def reading(path: Path, *also: type[Exception]) -> Iterator[None]:
    """Turn a library's failure to read `path` into a message that names it."""
    try:
        yield
    except KrrError:
        raise
    except _FAILURES + also as error:
        if cause := _outer_cause(path, error):
            raise KrrError(f"Cannot read {path}: {cause}.") from error
        raise KrrError(f"{path} is truncated or damaged: {str(error).rstrip('.')}.") from error


def _outer_cause(path: Path, error: BaseException) -> str | None:
    """Why reading failed, if the machine is to blame and not the file."""
    number = getattr(error, "errno", None)
    short = isinstance(error, MemoryError) or number == errno.ENOMEM
    said = "out of memory" if short else str(error).replace(str(path), "").lower()
    for signs, cause in _NOT_DAMAGE.items():
        if re.search(signs, said):
            return cause
    # A damaged offset gives EINVAL or EOVERFLOW.
    if number and number > 0 and number not in (errno.EINVAL, errno.EOVERFLOW):
        return os.strerror(number)
    return None
