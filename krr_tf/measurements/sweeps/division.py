"""One take, divided by the sweep that was played. Times are in samples."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from krr_tf.acoustics.subsets import evenly
from krr_tf.measurements.decay import noise_floor, stretch_powers
from krr_tf.measurements.lags import advanced
from krr_tf.measurements.placement import REACH
from krr_tf.measurements.sweeps import check
from krr_tf.measurements.sweeps.chirps import Heard, heard, on_player_clock
from krr_tf.measurements.sweeps.envelopes import (
    ROOM_FOR_NOISE,
    are_responses,
    decays,
    envelopes_of,
    first_strong,
    last_sound,
)
from krr_tf.measurements.sweeps.excitation import Excitation, inverse
from krr_tf.measurements.sweeps.playings import grouped, peaks_of
from krr_tf.measurements.sweeps.programme import Chirp, Programme

_PROBES = 8  # channels of a take, in which its timing and its decay are looked for
WORST_CLOCK = 5e-4  # five times as far off as a cheap crystal


class Findings(NamedTuple):
    """What one loudspeaker's turn in a take shows beside its responses."""

    origin: float  # the delay, from the file that was played to the take, at their first sample
    run: int  # how often the whole file had been played before
    chirps: Heard | None  # its time is on the axis of `origin`
    decays: np.ndarray  # [B], from the first strong sound until each octave meets its noise
    energies: np.ndarray  # [C], of the responses
    noises: np.ndarray  # [C], mean squares
    distortion: np.ndarray  # [2], of `check.distortion`; NaN unless the sweep is exponential
    repeats: int  # that are averaged
    doubts: list[str]  # each goes on from the name of the take


Divided = tuple[np.ndarray, Findings] | str


class _Divider(NamedTuple):
    programme: Programme
    inverted: Callable[[int], np.ndarray]  # for an FFT's size
    ends: np.ndarray  # [B], when each octave has been played
    lowest: float  # Hz, of the chirps
    smooth: bool  # the sweep itself has nothing like a gap


class _Take(NamedTuple):
    """On the player's clock, and with its chirps muted."""

    by: _Divider
    samples: np.ndarray  # [C, T]
    probes: np.ndarray  # [c], indices of channels
    times: np.ndarray  # [n], at which each playing's loudest sound begins to arrive
    firsts: np.ndarray  # [n], the first playing that each is a repeat of
    stops: np.ndarray  # [n], up to which each can be heard
    chirps: list[Heard | None]  # for each playing of the whole file


def divider(programme: Programme) -> Callable[[np.ndarray, int], list[Divided]]:
    """A function of a take [C, T] and of the number of loudspeakers that play in turn in it.

    For each it gives the responses [C, T'] and their findings, or else the fault.
    """
    played = programme.sweep
    padded = np.pad(played.signal, len(played.signal))[None]
    ends = last_sound(envelopes_of(padded, played.rate, played.band)) - len(played.signal)
    lowest = min((_lowest(x, played.rate) for x in programme.chirps), default=np.inf)
    inverted = lru_cache(2)(partial(inverse, played))
    edge = round(REACH * played.rate / 2)
    smooth = check.gap(played.signal[edge:-edge]) is None
    return partial(_divided, _Divider(programme, inverted, ends, lowest, smooth))


def _lowest(chirp: Chirp, rate: float) -> float:
    energy = np.cumsum(np.abs(rfft(chirp.signal)) ** 2)
    return float(np.searchsorted(energy, 1e-3 * energy[-1])) * rate / len(chirp.signal)


