"""The fitted record. These fields are also the stored format: see `storage`."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid, PairIndices
from krr_tf.acoustics.polar import Polars, Rig
from krr_tf.calibration.record import Calibration
from krr_tf.fullband.record import FullBand
from krr_tf.kernels.walls import Walls
from krr_tf.measurements.frames import Subband, padded_bins, subbands_at
from krr_tf.measurements.frequencies import describe_frequencies
from krr_tf.posterior.folds import Place
from krr_tf.settings import Settings


class Variances(NamedTuple):
    """The measurements have the covariance `signal` K + `noise` I + `floor` R, times y* A y / N.

    That is beside the steady noise of a response. R is the misfit: it is correlated in space but
    is no wave field, as at the edge of a shadow, so no kernel predicts it.
    """

    signal: float
    noise: float
    floor: float


class Validation(NamedTuple):
    """The mean squared error at left-out positions around one frequency: [3], for each `Place`."""

    frequency: float  # Hz
    power: float  # of the measurements there
    seen: np.ndarray  # NaN where too few positions can be left out
    field: np.ndarray  # what the model expects of the field alone
    white: np.ndarray  # and of white noise alone
    missed: np.ndarray  # the share of the field that it expects to miss
    values: np.ndarray  # the number of values behind them


class Band(NamedTuple):
    """What was learned for the neighbouring frequencies that share a kernel."""

    kernel: Any  # the uniform one, if the judge found the learned one no better
    reg: float  # lambda, to which each frame of a response adds its own noise
    variances: Variances
    directivity: float  # the prior variance of the direct path's quadrupole, 0 if it has none
    losses: np.ndarray  # [steps + 1], natural logarithms; training kept the lowest
    converged: bool
    validations: tuple[Validation, ...] | None = None  # None until the judge has seen it
    stand_in: "Band | None" = None  # whose error figures it has, if its own cannot be trusted


class Early(NamedTuple):
    """The patterns of waves that the early frames of the higher subbands add to their kernel."""

    kernel: Any  # with one pattern of powers for each of `frames`
    frames: np.ndarray  # [E], their numbers, in the order of time
    noise: np.ndarray  # [E], that each adds to lambda, over lambda
    first: int  # the lowest subband that has them; all above it have as many frames
    validations: tuple[Validation, ...] = ()  # from there on, in place of the bands'


class Powers(NamedTuple):
    """Of one measurement of a whole response, as means over a subband's bins."""

    total: float
    background: float  # all that is noise, in any frame
    signal: float  # the scale of the kernel
    white: float  # what no position shares with another, in the frames that hold sound
    noise: float  # the part of `white` that is steady; NaN if there is only one frame
    misfit: float  # a part that is correlated in space, but is no wave field
    profile: np.ndarray  # [n], the field's at each bin, over its mean
    nearness: tuple[float, ...]  # `nearness.exponent` of the reverberant sound, and of all
    zones: tuple[float, ...] = ()  # the sound in each zone, if there are several, over its mean


class Solution(NamedTuple):
    """One subband. In each frame, h = the direct sound + the kernel's field of `weights`."""

    band: int
    frames: np.ndarray  # [T], the numbers of those that hold sound; any `Early` ones come first
    direct: np.ndarray  # [T, 10], complex, the coefficients of `posterior.direct.direct_terms`
    weights: np.ndarray  # [T, L', M'], complex
    support: tuple[np.ndarray, np.ndarray]  # indices [L'] of sources and [M'] of receivers
    missing: np.ndarray  # flat indices of the pairs that were not measured
    solver: str
    converged: bool
    reg: float  # the lambda of all its frames taken together
    powers: Powers
    variance: (
        np.ndarray | None
    )  # [2, 3 + Z], in the regions and zones: of field, and of white noise
    scales: np.ndarray | None = None  # [M], on the receivers' channels, if they have patterns


class Figures(NamedTuple):
    """How wrong the model is likely to be: [B, 3], for each subband and each `Place`."""

    factors: np.ndarray  # on the posterior's variance
    floors: np.ndarray  # [B, 4], added to it; the last is for a measured pair
    errors: np.ndarray  # its mean in the regions, times `factors`
    means: np.ndarray  # to which a map of it is scaled; if NaN, as for both new, or not at all
    expected_db: np.ndarray  # with `floors`, over the sound's power, at the worst distance
    left_out_db: np.ndarray  # at left-out positions, over the measurements' power; or NaN
    known: np.ndarray  # whether the measurements bear `expected_db` out
    zones_db: np.ndarray | None = None  # [B, Z], at a new receiver in each of several zones
    quorum: float = 0.5  # the share of a third of an octave that must be usable, for its middle
    unshared: np.ndarray | None = None  # the part of `floors` that only left-out positions showed


class Timing(NamedTuple):
    """Of the impulse responses on which a model was fitted."""

    sample_rate: float  # Hz
    length: int  # samples
    latency: float  # s
    swept: tuple[float, float] | None = None  # Hz, the band that was played, if that is known


class Kept(NamedTuple):
    """Calibrated measurements that a report compares with, in low precision."""

    indices: np.ndarray  # [K], of the frequencies kept whole: all of them unless the set is large
    atf: np.ndarray  # [K, L, M], or [K, N, 1] for `Model.pairs`
    pair: tuple[int, int]  # one source and receiver that is kept at every frequency
    spectrum: np.ndarray  # [F'], at the padded frequencies


