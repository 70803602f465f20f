"""What this process may use of its machine: containers and batch systems grant only a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info, threadpool_limits

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_FILES = (  # the limit, the use, and the prefix in memory.stat that counts subgroups too
    ("memory.max", "memory.current", ""),  # cgroups v2
    ("memory.high", "memory.current", ""),  # beyond it the group is all but stopped
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # v1
)


def available_bytes() -> float:
    """Free memory, or what is left under the tightest limit of a cgroup."""
    available = psutil.virtual_memory().available
    for group in _groups():
        for limit, use, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # absent, or "max"
                left = int((group / limit).read_text()) - _held(group, use, prefix)
                available = min(available, left)
    return float(max(available, 0))


def _held(group: Path, use: str, prefix: str) -> int:
    """The bytes of all the group's processes, less the cache of files, which gives way."""
    held = psutil.Process().memory_info().rss  # all that is known if a sandbox hides the rest
    with suppress(OSError, ValueError):
        held = int((group / use).read_text())
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        held -= sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(held, 0)


def cores() -> int:
    """The cores that this process may run on, or fewer under a cgroup's quota."""
    import joblib  # with NumPy, which --help does without

    return joblib.cpu_count()


def blas_threads(most: int) -> threadpool_limits:
    """A limit for a block in the main thread. It never raises the number that the user has set."""
    pools = [x for x in threadpool_info() if x["user_api"] == "blas"]
    return threadpool_limits({x["prefix"]: min(x["num_threads"], max(most, 1)) for x in pools})


def _groups() -> set[Path]:
    """The folders of this process's cgroup and of those above it, whose limits hold too.

    In a container only the top one may exist, and is then the container's own.
    """
    folders = {_CGROUPS, _CGROUPS / "memory"}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # v2 names none
                group = Path(path.lstrip("/"))
                folders |= {_CGROUPS / controllers / part for part in (group, *group.parents)}
    return folders


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Set environment variables for a block alone."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
