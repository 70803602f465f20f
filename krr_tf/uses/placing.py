"""Where subwoofers serve the seats most evenly. An equaliser can mend only what all seats share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, neighbour_gap, sample_hull
from krr_tf.acoustics.groups import regions_of
from krr_tf.acoustics.subsets import evenly, spread
from krr_tf.errors import KrrError
from krr_tf.measurements.frequencies import in_band
from krr_tf.model.deviation import standard_deviation
from krr_tf.model.devices import typical_devices
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.prediction import checked_grid, spectra
from krr_tf.model.record import Model
from krr_tf.model.usable import usable_on
from krr_tf.runtime import graph, on_device, slices, tf
from krr_tf.system import memory

BASS = (20.0, 120.0)  # Hz, where a subwoofer plays
_SEARCHED, _CLEAR = 500, 0.5  # places in the measured region, and metres from any seat
_MOST, _MOST_PLACES = 8, 5000  # subwoofers, and places for more than one
_EXTENDED, _RESCORED, _LISTED = 500, 2000, 200  # sets of places
_COARSE = 40  # frequencies, at which all sets are tried first
_DRAWS, _ALIKE = 32, 8.0  # of the error, and Hz over which it stays alike: a few modes' widths


@dataclass(frozen=True, eq=False)
class Placement:
    """What `place` found.

    An entry has `sources` [N, 3]; `variation_db`, the standard deviation of the level over the
    seats, as a mean over the band; `std_db`, the uncertainty of that; and `like_best`, whether
    it is within the uncertainty of its difference from the first.

    >>> import krr_tf
    >>> data, test = krr_tf.simulate([60, 80, 100], sources=9, receivers=9, max_order=3)
    >>> found = krr_tf.place(krr_tf.fit(data, kernel="uniform"), test.receivers[:4], count=2)
    >>> found.band, len(found.ranking[0]["sources"]), found.ranking[0]["like_best"]
    ([60.0, 100.0], 2, True)
    """

    ranking: list[dict[str, Any]]  # best first: all single places, or the best 200 sets
    best_measured: dict[str, Any] | None  # among the measured places, if there are enough
    band: list[float]  # Hz, the usable part of the one that was asked for
    receivers: list[list[float]]  # [M, 3], the seats


def placement(
    model: Model,
    receivers: ArrayLike,
    sources: ArrayLike | None,
    count: int,
    band: tuple[float, float] | None,
    device: str,
) -> Placement:
    """The arguments are those of `place`."""
    repeat_doubts(model)
    if sources is None:
        sources = _region(model, checked_grid(model, model.sources, receivers).receivers)
    grid = checked_grid(model, sources, receivers)
    if len(grid.receivers) < 2:
        raise KrrError(
            "The level can differ only between two or more seats. List more --receivers."
        )
    if count not in range(1, (most := min(_MOST, len(grid.sources))) + 1):
        raise KrrError(f"--count must be 1 to {most}, with {len(grid.sources)} places.")
    if count > 1 and len(grid.sources) > _MOST_PLACES:
        raise KrrError(f"Several subwoofers are placed among at most {_MOST_PLACES} places.")
    indices = _usable(model, grid, band or BASS)
    needed = 64 * len(indices) * len(grid.sources) * len(grid.receivers)
    memory.require(needed, "Ranking these places", "List fewer places or seats.")
    with on_device(device):
        ranking = _ranked(model, grid, indices, int(count), None if count == 1 else _LISTED)
        own = Grid(model.sources, grid.receivers)
        own = own.take(KDTree(own.receivers).query(own.sources)[0] > 1e-3, slice(None))
        measured = _ranked(model, own, indices, int(count), 1) if len(own.sources) >= count else []
    for entry in (*ranking, *measured):
        doubt = np.hypot(entry["std_db"], ranking[0]["std_db"])
        entry["like_best"] = bool(entry["variation_db"] - ranking[0]["variation_db"] <= doubt)
    ends = model.frequencies[indices[[0, -1]]].tolist()
    return Placement(ranking, measured[0] if measured else None, ends, grid.receivers.tolist())


def _region(model: Model, seats: np.ndarray) -> np.ndarray:
    """Places between the measured ones and near one of them, at their usual height."""
    if not model.sources_known or len(model.sources) < 2:
        raise KrrError("The model's sources span no known region. Measure more places.")
    rng, known, pool = np.random.default_rng(0), model.sources, []
    for own in regions_of(known):
        level = known[own] * [1, 1, 0] + [0, 0, np.median(known[own, 2])]
        pool.append(sample_hull(level, 10 * _SEARCHED, rng))
    places = np.unique(np.vstack(pool).round(2), axis=0)
    places = np.r_[known, places[KDTree(known).query(places)[0] < neighbour_gap(known)]]
    clear = KDTree(seats).query(places)[0]
    places = places[clear >= min(_CLEAR, np.median(clear))]
    return places[spread(places, _SEARCHED)]


def _usable(model: Model, grid: Grid, band: tuple[float, float]) -> np.ndarray:
    """The indices of the frequencies in `band` at which the model is usable on `grid`."""
    indices, usable = in_band(band, model.frequencies, "The model"), usable_on(model, grid)
    low, high = usable or (np.inf, 0)
    if not (
        kept := (low <= model.frequencies[indices]) & (model.frequencies[indices] <= high)
    ).any():
        has = f"only from {low:.0f} to {high:.0f} Hz" if usable else "at no frequency"
        raise KrrError(
            f"At these places and seats the model is usable {has}, so it cannot rank them from "
            f"{band[0]:g} to {band[1]:g} Hz. Measure more positions, or list only measured ones."
        )
    return indices[kept]


def _ranked(
    model: Model, grid: Grid, indices: np.ndarray, count: int, listed: int | None
) -> list[dict[str, Any]]:
    atf = spectra(model, typical_devices(*grid), indices).transpose(1, 2, 0)
    atf /= (scale := np.abs(atf).mean())
    sets, variations = (x[:listed] for x in best_sets(atf, count))
    used, back = np.unique(sets, return_inverse=True)
    std = standard_deviation(model, typical_devices(grid.sources[used], grid.receivers), indices)
    variances = (std.transpose(1, 2, 0) / scale)[back.reshape(sets.shape)] ** 2
    doubts = _doubts(atf[sets].sum(1), np.sqrt(variances.sum(1)), model.frequencies[indices])
    return [
        {"sources": grid.sources[own].tolist(), "variation_db": float(x), "std_db": float(y)}
        for own, x, y in zip(sets, variations, doubts, strict=True)
    ]


def best_sets(atf: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sets [n, `count`] of the places of `atf` [L, M, F], best first, and their variations [n].

    They play alike. Every pair is tried; a larger set adds a place to one of the best smaller ones.
    """
    coarse = atf[..., evenly(np.arange(atf.shape[2]), _COARSE)].astype(np.complex64)
    sets, silence = np.arange(len(atf))[:, None], np.zeros_like(atf[:1])
    for size in range(1, count + 1):
        if size > 1:
            sets = sets[: None if size == 2 else _EXTENDED]
            tried = _variations(coarse[sets].sum(1), coarse)
            np.put_along_axis(tried, sets, np.inf, 1)
            best = np.argsort(tried, None)[: min(size * _RESCORED, np.isfinite(tried).sum())]
            sets = np.unique(np.sort(np.c_[sets[best // len(atf)], best % len(atf)]), axis=0)
        variations = _variations(silence, atf[sets].sum(1))[0]
        order = np.argsort(variations, kind="stable")
        sets, variations = sets[order], variations[order]
    return sets, variations


def _variations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[a, b] in dB, of each field in `first` [a, M, F] together with each in `second` [b, M, F]."""
    first, second = (np.array([x.real, x.imag], np.float32) for x in (first, second))
    held, step = tf.constant(second), max(2**22 // second.size, 1)
    return np.vstack([_variation(first[:, x], held) for x in slices(first.shape[1], step)]).astype(
        float
    )


@graph
def _variation(first: Any, second: Any) -> Any:
    power = tf.square(first[0, :, None] + second[0]) + tf.square(first[1, :, None] + second[1])
    return 10 / np.log(10) * tf.reduce_mean(tf.math.reduce_std(tf.math.log(power + 1e-12), 2), 2)


def _doubts(fields: np.ndarray, std: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """How far [n], in dB, errors of `std` move the variation of `fields` [n, M, F]."""
    rng, silence = np.random.default_rng(0), np.zeros_like(fields[:1])
    runs = ((frequencies - frequencies[0]) // _ALIKE).astype(int)
    draws = rng.normal(size=(_DRAWS, fields.shape[1], runs[-1] + 1, 2)) @ [1, 1j] / np.sqrt(2)
    moved = np.array([_variations(silence, fields + std * x[:, runs])[0] for x in draws])
    return np.sqrt(np.mean((moved - _variations(silence, fields)) ** 2, 0))
