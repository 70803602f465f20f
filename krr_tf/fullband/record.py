"""What a full-band response is made from. These fields are part of a model's stored format."""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Pairs

GUARD = 8  # samples of silence at each end of a pulse, into which a fractional delay rings
NEAREST = 0.05  # m: closer to a source than this, its sound stops growing


class Direct(NamedTuple):
    """At each of the N pairs. It arrives after `delay` and its travel from source + `shift`."""

    shift: np.ndarray  # [N, 3], m
    delay: np.ndarray  # [N], s
    pulses: np.ndarray  # [N, W], as at 1 m


class Reflections(NamedTuple):
    """Each comes from an image of the source s, at `turns` s + `shifts`."""

    turns: np.ndarray  # [P, 3, 3], orthogonal
    shifts: np.ndarray  # [P, 3], m
    delays: np.ndarray  # [P], s, beyond the time of travel
    owners: np.ndarray  # [P], the owner of the pairs that heard it, or -1 for all
    pulses: np.ndarray  # [P, W'], as at 1 m


class Sample(NamedTuple):
    """The pairs from which levels are regressed."""

    pairs: Pairs
    lengths: np.ndarray  # [2, 2], m, of each side: between neighbours, and over which much changes
    log_distance: np.ndarray  # [2]: the mean and the deviation of the logarithm of their distances


class Regression(NamedTuple):
    """K levels at the N pairs of a `Sample`."""

    shares: np.ndarray  # [P], of the variance, for each of `regression.parts`
    mean: np.ndarray  # [K]
    weights: np.ndarray  # [N, K]
    scales: np.ndarray  # [K], the variance of each


class Energies(NamedTuple):
    """Natural logarithms of energy. `energies` says how they combine."""

    profile: np.ndarray  # [J', B], the rest's mean power, by hops since the direct sound
    bands: Regression  # [B]
    cells: tuple[Regression, ...]  # [C O] together, by cell of time and then by octave
    direct: Regression  # [2 O'], by half of the pulse and then by half of an octave
    lags: np.ndarray  # [N], samples by which each pulse is later than its delay says
    facing: np.ndarray | None = None  # [D, 2 O'], added to `direct` for each of `facing_terms`


class Room(NamedTuple):
    """One entry for each of `room_acoustics.QUANTITIES`."""

    centres: np.ndarray  # [O], Hz
    regressions: tuple[Regression, ...]  # [O] each, or [1]; NaN where most pairs do not show it
    errors: tuple[
        np.ndarray, ...
    ]  # [2, O], mean absolute at left-out positions: ours, the nearest's


class Levels(NamedTuple):
    sample: Sample
    energies: Energies
    room: Room


class FullBand(NamedTuple):
    """Calibrated responses at N pairs, as paths and a rest in J frames of H cosines."""

    pairs: Pairs
    swapped: bool  # whether they have changed roles, since there is hardly an array of receivers
    owners: np.ndarray  # [N], each pair's source, or its zone, or its source in its zone
    gaps: np.ndarray  # [2], m, between neighbouring sources and between receivers
    direct: Direct
    reflections: Reflections
    lead: int  # samples of a pulse before its arrival
    onset: float  # s before the direct sound's arrival, at which the rest may begin
    start: int  # the sample at which the first frame begins
    rest: np.ndarray  # [N, J, H]
    edges: np.ndarray  # [B + 1], of bands of cosines
    levels: Levels
    directed: np.ndarray | None = None  # [N, C - 1, J, H], the rest in the channels after W
    lags: np.ndarray | None = None  # [N, P], s, by which each reflection is late at each pair
    axes: np.ndarray | None = None  # [N, 3], of a loudspeaker that was turned
