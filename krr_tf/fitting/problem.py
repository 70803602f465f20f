"""From a user's data to distinct positions and one matrix a frequency."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from krr_tf.acoustics.free_field import refuse_coincident
from krr_tf.acoustics.geometry import Grid, Layout, PairIndices, layout_of, shape_of
from krr_tf.acoustics.groups import regions_of, repeats
from krr_tf.acoustics.polar import Polar, Polars
from krr_tf.calibration.record import Calibration
from krr_tf.errors import KrrError
from krr_tf.fitting.spacing import widest_step
from krr_tf.kernels.channels import channels_at, with_channels
from krr_tf.measurements.ends import Ends, ends_of
from krr_tf.measurements.frames import PADDED, padded_bins
from krr_tf.measurements.records import Data, ImpulseResponses, are_scattered
from krr_tf.measurements.selection import as_column
from krr_tf.measurements.spectra import runs_of, spectra_of
from krr_tf.model.record import Timing
from krr_tf.posterior.direct import direct_paths
from krr_tf.settings import Settings

MOST_PAIRS = 6000  # that are solved as a list


class Site(NamedTuple):
    """What all frequencies have in common."""

    grid: Grid
    sound_speed: float  # m/s
    latency: float  # s
    limit: float  # Hz, that the denser array can resolve
    pairs: PairIndices | None  # those that were measured, if they are too few to make a grid
    direct: str  # as in `Settings`
    zones: tuple[np.ndarray, ...] = ()  # the indices of the receivers in each
    ends: Ends | None = None  # of responses that are long enough for several frames
    polars: Polars = Polars()  # only on a grid

    @property
    def layout(self) -> Layout:
        return layout_of(self.grid, self.pairs)


class Problem(NamedTuple):
    site: Site
    frequencies: np.ndarray  # [F], rising; of padded responses, all their bins
    values: Callable[[slice], np.ndarray]  # on the layout at a run of them; NaN if not measured
    timing: Timing | None
    given: Grid  # the positions of the site before calibration moved them
    padding: int  # every so many of the frequencies are those that were asked for

    @property
    def pairs(self) -> int:
        return int(np.prod(shape_of(self.site.layout)))


@contextmanager
def open_problem(
    data: Data,
    alive: np.ndarray,
    calibration: Calibration,
    polars: Polars,
    limit: float,
    frequencies: np.ndarray,
    sound_speed: float,
    latency: float,
    direct: str,
    recorded: tuple[float, float] | None,
) -> Iterator[Problem]:
    """Average repeated positions, and drop those with no measurement.

    `data` has been corrected already; `calibration` gives the true positions. Responses are padded
    if the shares of their length are given, between which they were `recorded`.
    """
    if not alive.any():
        raise KrrError(f"{data.origin} holds no measurement: every pair is missing or silent.")
    if direct != "none":
        if not data.sources_known:
            raise KrrError(
                f"{data.origin} does not say where its sources are, so there is no direct path "
                "to model. Pass --direct none."
            )
        if not polars.receivers:
            refuse_coincident(data.sources, data.receivers, data.origin)
    (sources, rows), (receivers, columns) = map(
        _places, (data.sources, data.receivers), (alive, alive.T), polars
    )
    given = Grid(data.sources[sources], data.receivers[receivers])
    offsets = calibration.sources.offset[sources], calibration.receivers.offset[receivers]
    timing = None
    if isinstance(data, ImpulseResponses):
        swept = data.sweep.band if data.sweep else None
        timing = Timing(data.sample_rate, data.rir.shape[2], latency, swept)

    live, shape = np.nonzero(alive), (len(sources), len(receivers))
    cells, pairs = np.ravel_multi_index((rows[live[0]], columns[live[1]]), shape), None
    listed, taken = data, np.flatnonzero(alive)
    if are_scattered(np.bincount(cells, minlength=shape[0] * shape[1]) > 0) and not any(polars):
        listed, taken = as_column(data, *live), np.arange(len(cells))
        if len(distinct := np.unique(cells)) <= MOST_PAIRS:
            pairs = distinct // shape[1], distinct % shape[1]
            cells, shape = np.searchsorted(distinct, cells), (len(distinct), 1)
    adder = csr_array(
        (np.ones(len(cells)), (cells, range(len(cells)))), (np.prod(shape), len(cells))
    )
    repeated = len(np.unique(cells)) < len(cells)
    in_order = np.array_equal(cells, np.arange(adder.shape[0]))
    ends, padding = None, 1
    if recorded and isinstance(data, ImpulseResponses):
        # Within one frame, sparse arrays cannot tell steady noise from sound.
        if widest_step(frequencies) >= 2 * (frequencies[1] - frequencies[0]):
            ends = ends_of(data, alive, recorded, limit)
        frequencies, padding = padded_bins(frequencies, PADDED), PADDED
    site = Site(
        Grid(*map(np.add, given, offsets)),
        sound_speed,
        latency,
        limit,
        pairs,
        direct,
        tuple(regions_of(given.receivers)),
        ends,
        polars.take(sources, receivers),
    )

    with spectra_of(listed, frequencies) as raw:

        def values(bins: slice) -> np.ndarray:
            each = raw(bins).reshape(len(frequencies[bins]), -1)
            each = each if len(taken) == each.shape[1] else each[:, taken]
            if in_order and not np.isnan(each.sum()):
                return each.reshape(-1, *shape)
            if (empty := (gaps := np.isnan(each)).all(1)).any():
                lost = frequencies[bins][empty.argmax()]
                raise KrrError(f"{data.origin} has only NaN at {lost:g} Hz.")
            each[gaps] = 0 if repeated else np.nan
            result = np.full((len(each), adder.shape[0]), np.nan, complex)
            if repeated:
                total, count = (each @ adder.T, (1.0 - gaps) @ adder.T)
                np.divide(total, count, out=result, where=count > 0)
            else:
                result[:, cells] = each
            return result.reshape(-1, *shape)

        yield Problem(site, frequencies, values, timing, given, padding)


def _places(
    positions: np.ndarray, alive: np.ndarray, polar: Polar | None
) -> tuple[np.ndarray, np.ndarray]:
    """The first [n] of each place with a pair `alive` [P, P'], and each position's place [P]."""
    positions = np.c_[positions, polar.shapes] if polar else positions
    live, places = np.flatnonzero(alive.any(1)), np.zeros(len(positions), int)
    first, places[live] = np.unique(repeats(positions[live]), return_inverse=True)
    return live[first], places


def identity_of(problem: Problem, settings: Settings) -> dict[str, Any]:
    """All that decides the result, by the name that a user knows it by."""
    return {
        **{f"--{name.replace('_', '-')}": value for name, value in settings.as_json.items()},
        **({"the kernel's values": repr(settings.own)} if settings.own else {}),
        "--frequencies": hashlib.sha256(problem.frequencies.tobytes()).hexdigest(),
        "--sound-speed": problem.site.sound_speed,
        "--latency": round(problem.site.latency, 12),
        "the data": _fingerprint(problem),
    }


def _fingerprint(problem: Problem) -> str:
    """A digest of the positions and of every value that the fit reads."""
    digest = hashlib.sha256(np.concatenate(problem.site.grid).tobytes())
    for polar in filter(None, problem.site.polars):
        digest.update(polar.shapes.tobytes() + polar.gains.tobytes())
    for run in runs_of(len(problem.frequencies), problem.pairs):
        digest.update(problem.values(run).tobytes())
    return digest.hexdigest()


def reverberant(problem: Problem, bins: slice) -> np.ndarray:
    """The values [n, ...] at a run of frequencies, less the direct path if its gain is known."""
    site, values, hertz = problem.site, problem.values(bins), problem.frequencies[bins]
    if site.direct == "free-field":
        k = 2 * np.pi * hertz / site.sound_speed
        heard = with_channels(site.layout, channels_at(site.layout, site.polars, k))
        values -= np.exp(-2j * np.pi * hertz * site.latency)[:, None, None] * direct_paths(k, heard)
    return values
