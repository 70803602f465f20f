"""A training set and a test set from a simulated box. The defaults are the paper's experiment."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from krr_tf.acoustics.free_field import DEFAULT_SOUND_SPEED
from krr_tf.acoustics.geometry import Grid, all_pairs
from krr_tf.errors import KrrError
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions
from krr_tf.simulation.devices import (
    Devices,
    capsules_round,
    check_devices,
    draw_devices,
    heard_field,
    with_devices,
)
from krr_tf.simulation.flaws import Tolerances, check_tolerances, with_flaws
from krr_tf.simulation.images import box_images, image_field, sabine
from krr_tf.simulation.layouts import (
    DIMENSIONS,
    along_walls,
    array_positions,
    round_the_middle,
    uniform_positions,
)
from krr_tf.simulation.noise import noisy_atf, noisy_rir
from krr_tf.simulation.responses import image_responses, longest_path

MAX_VALUES = 1 << 28  # pairs times frequencies or samples, in both sets together
MAX_POSITIONS = 1 << 20  # in one array

_ORIGINS = ("the simulated training set", "the simulated test set")
_TOUCHING = 1e-6  # m

Placement = Callable[[str, int, np.random.Generator], np.ndarray]


def simulate(
    frequencies: ArrayLike | None = None,
    *,
    rir: bool = False,
    seed: int = 0,
    noise_seed: int | None = None,
    room: ArrayLike = (3.2, 4.0, 2.7),
    t60: float = 0.45,
    source_center: ArrayLike = (0.65, 0.8, 0.48),
    receiver_center: ArrayLike = (-0.65, -0.8, -0.48),
    source_radius: float = 0.2,
    receiver_radius: float = 0.2,
    sources: int | ArrayLike = 41,
    receivers: int | ArrayLike = 41,
    layout: str = "shells",
    test_sources: int | ArrayLike = 95,
    test_receivers: int | ArrayLike = 95,
    snr: float = 20.0,
    sound_speed: float = DEFAULT_SOUND_SPEED,
    max_order: int | None = None,
    sample_rate: float = 4000.0,
    duration: float = 0.5,
    position_error: float = 0.0,
    gain_error: float = 0.0,
    delay_error: float = 0.0,
    warming: float = 0.0,
    zones: int | ArrayLike | None = None,
    fixed_sources: bool = False,
    microphone: str = "omni",
    order: int = 1,
    directivity: float = 0.0,
) -> tuple[Data, Data]:
    """Noisy measurements between two arrays in a box, and the exact field at test positions.

    Units are metres, hertz and seconds, and the origin is the centre of the `room`. The result is
    transfer functions at `frequencies` (100, 200, ..., 1600 Hz unless given) or, with `rir`,
    impulse responses of `duration` at `sample_rate`.

    `sources`, `receivers` and their test twins are each a count or positions [n, 3]. A count is
    placed in its region by `layout`: "shells", "ball", "line" or "plane". Test positions are
    uniform in the ball, segment or disc, and a count of one is the centre.

    `zones` repeats the receivers' region: so many times round the middle of the room, or at each of
    these centres [Z, 3]. `fixed_sources` are the test sources too, and a count of them stands
    along the walls.

    `snr` is in dB against the whole field, direct path included; inf gives no noise. `seed` draws
    the positions and the noise, and `noise_seed` changes the noise alone.

    The training set can have the flaws of a real rig. Each source and each receiver draws its own,
    with the standard deviations `position_error` along each axis, `gain_error` in dB and
    `delay_error`. With `rir`, the air can gain `warming` kelvin from the first source to the last.

    The training set is measured with this kind of `microphone`, of this Ambisonic `order`, and the
    test set is the pressure. With a `directivity` d, the loudspeaker's pattern is 1 - d + d cos.
    Each device with a front faces a random way, which its set holds.

    Two frequencies between 10 sources and 12 receivers, and 3 by 4 other positions to test at:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate(
    ...     [250, 500], sources=10, receivers=12, test_sources=3, test_receivers=4
    ... )
    >>> train.atf.shape, test.atf.shape  # frequencies, sources, receivers
    ((2, 10, 12), (2, 3, 4))
    """
    size = _vector("the room's size", room)
    _require_positive({"the room's size": size.min(), "T60": t60, "the sound speed": sound_speed})
    _check_choices(layout, snr, {"seed": seed, "noise seed": noise_seed, "image order": max_order})
    tolerances = Tolerances(position_error, gain_error, delay_error, warming)
    check_tolerances(tolerances, rir)
    check_devices(microphone, order, directivity)

    if fixed_sources and _is_count("source", sources):
        sources = along_walls(int(np.asarray(sources)), size)
    centers = [receiver_center] if zones is None else _zone_centers(zones, size, receivers)
    test_sources = sources if fixed_sources else test_sources
    sides = {
        "source": ([source_center], source_radius, sources, test_sources),
        "receiver": (centers, receiver_radius, receivers, test_receivers),
    }
    # A stream for each array, so that changing one leaves the others where they were.
    given, tested = [], []
    for index, (name, (centers, radius, train, test)) in enumerate(sides.items()):
        rngs = [np.random.default_rng([seed, index, part]) for part in range(2)]
        region = (layout, size, centers, radius)
        given.append(_positions(name, train, array_positions, rngs[0], *region))
        tested.append(_positions(f"test {name}", test, uniform_positions, rngs[1], *region))
    rig, turns = (np.random.default_rng([seed, stream]) for stream in (3, 4))
    starts, ends = (side + rig.normal(0, position_error, side.shape) for side in given)
    grids = [Grid(starts, capsules_round(ends, microphone)), Grid(*tested)]
    devices = [
        draw_devices(kind, order, directivity, grid, turns)
        for kind, grid in zip((microphone, "omni"), grids, strict=True)
    ]
    if fixed_sources:
        devices[1] = devices[1]._replace(source_angles=devices[0].source_angles)
    channels = capsules_round(given[1], microphone).repeat(devices[0].channels, 0)
    stated = [Grid(given[0], channels), grids[1]]
    for grid in grids:
        _require_apart(*grid)

    absorption, needed = sabine(size, t60, sound_speed)
    walls = (size, absorption, needed if max_order is None else max_order)
    if rir:
        if frequencies is not None:
            raise KrrError("impulse responses hold every frequency: set the sample rate instead")
        _require_positive({"the sample rate": sample_rate, "the duration": duration})
        samples = round(duration * sample_rate)
        if samples < 1:
            raise KrrError(f"{duration:g} s at {sample_rate:g} Hz is less than one sample")
        _require_room(stated, samples, "samples")
        timing = samples, sample_rate, sound_speed
        responses = partial(image_responses, box_images(*walls, longest_path(*timing)), *timing)
        values = _on_grids(responses, responses, grids, devices)
    else:
        hertz = _frequencies(frequencies)
        rising, back = np.unique(hertz, return_inverse=True)
        _require_room(stated, len(hertz), "frequencies")
        waves = box_images(*walls), 2 * np.pi * rising / sound_speed
        fields = _on_grids(
            partial(image_field, *waves), partial(heard_field, *waves), grids, devices
        )
        values = [np.moveaxis(x, 2, 0)[back].astype(complex) for x in fields]
    record: Any = ImpulseResponses if rir else TransferFunctions
    training, testing = (
        with_devices(record(*grid, sample_rate if rir else hertz, x, sound_speed, origin=name), own)
        for grid, x, name, own in zip(stated, values, _ORIGINS, devices, strict=True)
    )
    noise = np.random.default_rng([seed if noise_seed is None else noise_seed, 2])
    flawed = with_flaws(training, tolerances, rig)
    if rir:
        noisy = noisy_rir(flawed.rir[:].astype(np.float32), snr, noise)
        return replace(training, rir=noisy), testing
    return replace(training, atf=noisy_atf(flawed.atf, snr, noise)), testing


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise KrrError(f"{name} must be given as numbers, not as {values!r}") from None
    if not np.isfinite(numbers).all():
        raise KrrError(f"{name} must be finite")
    return numbers


def _vector(name: str, values: ArrayLike) -> np.ndarray:
    vector = _numbers(name, values)
    if vector.shape != (3,):
        raise KrrError(f"{name} must be three numbers, along x, y and z, not {values!r}")
    return vector


def _require_positive(settings: dict[str, float]) -> None:
    for name, value in settings.items():
        if not 0 < value < np.inf:
            raise KrrError(f"{name} must be positive and finite, not {value:g}")


def _check_choices(layout: str, snr: float, whole_numbers: dict[str, int | None]) -> None:
    if layout not in DIMENSIONS:
        raise KrrError(f"there is no layout {layout!r}: choose from {', '.join(DIMENSIONS)}")
    if not snr >= -200:
        raise KrrError(f"the SNR must be -200 dB or more, or inf for no noise, not {snr:g}")
    for name, value in whole_numbers.items():
        if value is not None and not (isinstance(value, int | np.integer) and value >= 0):
            raise KrrError(f"the {name} must be a whole number of 0 or more, not {value}")


def _frequencies(frequencies: ArrayLike | None) -> np.ndarray:
    if frequencies is None:
        return 100.0 * np.arange(1, 17)
    hertz = np.atleast_1d(_numbers("the frequencies", frequencies))
    if hertz.ndim != 1 or hertz.size == 0:
        raise KrrError(f"the frequencies must be a list of one or more, not of shape {hertz.shape}")
    _require_positive({"each frequency": hertz.min()})
    if len(np.unique(hertz)) < len(hertz):
        raise KrrError("the frequencies must be distinct")
    return hertz


def _is_count(name: str, wanted: int | ArrayLike) -> bool:
    if not isinstance(wanted, int | np.integer):
        return False
    if not 1 <= wanted <= MAX_POSITIONS:
        raise KrrError(f"the number of {name}s must be 1 to {MAX_POSITIONS:,}, not {wanted}")
    return True


def _zone_centers(
    zones: int | ArrayLike, room: np.ndarray, receivers: int | ArrayLike
) -> list[ArrayLike]:
    if not _is_count("receiver", receivers):
        raise KrrError("with zones, the receivers must be a count, of which each zone gets as many")
    if _is_count("zone", zones):
        return list(round_the_middle(int(np.asarray(zones)), room))
    return list(_listed("zone", zones, room))


def _positions(
    name: str,
    wanted: int | ArrayLike,
    place: Placement,
    rng: np.random.Generator,
    layout: str,
    room: np.ndarray,
    centers: Iterable[ArrayLike],
    radius: float,
) -> np.ndarray:
    """The positions [n, 3] that `wanted` lists, or so many placed in each region."""
    if not _is_count(name, wanted):
        return _listed(name, wanted, room)
    count, regions = int(np.asarray(wanted)), []
    for center in centers:
        middle = _vector(f"the centre of the {name} region", center)
        _require_positive({f"the radius of the {name} region": radius})
        spanned = np.arange(3) < (DIMENSIONS[layout] if count > 1 else 0)
        _require_inside(f"the {name} region", np.abs(middle) + radius * spanned, room)
        regions.append(middle + radius * place(layout, count, rng))
    return np.concatenate(regions)


def _listed(name: str, wanted: ArrayLike, room: np.ndarray) -> np.ndarray:
    positions = _numbers(f"the {name} positions", wanted)
    if positions.shape[1:] != (3,) or len(positions) == 0:
        raise KrrError(
            f"the {name}s must be a count or positions of shape (n, 3), not {positions.shape}"
        )
    worst = int(np.max(np.abs(positions) - room / 2, axis=1).argmax())
    _require_inside(f"{name} {worst}", np.abs(positions[worst]), room)
    return positions


def _require_inside(what: str, extent: np.ndarray, room: np.ndarray) -> None:
    axis = int(np.argmax(extent - room / 2))
    if extent[axis] > room[axis] / 2 + 1e-9:
        raise KrrError(
            f"{what} lies outside the room: it reaches {extent[axis]:g} m along {'xyz'[axis]} "
            f"from the origin, the room's centre, and the wall is at {room[axis] / 2:g} m"
        )


def _require_apart(sources: np.ndarray, receivers: np.ndarray) -> None:
    gaps, nearest = KDTree(receivers).query(sources)
    source = int(gaps.argmin())
    if gaps[source] < _TOUCHING:
        raise KrrError(
            f"source {source} is on top of receiver {nearest[source]}, where its field is "
            "infinite: move or resize one of the regions"
        )


def _require_room(grids: list[Grid], depth: int, unit: str) -> None:
    count = sum(len(sources) * len(receivers) for sources, receivers in grids)
    # A pair's positions take as much memory as about 16 of its values.
    if count * (depth + 16) > MAX_VALUES:
        raise KrrError(
            f"{count:,} pairs with {depth:,} {unit} each are too many to hold in memory: "
            f"ask for fewer positions, test positions or {unit}"
        )


def _on_grids(
    on_pairs: Callable, on_grid: Callable, grids: list[Grid], devices: list[Devices]
) -> list[np.ndarray]:
    """One array [L, M C, K] for each grid. Those of plain devices share one sum over the images."""
    plain = [x.microphone == "omni" and not x.directivity for x in devices]
    pairs = [all_pairs(grid) for grid in compress(grids, plain)]
    ends = np.cumsum([len(x.sources) for x in pairs])
    parts = iter(np.split(on_pairs(*np.concatenate(pairs, 1)), ends) if pairs else [])
    return [
        next(parts).reshape(*map(len, grid), -1) if shared else on_grid(*grid, own)
        for grid, own, shared in zip(grids, devices, plain, strict=True)
    ]
