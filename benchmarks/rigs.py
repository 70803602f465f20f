"""Small sets of measurements, drawn at random over layouts, rooms, noise levels and flaws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from benchmarks.rooms import Room, draw_room
from krr_tf import simulate
from krr_tf.acoustics.geometry import Grid, sample_hull, spiral
from krr_tf.acoustics.microphones import CHANNELS
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.simulation.layouts import array_positions, uniform_positions
from krr_tf.simulation.noise import noisy_atf, noisy_rir
from krr_tf.simulation.responses import passband

LAYOUTS = (
    "balls",
    "shells",
    "line",
    "plane",
    "4 cm sphere",
    "one source",
    "fixed loudspeakers",
    "tracked pairs",
    "missing pairs",
    "zones",
)
DEVICES = (
    "first order",
    "one of a higher order",
    "cardioids",
    "rigid sphere",
    "turned loudspeaker",
)
PLAIN_SETS = 7 * len(LAYOUTS)  # after those come the sets with devices
RATE = 4000.0  # Hz
TOP = 1400.0  # Hz: the end of the 1 kHz octave
_ZONE = 18  # microphones in each
_NEW = 12, 24  # test sources and receivers
_ENDS = "", " with no latency", " cut short", " cut short, with no latency"  # take turns


class Rig(NamedTuple):
    """One set, before its noise is drawn."""

    layout: str
    description: str
    snr: float  # dB, 10 to 40: the survey also tries 20 dB more
    clean: Data
    test: Data  # without noise
    seed: tuple[int, int]

    def measured(self, snr: float) -> Data:
        """The same draw of the noise at any level."""
        rng, data = np.random.default_rng([*self.seed, 1]), self.clean
        if isinstance(data, ImpulseResponses):
            rir, seen = data.rir[:].copy(), ~np.isnan(data.rir[:][..., 0])
            rir[seen] = noisy_rir(rir[seen], snr, rng)
            return replace(data, rir=rir)
        atf, seen = data.atf.copy(), ~np.isnan(data.atf[0])
        atf[:, seen] = noisy_atf(atf[:, seen, None], snr, rng)[..., 0]
        return replace(data, atf=atf)


class _Devices(NamedTuple):
    positions: np.ndarray  # [n, 3], where they truly stand
    gains: np.ndarray  # [n]
    delays: np.ndarray  # [n], s


def draw_rig(seed: int, number: int) -> Rig:
    """Layouts take turns. Every other round of them is of responses, and a quarter are flawed."""
    rng = np.random.default_rng([seed, number])
    if number >= PLAIN_SETS:
        return _with_devices(seed, number, rng)
    layout, responses = LAYOUTS[number % len(LAYOUTS)], number // len(LAYOUTS) % 2 == 0
    room = draw_room(1000 * (seed + 1) + number)
    given, seen = _arrays(layout, room, rng)
    flawed = rng.random() < 0.25 and layout != "tracked pairs"
    sources, receivers = (_devices(side, flawed, rng) for side in given)

    # Loudspeakers that stay where they are, are tested as they are.
    fixed = layout in ("one source", "fixed loudspeakers", "4 cm sphere", "zones")
    new = [
        _devices(_within(side, count, layout, rng), False, rng)
        for side, count in zip(given, _NEW, strict=True)
    ]
    tested = Grid(given.sources if fixed else new[0].positions, new[1].positions)

    ends = _ENDS[number // (2 * len(LAYOUTS)) % len(_ENDS)] if responses else ""
    measure = _responses(room, rng, ends) if responses else _spectra(room, rng)
    clean = measure(given, sources, receivers, seen)
    test = measure(tested, sources if fixed else new[0], new[1], True)
    kind = f"responses{ends}" if responses else f"{len(clean.frequencies)} frequencies"
    description = f"{layout}, {len(given.sources)} x {len(given.receivers)}, {kind}, {room.kind}"
    description += ", flawed" * flawed
    return Rig(layout, description, rng.uniform(10, 40), clean, test, (seed, number))


def _with_devices(seed: int, number: int, rng: np.random.Generator) -> Rig:
    """In a box of any size, and likewise in turns."""
    layout, responses = DEVICES[number % len(DEVICES)], number // len(DEVICES) % 2 == 0
    several = {"receivers": int(rng.integers(3, 8)), "microphone": str(rng.choice(list(CHANNELS)))}
    options: dict[str, Any] = {
        "first order": several,
        "one of a higher order": {
            "receivers": 1,
            "microphone": "ambix",
            "order": int(rng.integers(2, 4)),
        },
        "cardioids": {"receivers": int(rng.integers(14, 28)), "microphone": "cardioid"},
        "rigid sphere": {"receivers": 1, "microphone": "rigid-sphere", "sources": 2},
        "turned loudspeaker": {
            "receivers": 14,
            "directivity": rng.uniform(0.2, 0.6),
            "sources": 16,
        },
    }[layout]
    fixed = "directivity" not in options and ("sources" in options or rng.random() < 0.5)
    options = {"sources": int(rng.integers(3, 6) if fixed else rng.integers(9, 15))} | options
    if flawed := bool(rng.random() < 0.4 and not fixed):  # a test set has flawless sources
        options |= {"position_error": 2e-3, "gain_error": 0.5, "delay_error": 1e-5}
    if responses:
        options |= {"rir": True, "sample_rate": RATE, "duration": rng.uniform(0.15, 0.3)}
    else:
        options["frequencies"] = TOP * 2 ** (-(np.arange(16)[::-1] + 0.5) / 4)
    clean, test = simulate(
        seed=1000 * (seed + 1) + number,
        room=rng.uniform([3.5, 3.5, 2.5], [7, 6, 3.5]),
        t60=rng.uniform(0.25, 0.5),
        max_order=12,
        layout="ball",
        source_radius=rng.uniform(0.08, 0.15),
        receiver_radius=rng.uniform(0.08, 0.16),
        test_sources=6,
        test_receivers=_NEW[1],
        fixed_sources=fixed,
        snr=np.inf,
        **options,
    )
    kind = f"{clean.microphone or 'omni'}, {'responses' if responses else '16 frequencies'}"
    description = (
        f"{layout}, {len(clean.sources)} x {len(clean.receivers)}, {kind}{', flawed' * flawed}"
    )
    return Rig(layout, description, rng.uniform(10, 40), clean, test, (seed, number))


def _within(side: np.ndarray, count: int, layout: str, rng: np.random.Generator) -> np.ndarray:
    """New positions in the hull of `side`, or in those of its zones."""
    zones = len(side) // _ZONE if layout == "zones" and len(side) > _ZONE else 1
    return np.vstack([sample_hull(x, count // zones, rng) for x in np.split(side, zones)])


def _arrays(layout: str, room: Room, rng: np.random.Generator) -> tuple[Grid, np.ndarray]:
    """The positions as they are given, and which pairs [L, M] are measured."""

    def array(side: int, shape: str, low: int, high: int, radius: float = 0) -> np.ndarray:
        unit = array_positions(shape, int(rng.integers(low, high + 1)), rng)
        turned = Rotation.random(rng=rng).apply(unit)
        return room.centers[side] + (radius or 0.8 * room.radii[side]) * turned

    match layout:
        case "balls" | "missing pairs":
            grid = Grid(array(0, "ball", 9, 18), array(1, "ball", 12, 24))
        case "shells":
            grid = Grid(array(0, "shells", 10, 20), array(1, "shells", 14, 24))
        case "line":
            grid = Grid(
                *(array(i, "line", 6 + 4 * i, 10 + 8 * i, room.radii[i] + 0.1) for i in (0, 1))
            )
        case "plane":
            grid = Grid(array(0, "plane", 7, 14), array(1, "plane", 12, 28))
        case "4 cm sphere":
            sphere = room.centers[1] + 0.04 * spiral(int(rng.choice([19, 32])))
            grid = Grid(array(0, "ball", 2, 5, 0.1), sphere)
        case "one source":
            grid = Grid(room.centers[:1], array(1, "ball", 16, 48))
        case "fixed loudspeakers":
            grid = Grid(
                _round_the_room(room, int(rng.integers(3, 7)), rng), array(1, "ball", 16, 32)
            )
        case "zones":  # a row of loudspeakers, and some that stand alone
            row = array(0, "line", 3, 7, room.radii[0])
            alone = _round_the_room(room, 60, rng)
            centers = [room.centers[1]]
            for place in alone[30:]:
                if cdist([place], np.r_[centers, row]).min() > 0.9 and len(centers) < 3:
                    centers.append(place)
            alone = alone[:30][cdist(alone[:30], centers).min(1) > 0.6][: rng.integers(1, 4)]
            zones = [array(1, "ball", _ZONE, _ZONE) - centers[0] + x for x in centers]
            grid = Grid(np.r_[row, alone], np.vstack(zones))
        case _:
            count = int(rng.integers(60, 130))
            balls = (0.6 * x * uniform_positions("ball", count, rng) for x in room.radii)
            return Grid(*map(np.add, room.centers, balls)), np.eye(count, dtype=bool)
    lost = rng.uniform(0.1, 0.4) * (layout == "missing pairs")
    return grid, rng.random([len(side) for side in grid]) >= lost


def _round_the_room(room: Room, count: int, rng: np.random.Generator) -> np.ndarray:
    """Loudspeakers [count, 3] that keep a metre from the receivers' centre."""
    places = rng.uniform(-1, 1, (200, 3)) * (room.size / 2 - 0.5) @ room.rotation.T + room.shift
    distances = np.linalg.norm(places - room.centers[1], axis=1)
    return places[np.argsort(distances < 1, kind="stable")[:count]]


