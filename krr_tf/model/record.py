"""The fitted record. These fields are also the stored format: see `storage`."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, PairIndices
from krr_tf.fullband.record import FullBand
from krr_tf.measurements.calibration.record import Calibration
from krr_tf.measurements.frames import Node, nodes_at
from krr_tf.measurements.frequencies import describe_frequencies
from krr_tf.settings import Settings


class Variances(NamedTuple):
    """Factors from a solve's own y* A y / N to the variances that its residuals show."""

    signal: float
    noise: float
    floor: float  # the error that is left because the field is not quite a wave field


class Band(NamedTuple):
    """What was learned for the neighbouring frequencies that share a kernel."""

    kernel: Any
    reg: float
    variances: Variances
    directivity: float  # the prior variance of the direct path's quadrupole, 0 if it has none
    losses: np.ndarray  # [steps + 1], natural logarithms; the kernel is the one with the lowest
    converged: bool


class Early(NamedTuple):
    """The weights that the early frames of the higher nodes add to their band's kernel."""

    kernel: Any  # with one table of powers for each of `frames`
    frames: np.ndarray  # [E], their numbers, in the order of time
    noise: np.ndarray  # [E], that each adds to lambda, over lambda
    first: int  # the lowest node that has them; all above it have as many frames


class Solution(NamedTuple):
    """One node. In each frame, h = the direct field + the kernel's field of `weights`.

    The variances and powers are those of a whole response, as means over the node's bins.
    """

    band: int
    frames: np.ndarray  # [T], the numbers of those that hold sound; any `Early` ones come first
    gain: np.ndarray  # [T], complex, of a fitted direct path
    quadrupole: np.ndarray  # [T, 3, 3], complex, as `free_field.direct_field` takes it
    weights: np.ndarray  # [T, L', M'], complex
    support: tuple[np.ndarray, np.ndarray]  # indices [L'] of sources and [M'] of receivers
    missing: np.ndarray  # flat indices of the pairs that were not measured
    signal: float  # the variance by which the kernel is scaled
    profile: np.ndarray  # [n], that at each bin over `signal`
    noise: float  # the variance of a measurement, less `silenced`
    silenced: float  # the power of the noise in frames that hold little else
    floor: float  # the variance of a part that is no wave field
    power: float  # the mean square of the measurements
    solver: str
    converged: bool
    steady: float = np.nan  # the part of `noise` that the quiet frames bear out, if there are any
    probed: np.ndarray | None = None  # [3, 3], for each `Place`: its `ErrorParts` and its power
    left_out: np.ndarray | None = None  # [3, 4], as `uncertainty.left_out` gives it
    prior: float = 0.5  # the kernel between a pair and itself
    relief: float = 1.0  # the factor by which each frame's own lambda lowers the error
    nearness: tuple[float, float] = (0.0, 0.0)  # `nearness.exponent` of the residual, and of all
    stated: np.ndarray | None = None  # before format 3: `Figures.errors`, and two `expected_db`


class Place(IntEnum):
    """Which of a pair's two positions are new."""

    BOTH = 0
    RECEIVER = 1
    SOURCE = 2


class Figures(NamedTuple):
    """How wrong the model is likely to be: [B, 3], for each node and each `Place`."""

    factors: np.ndarray  # on the kernel's own variance
    floors: np.ndarray  # added to it
    errors: np.ndarray  # its mean in the regions, times `factors`
    expected_db: np.ndarray  # with `floors`, over the power there, at the worst distance
    left_out_db: np.ndarray  # at left-out positions, over the measurements' power; or NaN
    known: np.ndarray  # whether the measurements bear `expected_db` out


class Timing(NamedTuple):
    """Of the impulse responses on which a model was fitted."""

    sample_rate: float  # Hz
    length: int  # samples
    latency: float  # s


