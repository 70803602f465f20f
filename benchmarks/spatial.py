"""Ambisonics and two ears against the truth: python -m benchmarks.spatial [PART ...].

All parts but `box` need the reference data. `times` is a part of `benchmarks.speed`.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product

import h5py
import numpy as np
from scipy.spatial import KDTree
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import krr_tf
from benchmarks.command import run_parts
from benchmarks.reference import (
    STUDY_BANDS,
    STUDY_TOP,
    bands_db,
    office_data,
    reference,
    room_data,
    row,
)
from benchmarks.serving import seconds
from krr_tf.acoustics.geometry import spiral

SPEED, RATE, LENGTH = 343.0, 16000, 3200
ROOM, REFLECTION = np.array([4.2, 3.5, 2.7]), 0.87
OCTAVES = (250, 500, 1000, 2000, 4000)
Head = tuple[np.ndarray, np.ndarray]  # directions [D, 3], and spectra [D, 2, LENGTH + 1]
HERTZ = np.fft.rfftfreq(2 * LENGTH, 1 / RATE)


@cache
def zones_model() -> krr_tf.Model:
    return krr_tf.fit(room_data("zones")[0], max_frequency=STUDY_TOP)


def zones() -> None:
    truth, model = np.load(reference("rooms", "zones", "ambisonic.npz")), zones_model()
    predict = partial(krr_tf.predict, model, truth["sources"], truth["receivers"], rir=True)
    ours, true = predict(ambisonics=2).rir[:, 0], truth["rir"][:, 0]
    print("Zones: NMSE in dB from 400, 800 and 1200 Hz. Targets -34, -30, -21 and -25, -23, -14.5")
    for n in range(3):
        own = slice(n * n, (n + 1) ** 2)
        row(f"order {n}", bands_db(ours[:, own], true[:, own], 4000, STUDY_BANDS[1:]))
    difference = np.abs(ours[:, 0] - predict().rir[:][:, 0]).max() / np.abs(ours[:, 0]).max()
    print(f"  channel 0 differs from the plain prediction by {difference:.0e} of its peak")


def ring() -> None:
    """By the intensity from 400 to 2000 Hz, within 1.5 ms of the direct sound."""
    data = krr_tf.read_data(reference("measured", "ring", "ring.npz"))
    print("Ring: degrees by which 30 loudspeakers are missed, in the median and at worst (3 and 6)")
    for name, kept in {"all seven microphones": range(7), "the outer six": range(6)}.items():
        model = krr_tf.fit(krr_tf.select(data, receivers=kept))
        for full_band in (False, True):
            rir = krr_tf.predict(
                model, data.sources, [0, 0, 0], rir=True, ambisonics=1, full_band=full_band
            ).rir[:, 0]
            lags = np.arange(rir.shape[2]) - np.abs(data.rir[:][:, 6]).argmax(1)[:, None, None]
            window = np.cos(np.pi / 2 * np.clip(lags / data.sample_rate / 0.003, -1, 1)) ** 2
            hertz = np.fft.rfftfreq(rir.shape[2], 1 / data.sample_rate)
            spectra = np.fft.rfft(rir * window)[..., (hertz >= 400) & (hertz <= 2000)]
            found = np.sum(spectra[:, [3, 1, 2]] * spectra[:, :1].conj(), 2).real
            cosines = np.sum(unit(found) * unit(data.sources), 1)
            angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
            row(name + ", full" * full_band, [np.median(angles), angles.max()])


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def images(source: np.ndarray, receiver: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their offsets [P, 3] from the receiver, and their strengths [P]."""
    offsets = (1 - 2 * (cells() % 2)) * (source - ROOM / 2) + (cells() + 0.5) * ROOM - receiver
    return offsets, REFLECTION ** np.abs(cells()).sum(1)


@cache
def cells() -> np.ndarray:
    reach = LENGTH / RATE * SPEED
    found = np.array(list(product(*(range(-n, n + 1) for n in (reach / ROOM).astype(int)))))
    return found[np.linalg.norm(found * ROOM, axis=1) < reach]


