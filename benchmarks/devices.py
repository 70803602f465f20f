"""Microphones and loudspeakers that have patterns."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pyroomacoustics as pra
from pyroomacoustics.directivities import CardioidFamily, DirectionVector
from scipy.signal import butter, hilbert, sosfiltfilt

import krr_tf
from benchmarks.command import run_parts
from benchmarks.reference import reference
from krr_tf.acoustics.microphones import encoding
from krr_tf.acoustics.polar import frames_of

SPEED = 343.0


def heard_in_box(size, source, places, patterns, rate, order=12, absorption=0.3, samples=None):
    """[M, C, T] by pyroomacoustics. `patterns` [M][C] are an axis and the share of the pressure."""
    pra.constants.set("rir_hpf_enable", False)
    room = pra.ShoeBox(size, fs=rate, materials=pra.Material(absorption), max_order=order)
    room.set_sound_speed(SPEED)
    room.add_source(source)
    for place, own in zip(places, patterns, strict=True):
        for (x, y, z), share in own:
            way = DirectionVector(np.arctan2(y, x), np.arccos(z), degrees=False)
            room.add_microphone(place, directivity=CardioidFamily(way, share))
    room.compute_rir()
    samples = samples or max(len(x[0]) for x in room.rir)
    rir = np.array([np.pad(x[0], (0, samples))[:samples] for x in room.rir])
    return rir.reshape(len(places), -1, samples)


def b_format(frames):
    """The patterns of AmbiX: a pressure and three figures of eight."""
    return [[(x[:, 0], 1.0), (x[:, 1], 0.0), (x[:, 2], 0.0), (x[:, 0], 0.0)] for x in frames]


def _by_band(errors, powers, hertz, edges):
    within = [(hertz >= a) & (hertz < b) for a, b in pairwise(edges)]
    return "".join(f"{10 * np.log10(errors[x].sum() / powers[x].sum()):8.1f}" for x in within)


def _print_errors(name, model, test, edges):
    result = krr_tf.evaluate(model, test)
    spectra = np.fft.rfft(test.rir[:]).reshape(-1, test.rir.shape[-1] // 2 + 1)
    powers = np.sum(np.abs(spectra) ** 2, 0)[: len(result.frequencies)]
    for label, own in {name: result.nmse_db, "  expected": result.expected_nmse_db}.items():
        errors = 10 ** (own / 10) * powers
        print(f"  {label:24}{_by_band(errors, powers, result.frequencies, edges)}", flush=True)


def one_microphone() -> None:
    print("the zones, within 10 cm of one microphone, over 100-400 400-800 800-1200 1200-1550 Hz")
    data = krr_tf.read_data(reference("rooms", "zones", "ambisonic.npz"), microphone="ambix")
    test = krr_tf.read_data(reference("rooms", "zones", "test.npz"))
    near = np.linalg.norm(test.receivers - data.receivers, axis=1) <= 0.1
    test, rir = krr_tf.select(test, receivers=np.flatnonzero(near)), data.rir[:]
    for count in (1, 4, 9):
        own = (
            replace(data, rir=rir[:, :, :count])
            if count > 1
            else replace(data, rir=rir[:, :, 0], microphone=None)
        )
        model = krr_tf.fit(own, max_frequency=1600 if count == 1 else None)
        _print_errors(f"{count} channels", model, test, [100, 400, 800, 1200, 1550])


def rigid_sphere() -> None:
    import pyfar
    import spharpy

    print("the measured sphere, every fifth point, over 400-800 800-1600 1600-2400 2400-3200 Hz")
    data = krr_tf.read_data(reference("measured", "rigid-sphere", "rigid-sphere.npz"))
    held = np.arange(2, 50, 5)
    for kind in ("omni", "rigid-sphere"):
        own = replace(data, microphone=kind)
        model = krr_tf.fit(krr_tf.select(own, receivers=np.setdiff1d(range(50), held)))
        _print_errors(kind, model, krr_tf.select(own, receivers=held), [400, 800, 1600, 2400, 3200])

    centre, rir = data.receivers.mean(0), data.rir[:][0]
    model, points = krr_tf.fit(own), pyfar.Coordinates(*(data.receivers - centre).T)
    hertz = np.fft.rfftfreq(rir.shape[1], 1 / data.sample_rate).clip(1)
    basis = spharpy.spherical.spherical_harmonic_basis_real(5, points)
    sizes = 2 * np.pi * hertz / model.sound_speed * points.radius.mean()
    strength = spharpy.spherical.modal_strength(0, sizes, "rigid").ravel()
    true = np.linalg.pinv(basis)[0] @ np.fft.rfft(rir) * np.sqrt(4 * np.pi) / strength
    edges = 1000 * 2 ** (np.arange(-7.5, 4) / 3)
    print("  its centre less spharpy's encoding, in dB, in thirds of an octave from 200 to 2000 Hz")
    for whole in (False, True):
        ours = krr_tf.predict(model, data.sources, centre, rir=True, full_band=whole).rir[0, 0]
        levels = _by_band(np.abs(np.fft.rfft(ours)) ** 2, np.abs(true) ** 2, hertz, edges)
        print(f"  {'full band' if whole else 'fitted':10}{levels}")


def arrival(rir, rate, sample):
    """The direction and the level of AmbiX [4, T] within a third of a millisecond of a `sample`."""
    signals = hilbert(sosfiltfilt(butter(2, [1000, 5000], "band", fs=rate, output="sos"), rir))
    part = signals[:, round(sample - rate / 3000) : round(sample + rate / 3000) + 1]
    way = (part[[3, 1, 2]] @ part[0].conj()).real
    return way / np.linalg.norm(way), 10 * np.log10(np.sum(np.abs(part[0]) ** 2))


def six_positions(seed, off=0.0, kind="ambix", rate=16000, order=12):
    """The figures of a box with six first-order positions, which are given `off` metres wrong."""
    rng = np.random.default_rng(seed)
    size, source = [7, 5.5, 3] * rng.uniform(0.95, 1.2, 3), rng.uniform([0.8, 1, 1], [1.4, 4, 2])
    places = [2.6, 1.7, 1.3] + 1.7 * np.mgrid[:3, :2, :1].reshape(3, -1).T
    places += rng.uniform(-0.1, 0.1, (6, 3))
    angles, new = (
        rng.uniform(-1, 1, (6, 3)) * [180, 10, 10],
        rng.uniform(places.min(0), places.max(0), (12, 3)),
    )
    rir = heard_in_box(
        size, source, places, b_format(frames_of(angles)), rate, order, samples=rate // 3
    )
    every = np.r_[places, new]
    truth = heard_in_box(
        size, source, every, b_format([np.eye(3)] * 18), rate, order, samples=rate // 3
    )
    rir = encoding(kind, 4) @ rir + 1e-3 * rir.std() * rng.normal(size=rir.shape)
    given = places + rng.normal(0, off, places.shape)
    data = krr_tf.ImpulseResponses(
        [source], given, rate, rir[None], SPEED, microphone=kind, receiver_angles=angles
    )
    model = krr_tf.fit(data)
    ours = krr_tf.predict(
        model, source, np.r_[given, new], rir=True, full_band=True, ambisonics=1
    ).rir[0]

    misses = np.sum((ours - truth)[:6] ** 2, 2) / np.sum(truth[:6] ** 2, 2)
    images = [
        source + 2 * np.eye(3)[i] * (x * size[i] - source[i]) for i, x in product(range(3), (0, 1))
    ]
    found = []
    for place, one, other in zip(new, ours[6:], truth[6:], strict=True):
        for image in [source, *images]:
            at = np.linalg.norm(image - place) / SPEED * rate + 40  # the simulator's own delay
            (a, level), (b, true) = arrival(one, rate, at), arrival(other, rate, at)
            found.append([np.degrees(np.arccos(min(a @ b, 1))), abs(level - true)])
    found = np.reshape(found, (len(new), 7, 2))
    late = [np.sum(x[6:, 1:, rate // 12 :] ** 2, (0, 2)) for x in (ours, truth)]
    return (
        10 * np.log10(misses.max()),
        found[:, 0, 0].max(),
        *np.median(found[:, 1:], (0, 1)),
        np.abs(10 * np.log10(late[0] / late[1])).max(),
    )


def between_microphones() -> None:
    print("six first-order positions 1.7 m apart: the worst measured channel in dB; between them")
    print("the direct sound's degrees at worst, the reflections' degrees and dB in the median, and")
    print("the late level of X, Y or Z in dB at worst")
    for seed, (off, kind) in enumerate(
        [(0, "ambix"), (0, "fuma"), (0, "n3d"), (0.02, "ambix"), (0.02, "ambix")], 10
    ):
        figures = "".join(f"{x:8.1f}" for x in six_positions(seed, off, kind))
        print(f"  {kind}, {100 * off:.0f} cm off".ljust(26) + figures, flush=True)


def turned_loudspeaker() -> None:
    print("10 x 12 positions within 0.12 m, a loudspeaker of 0.6 + 0.4 cos, at 200 400 600 800 Hz")
    rows: dict[str, list[np.ndarray]] = {
        "no pattern": [],
        "turned": [],
        "turned, with no angles": [],
    }
    for seed, directivity in product(range(4), (0, 0.4)):
        train, test = krr_tf.simulate(
            np.arange(200, 801, 200),
            seed=seed,
            sources=10,
            receivers=12,
            layout="ball",
            snr=40,
            source_radius=0.12,
            receiver_radius=0.12,
            test_sources=8,
            test_receivers=8,
            max_order=10,
            directivity=directivity,
        )
        rows["turned" if directivity else "no pattern"].append(
            krr_tf.evaluate(krr_tf.fit(train), test).nmse_db
        )
        if directivity:
            model = krr_tf.fit(replace(train, source_angles=None))
            rows["turned, with no angles"].append(krr_tf.evaluate(model, test).nmse_db)
    for name, own in rows.items():
        print(f"  {name:24}" + "".join(f"{x:8.1f}" for x in np.mean(own, 0)))


def worth() -> None:
    print("positions in a ball of 0.25 m, 6 fixed loudspeakers, 30 dB SNR, at 300 600 900 1200 Hz")
    rigs = [
        ("omni", 1, 8),
        ("omni", 1, 32),
        ("cardioid", 1, 8),
        ("cardioid", 1, 32),
        ("ambix", 1, 1),
        ("ambix", 1, 8),
        ("a-format", 1, 8),
        ("ambix", 3, 1),
        ("rigid-sphere", 1, 1),
    ]
    for kind, order, count in rigs:
        errors = []
        for seed in range(4):
            train, test = krr_tf.simulate(
                [300, 600, 900, 1200],
                seed=seed,
                sources=6,
                fixed_sources=True,
                receivers=count,
                layout="ball",
                receiver_radius=0.25,
                test_receivers=60,
                snr=30,
                max_order=10,
                microphone=kind,
                order=order,
            )
            errors.append(krr_tf.evaluate(krr_tf.fit(train), test).nmse_db)
        name = f"{count} {kind}" + f" of order {order}" * (order > 1)
        print(f"  {name:24}" + "".join(f"{x:8.1f}" for x in np.mean(errors, 0)), flush=True)


if __name__ == "__main__":
    run_parts(__doc__, one_microphone, rigid_sphere, between_microphones, turned_loudspeaker, worth)