class _Stored(NamedTuple):
    settings: Settings
    frequencies: np.ndarray  # [F], Hz, rising
    sources: np.ndarray  # [L, 3], m, as they were given
    receivers: np.ndarray  # [M, 3], m
    sound_speed: float  # m/s
    sources_known: bool
    timing: Timing | None
    axes: np.ndarray | None  # [3, 3], the room's, one a row, if the data shows them
    bands: tuple[Band, ...]
    solutions: tuple[Solution, ...]  # one a subband
    kept: Kept
    origin: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    calibration: Calibration  # of every position in the data, whether it was fitted or not
    centres: np.ndarray  # [B], the index of each subband's frequency
    early: Early | None
    pairs: PairIndices | None  # those that were measured, if they are too few to make a grid
    located: Grid  # where calibration puts `sources` and `receivers`; the weights stand there
    figures: Figures
    full_band: FullBand | None = None  # of responses that were fitted at a run of bins
    lost_to_tones: np.ndarray | float = 0.0  # [F], the NMSE that taking out steady tones adds
    padding: int = 1  # how many times as long as the responses their frames span
    own_loudspeakers: bool = False  # whether each source keeps its level and delay, also nearby
    rig: Rig | None = None  # on whose channels the weights stand instead, if devices have patterns
    microphone: str = "omni"


class Model(_Stored):
    """A fitted model. `frequencies`, `sources`, `receivers` and `sound_speed` are public.

    `fit` and `load` make one:

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> model.frequencies.tolist(), model.sources.shape, model.sound_speed
    ([300.0], (16, 3), 343.0)
    """

    @cached_property
    def prepared(self) -> dict[Any, Any]:
        """What `runs.prepare` keeps of it, for each kind of prediction."""
        return {}

    def __getstate__(self) -> None:
        """A copy prepares itself again."""

    @property
    def grid(self) -> Grid:
        return Grid(self.sources, self.receivers)

    @property
    def solved_on(self) -> Rig:
        """The positions or channels that `Solution.support` counts."""
        return self.rig or Rig(self.located, Polars())

    @property
    def has_one_receiver(self) -> bool:
        """And so no region of them, as a microphone of several channels has."""
        return len(self.solved_on.grid.receivers) == 1

    @cached_property
    def subbands(self) -> list[Subband]:
        """On the bins of `padded_frequencies`. Corners were rounded wherever there is padding."""
        return subbands_at(self.padding * self.centres, self.padding > 1)

    @property
    def padded_frequencies(self) -> np.ndarray:
        """[F'], Hz: those from which responses are made. Every `padding`th is of `frequencies`."""
        return padded_bins(self.frequencies, self.padding)

    @property
    def walls(self) -> np.ndarray | None:
        """[3, 2], m: where the measurements put those of `settings`, if any band uses them."""
        return next((x.kernel.box for x in self.bands if isinstance(x.kernel, Walls)), None)

    def nearest_subbands(self) -> np.ndarray:
        """The subband [F] that each frequency has the largest share in."""
        middles = (self.centres[1:] + self.centres[:-1]) / 2
        return np.searchsorted(middles, np.arange(len(self.frequencies)))

    def wavenumbers_at(self, subbands: Any) -> np.ndarray:
        return 2 * np.pi * self.frequencies[self.centres[subbands]] / self.sound_speed

    def scales_at(self, subbands: Any) -> np.ndarray:
        """[B, M], with which the receivers' channels were solved."""
        ones = np.ones(len(self.solved_on.grid.receivers))
        return np.array([ones if (x := self.solutions[i].scales) is None else x for i in subbands])

    def band_numbers(self) -> np.ndarray:
        """The band [F] of each frequency."""
        return np.array([solution.band for solution in self.solutions])[self.nearest_subbands()]

    def between_subbands(self, values: Iterable[float]) -> np.ndarray:
        """At every frequency [F], from one value a subband."""
        return np.interp(np.arange(len(self.frequencies)), self.centres, list(values))

    def expected_nmse_db(self, place: Place) -> np.ndarray:
        """[F], NaN where it is unknown. With one receiver, that is the only one there is."""
        if place == Place.BOTH and self.has_one_receiver:
            place = Place.SOURCE
        known = self.figures.known[self.nearest_subbands(), place]
        expected = np.where(
            known, self.between_subbands(self.figures.expected_db[:, place]), np.nan
        )
        return self.at_each_frequency(expected)

    def at_each_frequency(self, nmse_db: np.ndarray) -> np.ndarray:
        """The subbands' `nmse_db` [F], with what holds at single frequencies only."""
        if np.any(self.lost_to_tones):
            nmse_db = 10 * np.log10(10 ** (nmse_db / 10) + self.lost_to_tones)
        return np.where(self.swept, nmse_db, 0.0)

    @property
    def swept(self) -> np.ndarray:
        """Whether each frequency [F] was played. Nothing is known of the room at the others."""
        low, high = (self.timing and self.timing.swept) or (0, np.inf)
        return (low <= self.frequencies) & (self.frequencies <= high)

    def left_out_nmse_db(self, place: Place) -> np.ndarray:
        """[F], NaN if too few positions were measured."""
        return self.between_subbands(self.figures.left_out_db[:, place])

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
        return bins_at(self.frequencies, self.timing)

    def __repr__(self) -> str:
        return (
            f"Model({self.settings.kernel}, {len(self.sources)} sources x {len(self.receivers)} "
            f"receivers, {describe_frequencies(self.frequencies)})"
        )


def bins_at(frequencies: np.ndarray, timing: Timing | None) -> slice | None:
    """The run of FFT bins that these `frequencies` are, if they are one."""
    if timing is None:
        return None
    bins = frequencies * timing.length / timing.sample_rate
    run = np.arange(len(bins)) + round(bins[0])
    if len(bins) < 2 or not np.allclose(bins, run, rtol=0, atol=1e-6):
        return None
    return slice(int(run[0]), int(run[-1]) + 1)