def pulses(offsets: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """The spectrum of their sum at `HERTZ`, after 4 ms of latency, faded out from 7 kHz."""
    distances = np.linalg.norm(offsets, axis=1)
    places = (distances / SPEED + 0.004) * RATE
    if len(places) < 8:
        total = strengths / distances @ np.exp(-2j * np.pi * np.outer(places / RATE, HERTZ))
    else:
        whole, part = np.divmod(16 * places, 1)
        fine = sum(
            np.bincount(whole.astype(int) + step, share * strengths / distances, 32 * LENGTH)
            for step, share in enumerate([1 - part, part])
        )
        total = np.fft.rfft(fine)[: LENGTH + 1]
    fade = np.cos(np.pi / 2 * np.clip(HERTZ / 1000 - 7, 0, 1)) ** 2
    return total * fade * (1 - 1 / (1 + 1j * HERTZ / 40)) ** 2 / (4 * np.pi)


@cache
def box_model() -> tuple[krr_tf.Model, np.ndarray, np.ndarray]:
    """Fitted on 20 sources by 32 microphones in balls of 0.15 m; and new positions of each."""
    rng = np.random.default_rng(0)

    def ball(count: int, centre: list[float], radius: float) -> np.ndarray:
        return centre + radius * unit(rng.normal(size=(count, 3))) * rng.random((count, 1)) ** (
            1 / 3
        )

    centres = [2.9, 2.3, 1.5], [1.3, 1.2, 1.2]
    sources, receivers = (ball(n, x, 0.15) for n, x in zip((20, 32), centres, strict=True))
    rir = np.fft.irfft([[pulses(*images(s, r)) for r in receivers] for s in sources])[..., :LENGTH]
    rir += rng.normal(size=rir.shape) * rir.std() * 10 ** (-40 / 20)
    model = krr_tf.fit(krr_tf.ImpulseResponses(sources, receivers, RATE, rir, SPEED))
    return model, *(ball(n, x, 0.1) for n, x in zip((2, 6), centres, strict=True))


def sphere_at(directions: np.ndarray) -> np.ndarray:
    """The series for a rigid sphere, written out anew, at `HERTZ`."""
    ka, n = 2 * np.pi * HERTZ.clip(1) * 0.0875 / SPEED, np.arange(30)[:, None]
    slopes = spherical_jn(n, ka, True) - 1j * spherical_yn(n, ka, True)
    cosines = np.stack([directions[:, 1], -directions[:, 1]], 1)
    return eval_legendre(n.T, cosines[..., None]) @ ((2 * n + 1) * 1j ** (n - 1) / ka**2 / slopes)


@cache
def kemar_set() -> Head:
    with h5py.File(reference("sofa", "MIT_KEMAR_normal_pinna.sofa")) as file:
        (azimuth, elevation, _), samples = np.radians(file["SourcePosition"]).T, file["Data.IR"][:]
    flat = np.cos(elevation)
    directions = np.c_[flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)]
    times = (np.arange(samples.shape[2]) - 44) / 44100
    return directions, samples @ np.exp(-2j * np.pi * np.outer(times, HERTZ))


def kemar_at(directions: np.ndarray) -> np.ndarray:
    known, spectra = kemar_set()
    return spectra[KDTree(known).query(directions)[1]]


