"""All that the graph needs to make full-band responses."""

from typing import NamedTuple

from krr_tf.acoustics.geometry import Pairs
from krr_tf.fullband.directions import Directed
from krr_tf.fullband.record import Direct, Energies, Reflections, Sample
from krr_tf.fullband.trust import Trust
from krr_tf.runtime import Tensor


class Facing(NamedTuple):
    """A loudspeaker that was turned."""

    axes: Tensor  # [N, 3]
    swapped: bool  # whether it is the pairs' second side


class Sound(NamedTuple):
    """A `FullBand` with a seed's random field, and what it is to be joined to."""

    pairs: Pairs  # [N, 3] each
    regions: Tensor  # [2, 4]: the centre and the radius of each side
    gaps: Tensor  # [2]
    own: Tensor  # [2, N], m, within which a position is that pair's device and no other
    owned: Tensor  # [N, S], 1 where a pair has that source
    direct: Direct
    reflections: Reflections
    rest: Tensor  # [N, J, H]
    sample: Sample
    energies: Energies
    pulses: Tensor  # [N, 2, K], the direct ones `in_step`
    octaves: tuple[Tensor, Tensor]  # the `octave_shares` of the bands, and of a pulse's bins
    basis: Tensor  # [2, H, H]
    means: Tensor  # [H, B]
    spreads: Tensor  # [B, H]
    wavenumbers: Tensor  # [H]
    waves: Tensor  # [7, J H]: wave vectors at the source and at the receiver, and phases
    window: Tensor  # [F], the gain of the fitted band at every bin of a response
    trust: Trust
    bins: Tensor  # [H], the bin of each cosine
    start: Tensor  # [], samples
    length: Tensor  # [], samples, of a padded response
    lead: Tensor  # [], samples
    onset: Tensor  # [], s
    rate: Tensor  # [], Hz
    speed: Tensor  # [], m/s
    reach: Tensor  # [2], m: `gaps`, or less round a microphone of several channels
    pressures: bool  # whether the pressure was measured at its pairs, and not worked out
    directed: Directed | None
    lags: Tensor | None  # [N, P]
    facing: Facing | None