def _devices(positions: np.ndarray, flawed: bool, rng: np.random.Generator) -> _Devices:
    """Flaws are 2 mm along each axis, 0.5 dB and 10 us, as standard deviations."""
    draws = flawed * rng.standard_normal((len(positions), 5))
    return _Devices(positions + 2e-3 * draws[:, :3], 10 ** (draws[:, 3] / 40), 1e-5 * draws[:, 4])


Measure = Callable[[Grid, _Devices, _Devices, np.ndarray | bool], Data]


def _field(room: Room, hertz: np.ndarray, *sides: _Devices, seen: np.ndarray | bool) -> np.ndarray:
    """[F, L, M] between these devices, and NaN where it is not `seen`."""
    sources, receivers = sides
    values = np.full((len(hertz), len(sources.gains), len(receivers.gains)), np.nan, complex)
    rows, columns = np.nonzero(np.broadcast_to(seen, values.shape[1:]))
    delays = np.outer(hertz, sources.delays[rows] + receivers.delays[columns])
    own = sources.gains[rows] * receivers.gains[columns] * np.exp(-2j * np.pi * delays)
    pairs = sources.positions[rows], receivers.positions[columns]
    values[:, rows, columns] = own * room.field_at_pairs(hertz, *pairs)
    return values


def _spectra(room: Room, rng: np.random.Generator) -> Measure:
    """At 4 to 16 frequencies an octave."""
    count = 4 * int(rng.choice([4, 8, 16]))
    hertz = TOP * 2 ** (-4 * (np.arange(count)[::-1] + 0.5) / count)

    def measure(grid: Grid, sources: _Devices, receivers: _Devices, seen: np.ndarray) -> Data:
        values = _field(room, hertz, sources, receivers, seen=seen)
        return TransferFunctions(*grid, hertz, values, room.sound_speed)

    return measure


def _responses(room: Room, rng: np.random.Generator, ends: str) -> Measure:
    """Of 0.15 to 0.4 s, so that some end within their decay and some within their noise.

    Those that are cut short have 0.06 to 0.16 s, and still ring loudly.
    """
    seconds, latency = rng.uniform(0.15, 0.4), rng.uniform(0, 0.01) * ("no latency" not in ends)
    length = 2 * int(seconds * (0.4 if "cut" in ends else 1) * RATE / 2)
    period = length + int(0.2 * RATE)  # in which the last image and its ringing die away
    audible = room.within((length / RATE + 0.01) * room.sound_speed)
    hertz = np.fft.rfftfreq(period, 1 / RATE)[1:]
    gain = passband(hertz, RATE) * np.exp(-2j * np.pi * hertz * latency)

    def measure(grid: Grid, sources: _Devices, receivers: _Devices, seen: np.ndarray) -> Data:
        spectra = np.moveaxis(_field(audible, hertz, sources, receivers, seen=seen), 0, 2) * gain
        rir = np.fft.irfft(np.pad(spectra, [(0, 0), (0, 0), (1, 0)]), period)[..., :length]
        return ImpulseResponses(*grid, RATE, rir, room.sound_speed)

    return measure