def through(head: Callable, offsets: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Ears [2, T]. The first 60 images have their own directions, the rest the nearest of 300."""
    order = np.linalg.norm(offsets, axis=1).argsort()
    offsets, strengths = offsets[order], strengths[order]
    directions = np.r_[unit(offsets[:60]), spiral(300)]
    groups = np.r_[np.arange(60), 60 + KDTree(directions[60:]).query(unit(offsets[60:]))[1]]
    spectra = [pulses(offsets[groups == x], strengths[groups == x]) for x in range(len(directions))]
    return np.fft.irfft(np.einsum("df,def->ef", spectra, head(directions)))[:, :LENGTH]


def in_octave(ears: np.ndarray, centre: float) -> np.ndarray:
    hertz = np.fft.rfftfreq(2 * ears.shape[1], 1 / RATE)
    return np.fft.rfft(ears, 2 * ears.shape[1]) * (np.abs(np.log2(hertz.clip(1) / centre)) < 0.5)


def correlation(spectra: np.ndarray) -> np.ndarray:
    """Of the two ears, normalised, at lags of up to 1 ms in steps of 1 / (32 RATE)."""
    size = 32 * 2 * (spectra.shape[1] - 1)
    lagged = np.fft.irfft(spectra[0] * spectra[1].conj(), size) * size / 2
    reach = 32 * RATE // 1000
    return np.roll(lagged, reach)[: 2 * reach + 1] / np.sqrt(np.prod(np.sum(abs(spectra) ** 2, 1)))


def cues(ears: np.ndarray, arrival: float) -> np.ndarray:
    """The direct sound's time difference in us and level differences in dB; the late coherences.

    The direct sound is from 1.5 ms before its `arrival` to 2 ms after, and the late from 50 ms on.
    """
    lags = np.arange(LENGTH) / RATE - arrival
    direct = ears * np.sin(
        np.pi / 2 * np.clip(np.minimum(lags + 0.0015, 0.002 - lags) / 5e-4, 0, 1)
    )
    low = sum(in_octave(direct, x) for x in OCTAVES[:3])
    delay = correlation(low).argmax() / 32 / RATE * 1e6
    levels = [np.sum(np.abs(in_octave(direct, x)) ** 2, 1) for x in OCTAVES]
    parts = [in_octave(ears[:, lags > 0.05], x) for x in OCTAVES]
    late = [np.abs(correlation(x)).max() for x in (*parts, sum(parts))]
    return np.r_[delay, 10 * np.log10(levels) @ [1, -1], late]


def in_box(head: Callable, **options: object) -> None:
    model, sources, receivers = box_model()
    yaw = np.linspace(0, 360, len(receivers), endpoint=False)
    ours = krr_tf.predict(
        model, sources, receivers, rir=True, full_band=True, binaural=True, yaw=yaw, **options
    ).rir
    errors = []
    for i, j in np.ndindex(ours.shape[:2]):
        offsets, strengths = images(sources[i], receivers[j])
        cosine, sine = np.cos(np.radians(yaw[j])), np.sin(np.radians(yaw[j]))
        true = through(
            head, offsets @ [[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]], strengths
        )
        arrival = np.linalg.norm(sources[i] - receivers[j]) / SPEED + 0.004
        errors.append(cues(ours[i, j], arrival) - cues(true, arrival))
    print(f"  {len(errors)} new pairs; the octaves are {OCTAVES} Hz, and last all of them")
    delays, levels, coherences = np.split(np.array(errors), [1, 1 + len(OCTAVES)], 1)
    row("time in us: median, worst", [np.median(np.abs(delays)), np.abs(delays).max()])
    row("level in dB: median", np.median(np.abs(levels), 0), 2)
    row("  worst", np.abs(levels).max(0), 2)
    row("coherence: mean error", coherences.mean(0), 2)
    row("  worst", np.abs(coherences).max(0), 2)


def box() -> None:
    print("A box through the sphere: errors between the ears. Targets 30 us, 1.5 dB and 0.1")
    in_box(sphere_at)


def kemar() -> None:
    print("The same through KEMAR, whose nearest measured direction is the truth")
    in_box(kemar_at, hrtf=reference("sofa", "MIT_KEMAR_normal_pinna.sofa"))


def spatial_times(model: krr_tf.Model, source: np.ndarray, path: np.ndarray) -> dict[str, float]:
    """Once traced: seconds of a walk with half a turn, and ratios to plain responses."""
    dry = np.random.default_rng(0).normal(size=480_000)
    walk = partial(krr_tf.auralize, model, dry, 48000, source, path, binaural=True, yaw=[0, 180])
    found = {"ten binaural seconds, walking and turning": seconds(walk)}
    for count, full_band in product((1, 10), (False, True)):
        receivers = np.linspace(*path, count + 2)[1:-1]
        plain = partial(krr_tf.predict, model, source, receivers, rir=True, full_band=full_band)
        name = f"third order over plain, {count} at a time{', full band' * full_band}"
        found[name] = seconds(partial(plain, ambisonics=3)) / seconds(plain)
    return found


def times() -> None:
    print("Targets: ten seconds of binaural sound in 10 s, and third order in 4 x the time")
    (model, sources, receivers), office = box_model(), krr_tf.fit(office_data())
    for room, case in {
        "box": (model, sources[0], receivers[:2]),
        "office": (office, office.sources[4], office.receivers[[0, -1]]),
    }.items():
        for name, value in spatial_times(*case).items():
            print(f"  {room}, {name}: {value:.1f}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, zones, ring, box, kemar)
