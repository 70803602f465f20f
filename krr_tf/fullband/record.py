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
    levels: np.ndarray  # [N, J, B], the mean square of the rest to expect round each pair
