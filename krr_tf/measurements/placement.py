"""Takes on one time axis, whatever time reference they have. Times are in samples."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from krr_tf.measurements.decay import excerpts, pulse_times, pulse_widths, upsampled

REACH = 0.1  # s: sound travels 34 m in it, so the direct sounds of one take lie within it
# Time is cut in whole steps, so that sets from one rig are cut alike, and 20 Hz apart are bins.
STEP = 0.05  # s
_MARGIN = 0.02  # s, kept before the latency for a direct sound that is fainter than a reflection
_FAR_OFF = 3e-4  # s: 10 cm, which no position is off, and a player's start far exceeds
_BLURRED = 1.5e-3  # s: a pulse this wide spans half a metre
_RINGING = 8  # pulse widths

_BY_CHIRPS = (
    "The takes are timed by their chirps. The chirps' own way to each microphone position is found "
    "from the direct sounds there."
)
_BY_OWN_CHIRPS = (
    "The chirps come from the loudspeaker that is measured, so each take is placed by its direct "
    "sound. Play them from one fixed loudspeaker to keep the delays between sources."
)
_BY_DIRECT_SOUND = (
    "The takes share no time reference, so each is placed by its direct sound. That loses the "
    "delays between loudspeakers, hides a wrong position, and can cost 10 dB of accuracy. Timing "
    "chirps from one fixed loudspeaker avoid that."
)


class Arrivals(NamedTuple):
    """Of the direct sounds in C responses."""

    peaks: np.ndarray  # [C], NaN where unclear
    edges: np.ndarray  # [C], 20 dB below that peak and before it, which reflections hardly move
    starts: np.ndarray  # [C], 20 dB below the highest; NaN if there is no sound
    width: float  # of a pulse


class Timed(NamedTuple):
    """Channels that were recorded together."""

    origin: float  # the time of their first sample, on their recorder's axis
    arrivals: Arrivals  # since that sample
    flights: np.ndarray  # [C], the time that their distances take
    pair: tuple[int, int]  # the source and the receiver of the first
    axis: Hashable = None  # takes with the same one were recorded in one go
    chirp: float | None = None  # when the reference arrived at the first channel, on that axis
    floating: bool = False  # it is known to share its axis with no other


def arrivals_of(responses: np.ndarray, rate: float) -> Arrivals:
    """In `responses` [C, T], without the octaves above their sound: a subwoofer's hold noise."""
    reach, loudest = round(REACH * rate), int(np.einsum("ct,ct->t", responses, responses).argmax())
    heads = excerpts(responses, np.full(len(responses), loudest - reach), 2 * reach).astype(float)
    size = next_fast_len(3 * reach, real=True)
    spectra = rfft(heads, size)
    edges = np.unique(spectra.shape[1] >> np.arange(16))
    powers = np.add.reduceat(np.sum(np.abs(spectra) ** 2, 0), edges[:-1]) / np.diff(edges)
    if (top := edges[1:][powers >= powers.max() / 100].max()) < edges[-1] / 4:
        heads = irfft(spectra * np.exp(-((rfftfreq(size) * size / (4 * top)) ** 2)), size)
    live = np.abs(heads).max(1) > np.abs(heads).max() / 1000
    floor = np.mean(heads[:, : reach // 4 + 1] ** 2, 1)
    width = float(np.median(pulse_widths(heads)[live])) if live.any() else 1.0
    peaks, starts = pulse_times(heads, floor, width, rate)
    times = np.where(live, [peaks, _edges(heads, peaks, width), starts], np.nan) + loudest - reach
    return Arrivals(times[0], times[1], times[2], width)


def _edges(responses: np.ndarray, peaks: np.ndarray, width: float) -> np.ndarray:
    rows, step, span = np.arange(len(peaks)), width / 16, int(3 * width) + 2
    firsts = np.nan_to_num(peaks).round().astype(int) - span
    curves = upsampled(responses, firsts, span + 1, step)
    tops = np.nan_to_num((peaks - firsts) / step).astype(int).clip(1, curves.shape[1] - 1)
    curves = curves / (curves[rows, tops, None] + 1e-300) - 0.1
    index = np.arange(curves.shape[1])
    last = np.max(index * ((curves < 0) & (index < tops[:, None])), 1)
    below, above = curves[rows, last], curves[rows, last + 1]
    return firsts + step * (last + (below / (below - above - 1e-300)).clip(0, 1)) + 0 * peaks


def placed(takes: Sequence[Timed], rate: float) -> tuple[np.ndarray, float, list[str]]:
    """The time [n] of each take's first sample on one axis, the last direct sound's, and notes.

    A lead-in is cut off all alike. Takes that had to be moved have no latency.
    """
    arrivals, width = _direct_sounds(takes, rate)
    origins = np.array([x.origin for x in takes])
    flights = [x.flights.clip(0, REACH * rate) for x in takes]  # another unit counts as far
    late = origins + [np.nanmedian(x - y) for x, y in zip(arrivals, flights, strict=True)]
    own = np.array([x[0] for x in flights])
    shifts, notes = _shifts(takes, late, own, width, rate)
    origins = origins - shifts
    first, last = (
        end([end(x[~np.isnan(x)]) + origin for x, origin in zip(arrivals, origins, strict=True)])
        for end in (min, max)
    )
    step = round(STEP * rate) or 1
    cut = int(((late - shifts).min() - _MARGIN * rate) // step * step)
    if first >= (_RINGING * width if notes else 0):
        cut = max(cut, 0)
    if cut:
        change = "cut off" if cut > 0 else "added"
        notes.append(f"A lead-in of {abs(cut)} samples ({abs(cut) / rate:g} s) is {change}.")
    return origins - cut, last - cut, notes


def _direct_sounds(takes: Sequence[Timed], rate: float) -> tuple[list[np.ndarray], float]:
    """Their times [C] in each take.

    A subwoofer's pulse merges with the first reflections, so one that peaks late goes by its start.
    """
    width = float(np.median([x.arrivals.width for x in takes]))
    peaks, edges, starts = (np.concatenate([x.arrivals[i] for x in takes]) for i in range(3))
    clear = ~np.isnan(peaks)
    steep, rise = (np.median((peaks - x)[clear]) if clear.any() else 0 for x in (edges, starts))
    own = peaks - starts < rise + (width if width > _BLURRED * rate else np.inf)
    times = np.where(own, edges + steep, starts + rise)
    return np.split(times, np.cumsum([len(x.flights) for x in takes])[:-1]), width


def _shifts(
    takes: Sequence[Timed], late: np.ndarray, flights: np.ndarray, width: float, rate: float
) -> tuple[np.ndarray, list[str]]:
    """How far [n] to move takes whose direct sounds are `late` [n] after their `flights` [n]."""
    sources, receivers = np.array([x.pair for x in takes]).T
    axes = {x.axis: index for index, x in enumerate(takes)}
    together = _medians(late, np.array([axes[x.axis] for x in takes]))
    chirps = np.array([np.nan if x.chirp is None else x.chirp for x in takes])
    far_off, heard = _FAR_OFF * rate, ~np.isnan(chirps)
    if heard.mean() <= 0.5:
        # Calibration finds a delay that a whole source or receiver has.
        scatter, paths = (_spread(_centred(x, sources, receivers)) for x in (late, flights))
        loose = np.ptp(late) > REACH * rate or scatter > 3 * paths + width + far_off
        loose |= any(x.floating for x in takes)
        return (together, [_BY_DIRECT_SOUND]) if loose else (0 * late, [])

    since = late - chirps
    ways = _medians(since, receivers)
    for _ in range(2):  # each source may have a delay of its own
        own = _medians(since - ways, sources)
        ways = _medians(since - own + np.nanmedian(own), receivers)
    if 2 * _spread((since + flights)[heard]) < _spread((since - ways)[heard]):
        # A subwoofer's own pulse is far wider than a chirp's.
        by_chirps = chirps - flights + np.nanmedian(since + flights)
        shifts, note = late if width < _BLURRED * rate else by_chirps, _BY_OWN_CHIRPS
        shared = np.ptp((chirps - flights)[heard]) < 2 * far_off
    else:
        shifts, note = chirps + ways, _BY_CHIRPS
        shared = np.nanmax(np.abs(chirps - _medians(chirps, receivers))) < far_off
        shared &= np.ptp(_medians(late, receivers)) < 2 * far_off + width / 2
    if shared and heard.all() and not any(x.floating for x in takes):
        return 0 * late, []
    unheard = f"No chirp is heard in {np.sum(~heard)} of them, so their direct sound places those."
    return np.where(np.isnan(shifts), together, shifts), [note, *[unheard] * (not heard.all())]


def _medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each of `values` [n], the median of those in its group [n] that are not NaN."""
    result, known = np.full(len(values), np.nan), ~np.isnan(values)
    for group in np.unique(groups[known]):
        result[groups == group] = np.median(values[known & (groups == group)])
    return result


def _centred(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Less the means of their rows, and then of their columns."""
    for groups in (rows, columns):
        values = values - (np.bincount(groups, values) / np.bincount(groups).clip(1))[groups]
    return values


def _spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))
