"""Full-band responses at any pairs, as one graph of plain ops.

Each is the prediction where that can be trusted, and elsewhere the paths plus what the nearest
measurements say of the rest. What then falls short of the measured energy, in a band and a frame,
is made up from one random field: every cosine of every frame is a plane wave of its own. All
weights are continuous in the positions.
"""

from typing import NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import WHOLLY_NEW, Pairs
from krr_tf.fullband.cosines import to_cosines
from krr_tf.fullband.record import NEAREST, Direct, Reflections
from krr_tf.runtime import Tensor, as_complex, graph, tf

_NEIGHBOURS = 6  # measured pairs that say something of the rest
_POOLED = 7  # frames, over which the energy is compared
_BOOST = 3.0  # the most by which the power of what is known is raised, before any is drawn
_SHARE = 0.6  # of the shortfall in dB that it is raised by; more would freeze the field
_TRUSTED = (0.4, 0.7)  # relative errors: of a prediction that stands, and of one that is replaced
_COMPLETE = (0.05, 0.2)  # likewise: of one that needs no filling up, and of one that needs all


class Sound(NamedTuple):
    """A `FullBand` with a seed's random field, and what it is to be joined to."""

    pairs: Pairs  # [N, 3] each
    regions: Tensor  # [2, 4]: the centre and the radius of each side
    gaps: Tensor  # [2]
    owned: Tensor  # [N, S], 1 where a pair has that source
    direct: Direct
    reflections: Reflections
    rest: Tensor  # [N, J, H]
    levels: Tensor  # [N, J, B]
    basis: Tensor  # [2, H, H]
    means: Tensor  # [H, B]
    spreads: Tensor  # [B, H]
    wavenumbers: Tensor  # [H]
    waves: Tensor  # [7, J H]: wave vectors at the source and at the receiver, and phases
    window: Tensor  # [F], the gain of the fitted band at every bin of a response
    errors: Tensor  # [2, F], relative, of the prediction where either side is new
    bins: Tensor  # [H], the bin of each cosine
    start: Tensor  # [], samples
    length: Tensor  # [], samples
    lead: Tensor  # [], samples
    onset: Tensor  # [], s
    rate: Tensor  # [], Hz
    speed: Tensor  # [], m/s


@graph
def synthesize(sound: Sound, pairs: Pairs, predicted: Tensor) -> Tensor:
    """Responses [n, T] of typical devices, from their `predicted` spectra [n, F] at every bin."""
    pairs = _in_order(sound.regions, pairs)
    distances = [
        tf.norm(new[:, None] - known, axis=2) for new, known in zip(pairs, sound.pairs, strict=True)
    ]
    steps = [x / sound.gaps[side] for side, x in enumerate(distances)]
    weights = 1 / (
        (steps[0] + 1e-6) * (steps[1] + 1e-6) * (1 + steps[0] ** 4) * (1 + steps[1] ** 4)
    )
    weights /= tf.reduce_sum(weights, 1, keepdims=True)
    paths, arrival = _paths(sound, pairs, weights)
    known, unknown = _from_neighbours(sound, distances[0] ** 2 + distances[1] ** 2)

    novelty = [tf.minimum(tf.reduce_min(x, 1, keepdims=True) / WHOLLY_NEW, 1) ** 2 for x in steps]
    errors = tf.maximum(novelty[0] * sound.errors[0], novelty[1] * sound.errors[1])
    trust = sound.window * (1 - _ramp(errors, *_TRUSTED))
    guess = _cut(paths + _from_cosines(sound, known), -sound.start, sound.length)
    spectra = as_complex(trust) * predicted + as_complex(1 - trust) * tf.signal.rfft(
        guess, [sound.length]
    )
    joined = tf.signal.irfft(spectra, [sound.length])

    trust, errors = (tf.gather(x, sound.bins, axis=1) for x in (trust, errors))
    leave = trust * _ramp(errors, *_COMPLETE) + (1 - trust) * tf.minimum(3 * unknown, 1)
    rest = _cut(joined, sound.start, tf.shape(paths)[1]) - paths
    more = _from_cosines(sound, _shortfall(sound, pairs, weights, rest, leave))
    times = tf.cast(sound.start + tf.range(tf.shape(more)[1]), tf.float64) / sound.rate
    more *= _ramp(
        times - arrival[:, None],
        -sound.onset,
        tf.cast(sound.lead, tf.float64) / sound.rate / 2 - sound.onset,
    )
    return joined + _cut(more, -sound.start, sound.length)


