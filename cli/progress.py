"""Progress and the time left, on standard error."""

import sys
import time
from collections.abc import Callable


def progress_printer() -> Callable[[str, float, int], None]:
    """A callback that redraws one line on a terminal, and elsewhere prints one every 10 s."""
    began: dict[str, tuple[float, float]] = {}
    terminal, printed = sys.stderr.isatty(), 0.0

    def report(stage: str, done: float, total: int) -> None:
        nonlocal printed
        now, new = time.monotonic(), stage not in began
        start, done_before = began.setdefault(stage, (now, done))
        if not (new or done == total or now - printed > (0.2 if terminal else 10)):
            return
        printed, line = now, f"{stage}: {int(done)}/{total}, {_span(now - start)} elapsed"
        if done > done_before:
            line += f", {_span((now - start) * (total - done) / (done - done_before))} left"
        if terminal:
            print(f"\r\033[K{line}", end="\n" if done == total else "", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)

    return report


def _span(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}"