class Kept(NamedTuple):
    """Calibrated measurements that a report compares with, in single precision."""

    indices: np.ndarray  # [K], of the frequencies kept whole: all of them unless the set is large
    atf: np.ndarray  # [K, L, M], or [K, N, 1] for `Model.pairs`
    pair: tuple[int, int]  # one source and receiver that is kept at every frequency
    spectrum: np.ndarray  # [F]


class Model(NamedTuple):
    """A fitted model. `frequencies`, `sources`, `receivers` and `sound_speed` are public.

    `fit` and `load` make one:

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> model.frequencies.tolist(), model.sources.shape, model.sound_speed
    ([300.0], (16, 3), 343.0)
    """

    settings: Settings
    frequencies: np.ndarray  # [F], Hz, rising
    sources: np.ndarray  # [L, 3], m, as they were given
    receivers: np.ndarray  # [M, 3], m
    sound_speed: float  # m/s
    sources_known: bool
    timing: Timing | None
    axes_shown: bool  # whether the data determines the room's axes
    bands: tuple[Band, ...]
    solutions: tuple[Solution, ...]  # one a node
    kept: Kept
    origin: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    calibration: Calibration  # of every position in the data, whether it was fitted or not
    centres: np.ndarray  # [B], the index of each node's frequency
    early: Early | None
    pairs: PairIndices | None  # those that were measured, if they are too few to make a grid
    located: Grid  # where calibration puts `sources` and `receivers`; the weights stand there
    figures: Figures
    full_band: FullBand | None = None  # of responses that were fitted at a run of bins

    @property
    def grid(self) -> Grid:
        return Grid(self.sources, self.receivers)

    @property
    def nodes(self) -> list[Node]:
        return nodes_at(self.centres)

    def nearest_nodes(self) -> np.ndarray:
        """The node [F] that each frequency has the largest share in."""
        return np.searchsorted(
            (self.centres[1:] + self.centres[:-1]) / 2, range(len(self.frequencies))
        )

    def band_numbers(self) -> np.ndarray:
        """The band [F] of each frequency."""
        return np.array([solution.band for solution in self.solutions])[self.nearest_nodes()]

    def between_nodes(self, values: Iterable[float]) -> np.ndarray:
        """At every frequency [F], from one value a node."""
        return np.interp(range(len(self.frequencies)), self.centres, list(values))

    def expected_nmse_db(self, place: Place) -> np.ndarray:
        """[F], NaN where it is unknown. With one receiver, that is the only one there is."""
        if place == Place.BOTH and len(self.receivers) == 1:
            place = Place.SOURCE
        known = self.figures.known[self.nearest_nodes(), place]
        return np.where(known, self.between_nodes(self.figures.expected_db[:, place]), np.nan)

    def left_out_nmse_db(self, place: Place) -> np.ndarray:
        """[F], NaN if too few positions were measured."""
        return self.between_nodes(self.figures.left_out_db[:, place])

    def kept_on_grid(self, some: np.ndarray) -> np.ndarray:
        """Some of the kept frequencies [K, L, M]."""
        if self.pairs is None:
            return self.kept.atf[some]
        whole = np.full((len(some), *map(len, self.grid)), np.nan, np.complex64)
        whole[:, *self.pairs] = self.kept.atf[some, :, 0]
        return whole

    @property
    def bins(self) -> slice | None:
        """The FFT bins of the responses that the model covers, if it covers a run of them."""
        if self.timing is None:
            return None
        bins = self.frequencies * self.timing.length / self.timing.sample_rate
        run = np.arange(len(bins)) + round(bins[0])
        if len(bins) < 2 or not np.allclose(bins, run, rtol=0, atol=1e-6):
            return None
        return slice(int(run[0]), int(run[-1]) + 1)

    def __repr__(self) -> str:
        return (
            f"Model({self.settings.kernel}, {len(self.sources)} sources x {len(self.receivers)} "
            f"receivers, {describe_frequencies(self.frequencies)})"
        )
