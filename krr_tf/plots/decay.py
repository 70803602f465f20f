"""How responses decay: Schroeder's curves by octave, and spectrograms."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy.signal import spectrogram

from krr_tf.measurements.room_acoustics import decay_curves, ends_of, in_octave, with_bass
from krr_tf.plots import style

_RANGE = 70  # dB
_FRAME = 0.01  # s
_POINTS = 400  # of a curve


def decay_panels(rir: np.ndarray, sample_rate: float, limit: float) -> list[style.Panel]:
    """For a measured and a predicted response [2, T], of a model fitted up to `limit` hertz."""
    centres = with_bass(rir[:1], sample_rate)
    end = int(min(ends_of(rir[:1], sample_rate, centres).max(initial=16), rir.shape[1]))
    rir, times = rir[:, :end], 1e3 * np.arange(end) / sample_rate
    size = int(np.clip(_FRAME * sample_rate, min(32, end), end))
    padded = np.pad(rir, [(0, 0), (size // 2, size // 2)])
    hertz, _, powers = spectrogram(padded, sample_rate, "hann", size, 3 * size // 4, detrend=False)
    levels = 10 * np.log10(powers / (powers[0].max() or 1) + 1e-30)

    def curves(chosen: np.ndarray, title: str, axes: Axes) -> None:
        some = slice(None, None, 1 + end // _POINTS)
        for centre, color in zip(chosen, style.COLORS, strict=False):
            measured, predicted = decay_curves(in_octave(rir, centre, sample_rate), some)
            axes.plot(times[some], measured, color=color, lw=3.5, alpha=0.3)
            axes.plot(times[some], predicted, color=color, lw=1.1, label=f"{centre:g} Hz")
        axes.set(xlim=(0, times[-1]), ylim=(-50, 2))
        style.frame(axes, "Time (ms)", "Energy to come (dB)", title)

    def picture(level: np.ndarray, title: str, axes: Axes) -> None:
        box = 0, times[-1], 0, hertz[-1] / 1e3
        image = axes.imshow(
            level, "magma", aspect="auto", origin="lower", extent=box, vmin=-_RANGE, vmax=0
        )
        if limit < hertz[-1]:
            axes.axhline(limit / 1e3, color="white", ls="--", lw=1)
        style.label(axes, "Time (ms)", "Frequency (kHz)", title)
        style.color_bar(axes, image, "Level (dB re measured peak)")

    groups = {"within": centres[centres <= limit][::-1], "above": centres[centres > limit]}
    return [
        partial(picture, levels[0], "Measured"),
        partial(picture, levels[1], "Predicted"),
        *(
            partial(curves, np.sort(chosen[:3]), f"Decay {name} the fitted band")
            for name, chosen in groups.items()
            if len(chosen)
        ),
    ]