def _divided(by: _Divider, samples: np.ndarray, turns: int) -> list[Divided]:
    played = by.programme.sweep
    rate, count, reach = played.rate, len(played.signal), round(REACH * played.rate)
    if not np.ptp(samples, axis=1).any():
        return ["is silent"]
    take = _prepared(by, samples)
    times, length = take.times, take.samples.shape[1]
    spacing = np.diff(times).min(initial=np.inf)
    unbroken = turns == 1 and spacing < count + 2 * reach and played.octave is None
    whole = np.flatnonzero(unbroken | ((times > -reach / 10) & (times + count <= length)))
    whole = whole if len(whole) else np.arange(1)
    doubts, parts = [], np.array_split(whole, turns)
    if cut := sum(check.clipped(x, len(times) + unbroken) for x in samples):
        doubts.append(f"is clipped in {cut} samples. Record it with less gain")
    if len(whole) % turns:
        return [f"holds {len(whole)} whole playing(s) of the sweep, but is listed in {turns} rows"]
    if len(whole) < len(times):
        doubts.append(f"has {len(times) - len(whole)} more of the sweep, incomplete and not used")

    results, quotient = [], lru_cache(1)(partial(_quotient, by, take.samples))
    for own in parts:
        used = own[take.firsts[own] == np.bincount(take.firsts[own]).argmax()]
        if unlike := sorted({*own} - {*used}):
            doubts.append(
                f"has a playing at {times[unlike[0]] / rate:.1f} s that differs from the one at "
                f"{times[used[0]] / rate:.1f} s, so {len(unlike)} of {len(own)} are not used. If "
                "loudspeakers play in turn, list the file once for each"
            )
        steady = used[1:][times[used[1:]] - min(reach, count // 4) + spacing <= length]
        if unbroken and len(steady):
            results.append(_periodic(take, used[0], steady, round(spacing), doubts))
        else:
            results.append(_single(take, used, quotient(), doubts, bool(cut)))
        doubts = []
    return results


def _quotient(by: _Divider, samples: np.ndarray, below: float = np.inf) -> np.ndarray:
    """`samples` [C, T] over the sweep, up to `below` Hz. Its time 0 is at the sample `_lead`."""
    played = by.programme.sweep
    size = next_fast_len(samples.shape[1] + _lead(played) + round(REACH * played.rate), real=True)
    gains = by.inverted(size)
    if 2 * played.band[0] < below < played.band[1]:
        share = (2 * rfftfreq(size, 1 / played.rate) / below - 1).clip(0, 1)
        gains = gains * np.cos(np.pi / 2 * share) ** 2
    result = np.empty((len(samples), size), np.float32)
    for row, channel in zip(result, samples, strict=True):
        row[:] = np.roll(irfft(rfft(channel, size) * gains, size), _lead(played))
    return result


def _lead(played: Excitation) -> int:
    return len(played.signal) + round(2 * REACH * played.rate)


def _prepared(by: _Divider, samples: np.ndarray) -> _Take:
    played, starts, chirps = by.programme
    count, reach, levels = len(played.signal), round(REACH * played.rate), samples.std(1)
    live = np.flatnonzero(levels > levels.max() / 100)
    probes = evenly(live, _PROBES)
    # Zeros at the end are the padding of a shorter take.
    samples = samples[:, : samples.shape[1] - max(np.argmax(samples[i, ::-1] != 0) for i in live)]
    samples = samples - samples[:, -(samples.shape[1] // 10 + 1) :].mean(1, keepdims=True)

    def pulses() -> np.ndarray:
        """Below the chirps, which may be far louder than a subwoofer's response."""
        return _quotient(by, samples[probes] / levels[probes, None], by.lowest).astype(float)

    peaks = peaks_of(found := pulses(), count, reach)
    origins = peaks[:: len(starts)] - _lead(played) - starts[0]
    runs = [heard(samples[probes[0]], chirps, x, played.rate) for x in origins]
    drifts = [x.excess / x.span for x in runs if x and abs(x.excess) < WORST_CLOCK * x.span]
    if drifts and abs(drift := np.median(drifts)) * samples.shape[1] > 0.05:
        samples = on_player_clock(samples, 1 + drift)
        runs = [x and x._replace(time=x.time / (1 + drift)) for x in runs]
        peaks = np.rint((peaks - _lead(played)) / (1 + drift)).astype(int) + _lead(played)
        found = pulses() if len(peaks) > 1 else found
    firsts, times = grouped(found, peaks, reach)
    times, stops = times - _lead(played), np.full(len(peaks), float(samples.shape[1]))
    for run in filter(None, runs) if by.lowest < played.band[1] else ():
        for chirp in chirps:
            # From just before it, up to the next sweep, so that its reverberation goes too.
            start = run.time + chirp.start - reach / 10
            if not ((times - reach < start) & (start < times + count - reach)).any():
                stop = (times[times > start] - reach).min(initial=samples.shape[1])
                samples[:, max(round(start), 0) : max(round(stop), 0)] = 0
                stops = np.where(times < start, np.minimum(stops, start), stops)
    return _Take(by, samples, probes, times, firsts, stops, runs)


def _single(
    take: _Take, used: np.ndarray, quotient: np.ndarray, doubts: list[str], clipped: bool
) -> Divided:
    """The mean of the playings `used`, cut out of the `quotient` of the whole take."""
    played = take.by.programme.sweep
    rate, count, reach = played.rate, len(played.signal), round(REACH * played.rate)
    # The harmonics of each playing come before it: up to the eighth, within three octaves.
    harmonics = round(min(3 * (played.octave or 0), count / 2)) + reach
    before = count + reach if len(take.times) == 1 else harmonics
    recorded = int((take.stops - take.times)[used].min())
    follows = np.diff(take.times, append=np.inf)[used].min()
    after = int(max(min(recorded, follows - harmonics), reach))
    starts = take.times[used] + _lead(played) - before
    responses = reduce(np.add, (advanced(quotient, x, before + after) for x in starts)) / len(used)
    stops = before + np.minimum(recorded - take.by.ends, after)
    found = _findings(take, used[0], responses, before, stops, min(recorded, before + after))
    if isinstance(found, str):
        return found
    kept, findings, short = found
    tail, late = recorded - count, -take.times[used[0]]
    if tail < -reach:
        return f"ends {-tail / rate:.2f} s before the sweep does. Record it again, for longer"
    if late > reach / 10:
        return f"begins {late / rate:.2f} s after the sweep does. Start the recorder first"
    if take.by.smooth and not clipped:
        for time in take.times[used] + reach + count / 50:  # its two ends may click
            stop = round(time + 0.98 * count - 1.5 * reach)
            sound = take.samples[take.probes[:2], round(time) : stop]
            for moment in filter(None, map(check.gap, sound)):
                when = f"at {(time + moment) / rate:.2f} s"
                return (
                    f"has a gap {when}, as a lost buffer leaves, or a loud click. Record it again"
                )
    if short and after < recorded - take.by.ends.max():
        doubts.append(_too_soon(follows / rate))
    elif short or tail < -reach / 10:
        what = "ends" if take.stops[used].min() == take.samples.shape[1] else "has a chirp"
        since = f"{abs(tail) / rate:.2g} s {'before' if tail < 0 else 'after'} the sweep"
        remedy = "Record for longer" if what == "ends" else "Use a longer sweep"
        doubts.append(f"{what} {since} ends, which cuts off the room's decay. {remedy}")
    return kept, findings._replace(repeats=len(used), doubts=doubts)


def _periodic(
    take: _Take, first: int, steady: np.ndarray, period: int, doubts: list[str]
) -> Divided:
    """Without pauses the take is periodic from its second playing on, and so is the division."""
    played = take.by.programme.sweep
    before = min(round(REACH * played.rate), len(played.signal) // 4)
    spectra = rfft(sum(advanced(take.samples, x - before, period) for x in take.times[steady]))
    spectra[:, 0] = 0  # an MLS has almost no constant part to divide an offset by
    responses = irfft(spectra * take.by.inverted(period), period) / len(steady)
    stops = np.full(len(take.by.ends), period)
    if isinstance(found := _findings(take, first, responses, before, stops, period), str):
        return found
    kept, findings, short = found
    doubts += [_too_soon(period / played.rate)] if short else []
    return kept, findings._replace(repeats=len(steady), doubts=doubts)


def _too_soon(seconds: float) -> str:
    return f"repeats every {seconds:.2g} s, sooner than the room decays. Leave longer pauses"


def _findings(
    take: _Take, playing: int, responses: np.ndarray, before: int, stops: np.ndarray, recorded: int
) -> tuple[np.ndarray, Findings, bool] | str:
    """Of `responses` [C, T], whose sample `before` is the time of that `playing`.

    Each octave holds the take up to its own of `stops` [B], for `recorded` samples. Also whether
    their decay is cut short.
    """
    played, starts, _ = take.by.programme
    rate, reach = played.rate, round(REACH * played.rate)
    probed = take.samples[take.probes]
    levels = probed.std(1, keepdims=True)
    envelopes = envelopes_of(responses[take.probes] / levels, rate, played.band)
    if not are_responses(envelopes):
        padded = np.pad(probed / levels, [(0, 0), (reach, reach + probed.shape[1])])
        if are_responses(envelopes_of(padded, rate, (0, rate / 2))):
            return "holds impulse responses already, not recordings. Leave out --sweep"
        return (
            f"leaves no impulse response when it is divided by {played.name}. That is not the "
            "sweep that was played, or the take has a long gap, or holds only noise"
        )
    power = np.einsum("ct,ct->t", responses, responses)
    arrival = int(first_strong(power))
    lengths, short = decays(envelopes, arrival, stops, recorded)
    start = max(arrival - reach, 0)
    distortion = np.full(2, np.nan)
    kept = responses[:, start:].astype(np.float32)
    if played.octave:
        kept[:, : max(arrival - start - round(played.octave / 2), 0)] = 0
        if played.band[1] > 3 * played.band[0]:  # or the harmonics lie outside the band
            distortion = check.distortion(power, arrival, played.octave)
    sound = responses[:, start : arrival + int(lengths.max())]
    after = responses[:, arrival : int(max(stops.min(), arrival + ROOM_FOR_NOISE * lengths.max()))]
    noises = noise_floor(stretch_powers(after.astype(float)))
    energies = np.einsum("ct,ct->c", sound, sound, dtype=float) - noises * sound.shape[1]
    run, index = divmod(playing, len(starts))
    origin = take.times[playing] - before + start - starts[index]
    found = Findings(
        origin, run, take.chirps[run], lengths, energies.clip(0), noises, distortion, 1, []
    )
    return kept, found, short
