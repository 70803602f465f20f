"""Recordings and exports, as a user with one USB microphone and REW makes them."""

import numpy as np
import soundfile
from scipy.signal import chirp, fftconvolve, resample
from scipy.signal.windows import tukey


def swept(low, high, seconds, rate, method="logarithmic", fade=0.01):
    time = np.arange(round(seconds * rate)) / rate
    return 0.4 * chirp(time, low, seconds, high, method, -90) * tukey(len(time), 2 * fade / seconds)


def played_file(sweep, mark, rate, pause=0.6):
    """[T, 2]: the sweep in one channel, and the chirp before and after it in the other."""
    gap = np.zeros(round(pause * rate))
    return np.c_[np.r_[0 * mark, gap, sweep, gap, 0 * mark], np.r_[mark, gap, 0 * sweep, gap, mark]]


def with_harmonics(signal, share):
    """A second and a third of this amplitude together, for a peak of 0.4, without aliasing."""
    x = resample(signal, 4 * len(signal)) / 0.4
    return resample(0.4 * (x + share / np.sqrt(2) * (2 * x**2 + 4 * x**3 - 3 * x)), len(signal))


def by_recorder(sound, lead, ppm, rate):
    """Started `lead` seconds early, on a clock that is so much fast: by a windowed sinc."""
    times = np.arange(round(len(sound) + (lead + 0.3) * rate)) / (1 + ppm * 1e-6) - lead * rate
    padded, result = np.pad(sound, 1), np.zeros(len(times))
    for tap in range(-31, 33):
        index = np.floor(times).astype(int) + tap
        lag = times - index
        result += padded.take(index + 1, mode="clip") * np.sinc(lag) * np.cos(np.pi * lag / 64) ** 2
    return result


def write_pairs(folder, data, write):
    """`write` takes a path without a suffix, a source and a receiver."""
    folder.mkdir(parents=True)
    for row, column in np.ndindex(len(data.sources), len(data.receivers)):
        write(folder / f"sub{row}_seat{column}", row, column)
    for name in ("sources", "receivers"):
        np.savetxt(folder / f"{name}.csv", getattr(data, name), header="x y z")
    return folder


def write_takes(folder, data, played, reference=0, ppm=50, share=0.03, noise=1e-6, lead=2):
    """Mono takes. The source `reference` plays the chirps, or with None each plays its own."""
    rng, rir, rate = np.random.default_rng(0), data.rir[:], round(data.sample_rate)
    sweep = with_harmonics(played[:, 0], share)

    def write(path, row, column):
        heard = fftconvolve(sweep, rir[row, column])
        heard += fftconvolve(played[:, 1], rir[row if reference is None else reference, column])
        take = by_recorder(heard, 0.01 + rng.uniform(0, lead), ppm, rate)
        soundfile.write(f"{path}.wav", take + noise * rng.normal(size=len(take)), rate, "FLOAT")

    soundfile.write(write_pairs(folder, data, write) / "played.wav", played, rate, "FLOAT")
    return folder


def impulse_text(samples, rate, start, reference="using a loopback as a", normalised=False):
    peak = np.abs(samples).max()
    lines = [
        "* Impulse Response data saved by REW V5.31.3",
        f"* IR is {'' if normalised else 'not '}normalised",
        "* IR window has not been applied",
        "* IR is not the min phase version",
        f"* Excitation: 256k Log Swept Sine, 1 sweep at -12.0 dBFS {reference} timing reference",
        f"{peak} // Peak value before normalisation",
        f"{np.abs(samples).argmax()} // Peak index",
        f"{len(samples)} // Response length",
        f"{1 / rate:.16E} // Sample interval (seconds)",
        f"{start} // Start time (seconds)",
        "117.0 // Data offset (dB)",
        "* Data start",
    ]
    return "\n".join([*lines, *(f"{x:.8g}" for x in samples / (peak if normalised else 1))]) + "\n"


def spectrum_text(frequencies, values, reference="using a loopback as a", smoothing="None"):
    rows = np.c_[frequencies, 20 * np.log10(np.abs(values)), np.degrees(np.angle(values))]
    lines = [
        "* Measurement data measured by REW V5.31.3",
        f"* Format: 256k Log Swept Sine, 1 sweep at -12.0 dBFS {reference} timing reference",
        f"* Smoothing: {smoothing}",
        "*",
        "* Freq(Hz) SPL(dB) Phase(degrees)",
    ]
    return "\n".join([*lines, *("{:.6f} {:.3f} {:.4f}".format(*row) for row in rows)]) + "\n"
