"""Print the figures for planning a measurement: python -m benchmarks.planning [PART ...].

The parts are counts, zones, rig and suggestions.
"""

import numpy as np

import krr_tf
from benchmarks.command import run_parts
from benchmarks.reference import response_db, row
from benchmarks.rooms import draw_room
from krr_tf.simulation.layouts import uniform_positions


def crossing(result: krr_tf.Evaluation, level: float) -> str:
    """The frequency at which the NMSE first rises through `level`."""
    above = np.flatnonzero(result.nmse_db > level)
    if not len(above) or above[0] == 0:
        return f"< {result.frequencies[0]:.0f}" if len(above) else f"> {result.frequencies[-1]:.0f}"
    pair = slice(above[0] - 1, above[0] + 1)
    return f"{round(np.interp(level, result.nmse_db[pair], result.frequencies[pair]), -1):.0f}"


def counts() -> None:
    print(
        "Hz up to which the NMSE is below -10 and -20 dB: the paper's room, two shells, 20 dB SNR"
    )
    for radius, count in [(0.2, 9), (0.2, 16), (0.2, 25), (0.2, 41), (0.1, 25), (0.4, 25)]:
        frequencies = np.arange(1, 11) * 44 * np.sqrt(count / 41) / radius
        sizes = {
            "source_radius": radius,
            "receiver_radius": radius,
            "sources": count,
            "receivers": count,
        }
        train, test = krr_tf.simulate(
            frequencies, max_order=20, test_sources=40, test_receivers=40, **sizes
        )
        cells = []
        for kernel in ("specular", "uniform"):
            result = krr_tf.evaluate(krr_tf.fit(train, kernel=kernel), test)
            cells.append(f"{kernel} {crossing(result, -10)} and {crossing(result, -20)}")
        print(f"  radius {radius} m, {count} x {count}:", "; ".join(cells), flush=True)


def zones() -> None:
    print("Likewise at a new receiver: two zones, six fixed loudspeakers, 30 dB SNR")
    for radius, count in [(0.1, 8), (0.1, 16), (0.15, 8), (0.15, 16), (0.15, 24), (0.15, 40)]:
        frequencies = np.arange(1, 49) * 11 * np.sqrt(count / 41) / radius
        rig = {"zones": 2, "fixed_sources": True, "sources": 6, "snr": 30, "max_order": 20}
        train, test = krr_tf.simulate(
            frequencies, receivers=count, receiver_radius=radius, test_receivers=40, **rig
        )
        result = krr_tf.evaluate(krr_tf.fit(train), test)
        limits = crossing(result, -10), crossing(result, -20)
        print(f"  radius {radius} m, {count} microphones:", " and ".join(limits), flush=True)


def rig() -> None:
    bands = [(100, 400), (400, 800), (800, 1200)]
    print("NMSE over", *(f"{a}-{b}" for a, b in bands), "Hz, without and with calibration:")
    print("the paper's room, 25 x 25 within 0.12 m, 30 dB SNR")
    sizes = {"sources": 25, "receivers": 25, "source_radius": 0.12, "receiver_radius": 0.12}
    sizes |= {"test_sources": 12, "test_receivers": 12, "max_order": 20, "snr": 30}
    for flaws in [
        {},
        *({"position_error": x} for x in (0.002, 0.01)),
        {"gain_error": 1.0},
        *({"delay_error": x} for x in (1e-5, 5e-5)),
        {"warming": 2.0},
    ]:
        train, test = krr_tf.simulate(rir=True, duration=0.25, **sizes, **flaws)
        models = (
            krr_tf.fit(train, max_frequency=1250, bands=4, calibrate=x) for x in ("off", "auto")
        )
        name = " ".join(f"{key} {value:g}" for key, value in flaws.items())
        row(name or "flawless", np.concatenate([response_db(x, test, bands) for x in models]))


def suggestion_gains(seed: int) -> list[float]:
    """Mean NMSE with 15 microphones, with ten suggested ones more, and with ten random ones."""
    room, rng = draw_room(seed, receivers=15, sources=20), np.random.default_rng(seed)
    frequencies = np.array([500.0, 750.0, 1000.0])

    def anywhere(side: int, count: int) -> np.ndarray:
        return room.centers[side] + room.radii[side] * uniform_positions("ball", count, rng)

    def measure(receivers: np.ndarray) -> np.ndarray:
        clean = room.field(frequencies, room.sources, receivers)
        power = np.mean(np.abs(clean) ** 2, axis=(1, 2), keepdims=True) * 10 ** (-room.snr / 10)
        return clean + np.sqrt(power / 2) * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j])

    places, first = (anywhere(0, 30), anywhere(1, 60)), measure(room.receivers)
    test = krr_tf.TransferFunctions(*places, frequencies, room.field(frequencies, *places))

    def error_with(more: np.ndarray) -> float:
        atf = np.concatenate([first, measure(more)], axis=2)
        data = krr_tf.TransferFunctions(room.sources, np.r_[room.receivers, more], frequencies, atf)
        return krr_tf.evaluate(krr_tf.fit(data), test).mean_nmse_db

    model = krr_tf.fit(krr_tf.TransferFunctions(room.sources, room.receivers, frequencies, first))
    # Like the random ones, a suggested microphone must lie within the true region.
    offsets = krr_tf.suggest(model, 10) - room.centers[1]
    offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True) / room.radii[1], 1)
    by_chance = np.mean([error_with(anywhere(1, 10)) for _ in range(2)])
    return [
        krr_tf.evaluate(model, test).mean_nmse_db,
        error_with(room.centers[1] + offsets),
        by_chance,
    ]


def suggestions() -> None:
    print("Mean NMSE in dB: before, with ten suggested microphones, with ten random ones")
    rows = []
    for seed in range(10):
        rows.append(suggestion_gains(seed))
        print(f"  room {seed}:", *(f"{x:6.1f}" for x in rows[-1]), flush=True)
    before, suggested, by_chance = np.transpose(rows)
    print(
        f"  suggested gain {np.mean(before - suggested):.1f} dB and random "
        f"{np.mean(before - by_chance):.1f} dB; better in {np.sum(suggested < by_chance)} of 10"
    )


if __name__ == "__main__":
    run_parts(__doc__, counts, zones, rig, suggestions)
