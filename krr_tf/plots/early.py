"""Where the early sound comes from, frame by frame."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from krr_tf.kernels.early import Arrivals
from krr_tf.model.record import Early
from krr_tf.plots.style import COLORS, Panel, frame
from krr_tf.plots.weights import sphere_directions, sphere_map

_RANGE_DB = 20
_TOGETHER = 3  # frames in one chart


def early_panels(early: Early, hop: float, count: int, source: int = 0) -> list[Panel]:
    """For `count` frames round a circle, `hop` seconds apart. Any own weights are `source`'s."""
    pattern, panels = early.kernel.kernel, list[Panel]()
    arrivals = pattern.arrivals
    own = isinstance(pattern, Arrivals)
    powers = pattern.powers[:, : len(arrivals), source] if own else pattern.powers.sum(2)
    if len(arrivals) == 1:  # one microphone
        return []
    extents = np.linalg.svd(arrivals, compute_uv=False)
    times = [f"{1e3 * hop * (x - count * (4 * x > 3 * count)):.0f} ms" for x in early.frames]
    whose = f", source {source}" if own and pattern.powers.shape[2] > 1 else ""
    if len(extents) < 3 or extents[2] < 1e-9:
        curves = [(time, power / power.mean()) for time, power in zip(times, powers, strict=True)]
        title, starts = f"Arrivals around these times{whose}", range(0, len(curves), _TOGETHER)
        return [partial(_on_a_line, arrivals, curves[x : x + _TOGETHER], title) for x in starts]
    for time, power in zip(times, powers, strict=True):
        title = f"Arrivals around {time}{whose}"
        # A plane of microphones hears both of its sides alike, so its pattern holds only one.
        normal, directions = arrivals.mean(0), sphere_directions()
        if np.linalg.norm(normal) > 0.25:
            normal /= np.linalg.norm(normal)
            directions -= 2 * np.minimum(directions @ normal, 0)[..., None] * normal
        bumps = np.exp(len(arrivals) / 3 * (directions @ arrivals.T - 1))
        levels = 10 * np.log10(bumps @ power / bumps.sum(2) / power.mean() + 1e-12)
        panels.append(partial(sphere_map, levels, _RANGE_DB, title, "Power (dB re mean)"))
    return panels


def _on_a_line(
    arrivals: np.ndarray, curves: list[tuple[str, np.ndarray]], title: str, axes: Axes
) -> None:
    """A line of microphones tells only the angle to itself."""
    line = arrivals[-1] - arrivals[0]
    axis = np.abs(line).argmax()
    line *= np.sign(line[axis]) / np.linalg.norm(line)
    angles = np.degrees(np.arccos((arrivals @ line).clip(-1, 1)))
    for (time, power), color in zip(curves, COLORS, strict=False):
        axes.plot(angles, 10 * np.log10(power + 1e-12), color=color, label=time)
    top = 10 * np.log10(max(power.max() for _, power in curves))
    axes.set(xlim=(0, 180), xticks=range(0, 181, 45), ylim=(top - 35, top + 3))
    frame(axes, f"Angle from the line, towards +{'xyz'[axis]} (°)", "Power (dB re mean)", title)
