"""One take, divided by the signal that was played. Times are in samples."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.signal import find_peaks, oaconvolve

from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.decay import noise_floor, stretch_powers
from krr_tf.measurements.sweeps.envelopes import (
    Envelopes,
    are_responses,
    decays,
    envelopes_of,
    first_strong,
    last_sound,
)
from krr_tf.measurements.sweeps.excitation import REACH, Excitation, inverse

_PROBES = 8  # channels of a take, in which its timing and its decay are looked for
_HARMONICS = np.arange(2, 6)


class Findings(NamedTuple):
    """What a take shows beside its responses."""

    origin: int  # the delay, from the file that was played to the take, at their first sample
    arrival: int  # of the first strong sound in them
    decays: np.ndarray  # [B], from there until each octave meets its noise
    energies: np.ndarray  # [C], of the responses
    noises: np.ndarray  # [C], mean squares
    distortion: np.ndarray  # [2], of `_distortion`; NaN unless the sweep is exponential
    repeats: int  # that are averaged
    doubts: list[str]  # each goes on from the name of the take


class _Cuts(NamedTuple):
    """Where the playings lie in a take."""

    first: int  # a little before the first of them
    starts: np.ndarray  # [n], likewise of those that are used, with fractions of a sample
    length: int  # that is taken from each start
    periodic: bool  # each sounds on into the next
    tail: int  # from the end of the last to the end of the take
    unused: int


Divided = tuple[np.ndarray, Findings] | str


def divider(played: Excitation) -> Callable[[np.ndarray], Divided]:
    """A function from a take [C, T] to its responses [C, T'] and findings, or else to its fault."""
    padded = np.pad(played.signal, len(played.signal))[None]
    ends = last_sound(envelopes_of(padded, played.rate, played.band)) - len(played.signal)
    return partial(_divided, played, lru_cache(2)(partial(inverse, played)), ends)


def _divided(
    played: Excitation, inverted: Callable[[int], np.ndarray], ends: np.ndarray, take: np.ndarray
) -> Divided:
    """`ends` [B] says when each octave has been played."""
    rate, count, reach = played.rate, len(played.signal), round(REACH * played.rate)
    levels = take.std(1)
    if not levels.any():
        return "is silent"
    live = np.flatnonzero(levels > levels.max() / 100)
    probes = evenly(live, _PROBES)
    # Zeros at the end are the padding of a shorter take.
    take = take[:, : take.shape[1] - max(np.argmax(take[i, ::-1] != 0) for i in live)]
    offsets = take[:, -(take.shape[1] // 10 + 1) :].mean(1)  # the recorder's
    size = next_fast_len(take.shape[1] + count + 2 * reach, real=True)
    probed = (take[probes] - offsets[probes, None]) / levels[probes, None]
    pulses = np.roll(irfft(rfft(probed, size) * inverted(size), size), count + reach, 1)
    playings, heard = _playings(pulses, count, reach)
    cuts = _cuts(playings - count - reach, heard, take.shape[1], count, reach)

    size = cuts.length if cuts.periodic else next_fast_len(cuts.length + count, real=True)
    responses = np.empty((len(take), size), np.float32)
    for response, channel, offset in zip(responses, take, offsets, strict=True):
        response[:] = irfft(_mean_spectrum(channel - offset, cuts, size) * inverted(size), size)
    # What precedes the responses goes round to the end, so it is brought to the front.
    before = 0 if cuts.periodic else count
    responses = np.roll(responses, before, 1)
    envelopes = envelopes_of(responses[probes] / levels[probes, None], rate, played.band)
    if fault := _fault(played, cuts, envelopes, probed):
        return fault

    power = np.einsum("ct,ct->t", responses, responses)
    arrival = int(first_strong(power))
    stops = before + cuts.length - ends * (not cuts.periodic)
    lengths, short = decays(envelopes, arrival, stops, cuts.length)
    distortion = np.full(2, np.nan)
    if played.octave:
        responses[:, : max(arrival - round(played.octave / 2), 0)] = 0
        if played.band[1] > 3 * played.band[0]:  # or the harmonics lie outside the band
            distortion = _distortion(power, arrival, played.octave)

    kept = responses[:, max(arrival - reach, 0) : arrival + int(lengths.max())]
    energies = np.einsum("ct,ct->c", kept, kept, dtype=float)
    after = responses[:, arrival : int(max(stops.min(), arrival + 1.25 * lengths.max()))]
    noises = noise_floor(stretch_powers(after.astype(float)))
    start = max(min(before, arrival) - reach, 0)
    found = Findings(
        cuts.first - before + start - played.delay,
        arrival - start,
        lengths,
        np.maximum(energies - noises * kept.shape[1], 0),
        noises,
        distortion,
        len(cuts.starts),
        _doubts(take, cuts, short, rate),
    )
    return responses[:, start : before + cuts.length], found


def _fault(played: Excitation, cuts: _Cuts, divided: Envelopes, probed: np.ndarray) -> str | None:
    """Why a take cannot be used, from some of its channels `probed` [c, T] and their responses."""
    rate, count, reach = played.rate, len(played.signal), round(REACH * played.rate)
    if not are_responses(divided):
        padded = np.pad(probed, [(0, 0), (reach, reach + probed.shape[1])])
        if are_responses(envelopes_of(padded, rate, (0, rate / 2))):
            return "holds impulse responses already, not recordings. Leave out --sweep"
        return (
            f"leaves no impulse response when it is divided by {played.name}. That is not the "
            "sweep that was played, or the take holds only noise"
        )
    if cuts.tail < -reach:
        return f"ends {-cuts.tail / rate:.2f} s before the sweep does. Record it again, for longer"
    if (late := -cuts.starts[0] - min(reach, count // 4)) > reach / 10:
        return f"begins {late / rate:.2f} s after the sweep does. Start the recorder first"
    return None


def _doubts(take: np.ndarray, cuts: _Cuts, short: bool, rate: float) -> list[str]:
    """What is wrong with a `take` [C, T] that is still used. Its decay may be cut `short`."""
    doubts = []
    if clipped := sum(
        _clipped(channel, len(cuts.starts) + cuts.unused + cuts.periodic) for channel in take
    ):
        doubts.append(f"is clipped in {clipped} samples. Record it with less gain")
    if short or cuts.tail < -REACH * rate / 10:
        when = f"{abs(cuts.tail) / rate:.2g} s {'before' if cuts.tail < 0 else 'after'} the sweep"
        doubts.append(f"ends {when} does, which cuts off the room's decay. Record for longer")
    if cuts.unused:
        doubts.append(f"has {cuts.unused} more of the sweep, incomplete or unlike, and not used")
    return doubts


def _playings(pulses: np.ndarray, count: int, reach: int) -> tuple[np.ndarray, int]:
    """The times [n] of the repeats of the strongest of `pulses` [C, T], and how many are strong.

    Two clocks, or a hand, put repeats a fraction of a sample apart. That is the slope of the phase
    of their cross spectrum.
    """
    power, apart = np.sum(pulses**2, 0), max(0.9 * count, reach)
    around = np.arange(-(reach // 2), reach // 2 + 1)
    model = pulses.take(power.argmax() + around, 1, mode="wrap")
    likeness = oaconvolve(pulses, model[:, ::-1], "same", axes=1).sum(0) / np.sum(model**2)
    found = find_peaks(likeness, 0.5, distance=apart)[0]
    found = found if len(found) else power.argmax(keepdims=True)
    excerpts = pulses.take(found[:, None] + around, 1, mode="wrap") * np.hanning(len(around))
    spectra, radians = rfft(excerpts), 2 * np.pi * rfftfreq(len(around))
    cross = np.sum(spectra * spectra[:, :1].conj(), 0)
    fractions = -(np.abs(cross) * np.angle(cross)) @ radians / (np.abs(cross) @ radians**2)
    fractions *= np.abs(fractions) > 0.05  # less is the error of this estimate, on one clock
    return found + fractions, len(find_peaks(power, power.max() / 4, distance=apart)[0])


def _cuts(playings: np.ndarray, heard: int, samples: int, count: int, reach: int) -> _Cuts:
    """For `playings` [n] of `count` samples each, in a take of so many `samples`.

    Without pauses between them, the take is periodic from the second on, and so is the division.
    """
    starts = playings - min(reach, count // 4)
    first, spacing = round(starts[0]), round(np.diff(playings).min(initial=samples + count))
    steady = starts[1:][starts[1:] + spacing <= samples]
    if spacing < count + 2 * reach and len(steady):
        return _Cuts(first, steady, spacing, True, 0, max(heard - len(playings), 0))
    whole = (playings > -reach / 10) & (playings + count <= samples)
    starts, playings = (x[whole] if whole.any() else x[:1] for x in (starts, playings))
    length = max(min(spacing, samples - round(starts[-1])), 1)
    tail = round(length - (playings[-1] - starts[-1]) - count)
    return _Cuts(round(starts[0]), starts, length, False, tail, max(heard - len(starts), 0))


def _mean_spectrum(channel: np.ndarray, cuts: _Cuts, size: int) -> np.ndarray:
    """Of the playings in `channel` [T], at the bins of a real FFT of `size`."""
    total = np.zeros(size // 2 + 1, complex)
    for start in cuts.starts:
        whole = round(start)
        part = channel[max(whole, 0) : max(whole + cuts.length, 0)]
        spectrum = rfft(np.pad(part, (max(-whole, 0), 0)), size)
        if start != whole:
            spectrum *= np.exp(2j * np.pi * rfftfreq(size) * (start - whole))
        total += spectrum
    total[0] *= not cuts.periodic  # an MLS has almost no constant part to divide an offset by
    return total / len(cuts.starts)


def _distortion(power: np.ndarray, arrival: int, octave: float) -> np.ndarray:
    """The harmonics' amplitude over the fundamental's, and the least that the noise lets one see.

    Harmonic n of an exponential sweep is an echo that arrives log2(n) `octave`s early. The start of
    each, less the noise just before it, is set against the start of the response.
    """
    width = max(round(octave / 8), 2)  # the fifth and the sixth harmonic are two widths apart
    starts = np.rint(arrival - octave * np.log2([1, *_HARMONICS]) - width / 2).astype(int)
    spans = starts[:, None] + np.arange(width)
    heard, noise = (power.take(x, mode="wrap").sum(1, float) for x in (spans, spans - width))
    energies = [np.sum(heard[1:] - noise[1:]).clip(0), noise[1:].sum() / 4]
    return np.sqrt(energies / heard[0])


def _clipped(channel: np.ndarray, playings: int) -> int:
    """How many samples lie at the largest magnitude, if that is a limit.

    It is one if it is full scale, or if they outnumber those in the 5% below it.
    """
    sizes = np.abs(channel)
    top, near = (np.count_nonzero(sizes > share * sizes.max()) for share in (1 - 1e-4, 0.95))
    limit = 0 < near - top < top or (abs(sizes.max() - 1) < 1e-4 and near > top)
    return int(top) if limit and top > 2 * playings else 0
