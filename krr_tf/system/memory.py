"""Refuse a job that cannot fit in memory before it starts, and explain one that ran out."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from krr_tf.errors import KrrError
from krr_tf.system import machine

# TensorFlow's class of error does not tell: a full disk is ResourceExhausted too, and a copy to a
# full GPU is Internal.
_EXHAUSTED = re.compile(
    r"\bOOM\b|out.of.memory|failed to allocate|Dst tensor is not initialized", re.IGNORECASE
)


def require(needed: float, job: str, advice: str) -> None:
    if needed > 2**26 and needed > (available := machine.available_bytes()):
        raise KrrError(
            f"{job} needs about {needed / 2**30:.1f} GiB of memory, and "
            f"{available / 2**30:.1f} GiB is free. {advice}"
        )


@contextmanager
def exhaustion_explained() -> Iterator[None]:
    """Turn TensorFlow's running out of memory into a message, without importing TensorFlow."""
    try:
        yield
    except Exception as error:
        tf = sys.modules.get("tensorflow")
        if not (tf and isinstance(error, tf.errors.OpError) and _EXHAUSTED.search(error.message)):
            raise
        smaller = "use fewer sources or receivers, or lower frequencies"
        if re.search(r"GPU[:_]\d|CUDA", error.message):
            raise KrrError(
                f"The GPU ran out of memory. Pass --device cpu, stop what else uses the GPU, or "
                f"{smaller}."
            ) from error
        raise KrrError(
            f"TensorFlow ran out of memory. Free some, or {smaller}. If it ran on a GPU, pass "
            "--device cpu."
        ) from error