def _ramp(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """From 0 at `low` to 1 at `high`, with no kink."""
    x = tf.clip_by_value((x - low) / (high - low), 0, 1)
    return x * x * (3 - 2 * x)


def _cut(signals: Tensor, start: Tensor, size: Tensor) -> Tensor:
    """[n, `size`] from the sample `start` on, with zeros beyond the ends."""
    part = signals[:, tf.maximum(start, 0) : tf.maximum(start + size, 0)]
    before = tf.minimum(tf.maximum(-start, 0), size)
    return tf.pad(part, [[0, 0], [before, size - before - tf.shape(part)[1]]])


def _in_order(regions: Tensor, pairs: Pairs) -> Pairs:
    """By reciprocity, each pair the way round that lies nearer to the measured regions."""

    def outside(pairs: Pairs) -> Tensor:
        beyond = (tf.norm(x - regions[i, :3], axis=1) - regions[i, 3] for i, x in enumerate(pairs))
        return sum(map(tf.nn.relu, beyond))

    keep = (outside(pairs) <= outside(pairs.swapped()))[:, None]
    return Pairs(tf.where(keep, *pairs), tf.where(keep, *pairs.swapped()))


def _from_cosines(sound: Sound, frames: Tensor) -> Tensor:
    first, second = (tf.matmul(frames, sound.basis[i], transpose_b=True) for i in range(2))
    blocks = tf.pad(first, [[0, 0], [0, 1], [0, 0]]) + tf.pad(second, [[0, 0], [1, 0], [0, 0]])
    return tf.reshape(blocks, [tf.shape(frames)[0], -1])


def _paths(sound: Sound, pairs: Pairs, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Their sum [n, (J + 1) H] from the first frame on, and the direct sound's time [n]."""
    direct, reflections, count = sound.direct, sound.reflections, tf.shape(weights)[0]
    size = (tf.shape(sound.rest)[1] + 1) * tf.shape(sound.rest)[2]

    def placed(spectra: Tensor, width: Tensor, times: Tensor, gains: Tensor) -> Tensor:
        begins = times * sound.rate - tf.cast(sound.lead + sound.start, tf.float64)
        cycles = tf.cast(tf.range(width // 2 + 1) / width, tf.float64)
        phases = -2 * np.pi * (begins - tf.floor(begins))[..., None] * cycles
        turns = tf.complex(gains[..., None] * tf.cos(phases), gains[..., None] * tf.sin(phases))
        places = tf.cast(tf.floor(begins), tf.int32)[..., None] + tf.range(width)
        inside = (places >= 0) & (places < size)
        places = tf.where(inside, places + size * tf.range(count)[:, None, None], -1)
        pulses = tf.signal.irfft(spectra * turns, [width])
        return tf.reshape(tf.math.unsorted_segment_sum(pulses, places, count * size), [count, size])

    sources = pairs.sources + weights @ direct.shift
    way = tf.maximum(tf.norm(pairs.receivers - sources, axis=1), NEAREST)
    arrival, width = (
        way / sound.speed + tf.linalg.matvec(weights, direct.delay),
        tf.shape(direct.pulses)[1],
    )
    # Pulses that are a little out of step would cancel, so their mean gets its size back.
    mean = tf.signal.rfft(weights @ direct.pulses, [width])
    sizes = weights @ tf.abs(tf.signal.rfft(direct.pulses, [width]))
    mean *= as_complex(tf.minimum(tf.math.divide_no_nan(sizes, tf.abs(mean)), 2))
    total = placed(mean[:, None], width, arrival[:, None], 1 / way[:, None])

    images = tf.einsum("pij,nj->npi", reflections.turns, sources) + reflections.shifts
    ways = tf.maximum(tf.norm(pairs.receivers[:, None] - images, axis=2), NEAREST)
    presence = tf.pad(
        tf.math.l2_normalize(weights @ sound.owned, 1), [[0, 0], [1, 0]], constant_values=1
    )
    gains = tf.gather(presence, reflections.owners + 1, axis=1) / ways
    width = tf.shape(reflections.pulses)[1]
    spectra = tf.signal.rfft(reflections.pulses, [width])
    return total + placed(spectra, width, ways / sound.speed + reflections.delays, gains), arrival


def _from_neighbours(sound: Sound, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The rest [n, J, H] as measurements at these squared distances [n, N] imply it.

    Each is taken as the rest times a correlation c, which is a diffuse field's main lobe, plus
    sound of its own. Also the share [n, H] of the power that they leave unknown.
    """
    padded = tf.pad(squares, [[0, 0], [0, _NEIGHBOURS]], constant_values=1e12)
    nearest, rows = tf.math.top_k(-padded, _NEIGHBOURS + 1)
    c = tf.exp(tf.maximum(nearest[..., None] * sound.wavenumbers**2 / 6, -100))
    trust = c / (1 + 1e-9 - c**2)
    trust, c = trust[:, :-1] - trust[:, -1:], c[:, :-1]  # so that one enters with no weight
    unknown = 1 / (1 + tf.reduce_sum(trust * c, 1))
    rows = tf.minimum(rows, tf.shape(squares)[1] - 1)
    parts = (
        tf.cast(tf.gather(sound.rest, rows[:, i]), tf.float64) * (trust[:, i] * unknown)[:, None]
        for i in range(_NEIGHBOURS)
    )
    return tf.add_n(list(parts)), unknown


def _shortfall(sound: Sound, pairs: Pairs, weights: Tensor, rest: Tensor, leave: Tensor) -> Tensor:
    """What [n, J, H] gives `rest` [n, (J + 1) H] its energy, as far as there is `leave` [n, H]."""
    count, shape = tf.shape(rest)[0], tf.shape(sound.rest)
    known = to_cosines(tf.reshape(rest, [count, -1, shape[2]]), sound.basis)
    wanted = tf.tensordot(weights, sound.levels, 1)

    def pooled(x: Tensor) -> Tensor:
        x = tf.pad(x, [[0, 0], [_POOLED // 2] * 2, [0, 0]])
        return tf.add_n([x[:, i : i + shape[1]] for i in range(_POOLED)])

    held = tf.math.divide_no_nan(pooled(known**2 @ sound.means), pooled(wanted)) + 1e-30
    boost = tf.minimum(tf.minimum(held**-_SHARE, 1 / held), _BOOST)
    drawn = tf.nn.relu(1 - boost * held) * wanted
    places = [x - sound.regions[i, :3] for i, x in enumerate(pairs)]
    phases = tf.concat([*places, tf.ones_like(places[0][:, :1])], 1) @ sound.waves
    noise = tf.sqrt(2 * drawn @ sound.spreads) * tf.reshape(tf.cos(phases), tf.shape(known))
    return (
        leave[:, None] * ((tf.sqrt(boost) - 1) @ sound.spreads) * known
        + tf.sqrt(leave)[:, None] * noise
    )
