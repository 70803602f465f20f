"""Full-band responses at any pairs, as one graph of plain ops.

Each is the prediction where that can be trusted, and elsewhere the paths plus what the nearest
measurements say of the rest. As far as that is uncertain, it is then given the regressed energy, in
each band and cell of time. What is drawn for that is one random field: every cosine of every frame
is a plane wave of its own. All weights are continuous in the positions.

A listener hears each path from its direction, and each cosine of the rest from that of its wave.
"""

import numpy as np

from krr_tf.acoustics.geometry import Pairs
from krr_tf.fullband.directions import ways_at
from krr_tf.fullband.energies import DIRECT, Cells, cells_of, facing_terms, rest_powers
from krr_tf.fullband.paths import direct_pulses, paths_to, placed
from krr_tf.fullband.regression import parts
from krr_tf.fullband.sound import Sound
from krr_tf.fullband.trust import errors_at, prediction_errors
from krr_tf.runtime import Tensor, as_complex, tf
from krr_tf.spatial.listener import Diffuse, Listener, diffuse_of, heard_diffusely

_NEIGHBOURS = 6  # measured pairs that say something of the rest
_BESIDE = 0.005  # m, within which a measurement takes the place of all that is predicted
_TRUSTED = (0.6, 0.9)  # relative errors: of a prediction that stands, and of one that is replaced
_CABINET = 0.1  # m
_LASTING = 0.3  # of a prediction's error: the share that is taken not to decay
_COMPLETE = (0.1, 0.7)  # likewise: of one that needs no filling up, and of one that needs all


def synthesize(
    sound: Sound,
    listener: Listener,
    given: Pairs,
    axes: Tensor | None,
    yaw: Tensor,
    predicted: Tensor,
) -> Tensor:
    """Responses [n, C, T] of typical devices, for listeners who have turned by `yaw` [n] radians.

    `predicted` [n, C, F] are their spectra from the first bin to the top of the fitted band.
    Loudspeakers that have a pattern point along `axes` [n, 3].
    """
    straight = is_straight(sound.regions, given)[:, None]
    pairs = Pairs(tf.where(straight, *given), tf.where(straight, *given.swapped()))
    distances = [
        tf.norm(new[:, None] - known, axis=2) for new, known in zip(pairs, sound.pairs, strict=True)
    ]
    louder = 0.0
    if sound.facing and axes is not None:  # as far apart as the fronts of their cabinets
        known, side = sound.facing
        distances[side] += _CABINET * tf.norm(axes[:, None] - known, axis=2)
        louder = facing_terms(pairs, axes, side) @ sound.energies.facing
    steps = [x / sound.reach[side] for side, x in enumerate(distances)]
    a, b = (tf.nn.relu(x - sound.own[i]) / sound.gaps[i] for i, x in enumerate(distances))
    weights = 1 / ((a + 1e-6) * (b + 1e-6) * (1 + a * a * a * a) * (1 + b * b * b * b))
    weights /= tf.reduce_sum(weights, 1, keepdims=True)
    squares, covariances = sum(map(tf.square, distances)), parts(sound.sample, pairs)
    apart = _ramp(tf.sqrt(tf.reduce_min(squares, 1, keepdims=True)), 0, _BESIDE)
    if not sound.pressures:
        apart, steps[1] = tf.ones_like(apart), steps[1] + 1
    pulses = direct_pulses(sound, weights, covariances, apart, louder)
    both = paths_to(sound, pairs, weights, pulses, straight, yaw)
    direct, reflected = (placed(sound, x, listener.order, listener.ears) for x in both)
    paths = decoded = direct + reflected
    if listener.ears:  # the second half is as their Ambisonics would be heard
        paths, decoded, reflected = paths[:, :2], paths[:, 2:], reflected[:, 2:]
    known, unknown = _from_neighbours(sound, squares, listener.order)

    size, diffuse = tf.shape(paths)[2], None
    times = tf.cast(sound.start + tf.range(size), tf.float64) / sound.rate
    rise = tf.cast(sound.lead, tf.float64) / sound.rate / 2
    begun = _ramp(times - both[0].times, -sound.onset, rise - sound.onset)[:, None]
    if listener.order:
        ways = tf.reshape(tf.transpose(sound.waves[3:6]), [-1, tf.size(sound.wavenumbers), 3])
        ways /= sound.wavenumbers[:, None]
        ways = ways_at(sound.directed, weights, ways) if sound.directed else ways[None]
        diffuse = diffuse_of(listener, ways, yaw)
        # A direction for each cosine smears it over its frame, and so ahead of the direct sound.
        exact = tf.range(listener.channels)[:, None] < tf.shape(known)[1] - 1 + (not listener.ears)
        known = _from_cosines(sound, heard_diffusely(listener, diffuse, known, yaw))
        known *= tf.maximum(begun, tf.cast(exact, begun.dtype))
    else:
        known = _from_cosines(sound, known)

    errors = prediction_errors(sound.trust, pairs, steps)

    def trust_at(bins: Tensor) -> tuple[Tensor, Tensor]:
        """The share [n, 1, K] of the prediction at these bins, and its relative error."""
        own = errors_at(sound.trust, errors, bins)[:, None]
        return tf.gather(sound.window, bins) * (1 - _ramp(own, *_TRUSTED)) * apart[..., None], own

    # The prediction takes the place of what the paths and the neighbours would make of its band.
    guess, top = _cut(paths + known, -sound.start, sound.length), tf.shape(predicted)[2]
    replaced = guess if decoded is paths else _cut(decoded + known, -sound.start, sound.length)
    change = predicted - tf.signal.rfft(replaced, [sound.length])[..., :top]
    trust, lacking = trust_at(tf.range(top))
    # A poor one lacks the same share of each reflection as of all sound.
    lacking = tf.nn.relu(lacking - _COMPLETE[0]) / (1 - _COMPLETE[0])
    reflected = tf.signal.rfft(_cut(reflected, -sound.start, sound.length), [sound.length])
    change += as_complex(lacking) * reflected[..., :top]
    joined = guess + tf.signal.irfft(as_complex(trust) * change, [sound.length])

    trust, errors = trust_at(sound.bins)
    leave = trust * _ramp(errors, *_COMPLETE) + (1 - trust) * tf.minimum(3 * unknown, 1)
    rest = _to_cosines(sound, _cut(joined, sound.start, size) - paths)
    hop = tf.cast(tf.size(sound.wavenumbers), tf.float64)
    since = (times[:: tf.size(sound.wavenumbers)][1:] - both[0].times) * sound.rate / hop
    cells = cells_of(sound.energies.profile, since, hop / sound.rate)
    wanted = rest_powers(sound.energies, covariances, cells, sound.octaves[0])
    # A part of a prediction's error does not decay with the sound, and so outlasts it.
    usual = tf.reduce_mean(wanted, 1, keepdims=True) @ sound.spreads
    late = (_LASTING * errors * usual)[:, :, None] / (wanted[:, None] @ sound.spreads + 1e-300)
    leave = tf.maximum(leave[:, :, None], trust[:, :, None] * tf.minimum(late, 1))
    more, unit = _shortfall(sound, diffuse, pairs, cells, wanted, rest, leave)
    # Nothing is added during the direct sound, so the rest of its cell makes up for that.
    heard = _ramp(since - (DIRECT[0] + rise / 2) * sound.rate / hop, -0.6, 0.6)[..., None]
    due = cells.shares * tf.reduce_sum(wanted, 2, keepdims=True)
    ratios = tf.math.divide_no_nan(*(tf.reduce_sum(due * x, 1) for x in (1, heard)))
    gains = tf.linalg.matvec(cells.shares, tf.clip_by_value(ratios, 1, 4))
    more *= tf.cast(tf.sqrt(gains), tf.float32)[:, None, :, None]
    more = tf.cast(_from_cosines(sound, more), tf.float64)
    after = _ramp(times - both[0].times, DIRECT[0], DIRECT[0] + rise)[:, None]
    return joined + _cut(more * (unit * after), -sound.start, sound.length)


def _ramp(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """From 0 at `low` to 1 at `high`, with no kink."""
    x = tf.clip_by_value((x - low) / (high - low), 0, 1)
    return x * x * (3 - 2 * x)


def _cut(signals: Tensor, start: Tensor, size: Tensor) -> Tensor:
    """[n, C, `size`] from the sample `start` on, with zeros beyond the ends."""
    part = signals[..., tf.maximum(start, 0) : tf.maximum(start + size, 0)]
    before = tf.minimum(tf.maximum(-start, 0), size)
    return tf.pad(part, [[0, 0], [0, 0], [before, size - before - tf.shape(part)[2]]])


def is_straight(regions: Tensor, pairs: Pairs) -> Tensor:
    """Whether [n] each pair lies nearer to the measured regions than its reciprocal does."""

    def outside(pairs: Pairs) -> Tensor:
        beyond = (tf.norm(x - regions[i, :3], axis=1) - regions[i, 3] for i, x in enumerate(pairs))
        return sum(map(tf.nn.relu, beyond))

    return outside(pairs) <= outside(pairs.swapped())


def _times(frames: Tensor, matrix: Tensor) -> Tensor:
    """[n, C, J, H] times [H, K] as one product, which is far quicker than a batch of them."""
    product = tf.reshape(frames, [-1, tf.shape(matrix)[0]]) @ tf.cast(matrix, frames.dtype)
    return tf.reshape(product, tf.concat([tf.shape(frames)[:3], [-1]], 0))


def _from_cosines(sound: Sound, frames: Tensor) -> Tensor:
    """Signals [n, C, (J + 1) H] of `frames` [n, C, J, H]."""
    first, second = (_times(frames, tf.transpose(sound.basis[i])) for i in range(2))
    none = tf.zeros_like(first[:, :, :1])
    blocks = tf.concat([first, none], 2) + tf.concat([none, second], 2)
    return tf.reshape(blocks, [tf.shape(frames)[0], tf.shape(frames)[1], -1])


def _to_cosines(sound: Sound, signals: Tensor) -> Tensor:
    shape = tf.shape(signals)
    blocks = tf.reshape(signals, [shape[0], shape[1], -1, tf.size(sound.wavenumbers)])
    return _times(blocks[:, :, :-1], sound.basis[0]) + _times(blocks[:, :, 1:], sound.basis[1])


def _from_neighbours(sound: Sound, squares: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The rest [n, C, J, H] as measurements at these squared distances [n, N] imply it.

    Each is taken as the rest times a correlation c, which is a diffuse field's main lobe, plus
    sound of its own. Also the share [n, 1, H] of the power that they leave unknown.
    It has the channels that were measured, up to `order`.
    """
    padded = tf.pad(squares, [[0, 0], [0, _NEIGHBOURS]], constant_values=1e12)
    nearest, rows = tf.math.top_k(-padded, _NEIGHBOURS + 1)
    c = tf.exp(tf.maximum(nearest[..., None] * sound.wavenumbers**2 / 6, -100))
    trust = c / (1 + 1e-9 - c * c)
    trust, c = trust[:, :-1] - trust[:, -1:], c[:, :-1]  # so that one enters with no weight
    unknown = 1 / (1 + tf.reduce_sum(trust * c, 1))
    rows = tf.minimum(rows, tf.shape(squares)[1] - 1)

    def among(rest: Tensor) -> Tensor:
        parts = (
            tf.gather(rest, rows[:, i])[:, : (order + 1) ** 2 - 1 or None]
            for i in range(_NEIGHBOURS)
        )
        shares = ((trust[:, i] * unknown)[:, None, None] for i in range(_NEIGHBOURS))
        return tf.add_n([tf.cast(x, tf.float64) * y for x, y in zip(parts, shares, strict=True)])

    known = [
        among(sound.rest[:, None]),
        *([among(sound.directed.rest)] if sound.directed and order else []),
    ]
    return tf.concat(known, 1), unknown[:, None]


def _shortfall(
    sound: Sound,
    diffuse: Diffuse | None,
    pairs: Pairs,
    cells: Cells,
    wanted: Tensor,
    rest: Tensor,
    leave: Tensor,
) -> tuple[Tensor, Tensor]:
    """What gives the cosines `rest` [n, C, J, H] the powers `wanted` [n, J, B], with this `leave`.

    Where a cell holds the share h of its energy, (1 - h)^2 is drawn, and then all is scaled.
    Scaling errs less than drawing, but by itself it would freeze the field.
    Single precision is ample for that. It is in a unit [n, 1, 1] that keeps it within range.
    """
    largest = tf.reduce_max(wanted, [1, 2]) + tf.reduce_max(rest * rest, [1, 2, 3])
    unit = tf.sqrt(largest)[:, None, None, None] + 1e-150
    places = [x - sound.regions[i, :3] for i, x in enumerate(pairs)]
    turns = tf.concat([*places, tf.ones_like(places[0][:, :1])], 1) / (2 * np.pi) @ sound.waves
    means = sound.means
    if diffuse:
        means = tf.math.divide_no_nan(means, diffuse.powers[:, None])
    turns, leave, wanted, rest, shares = (
        tf.cast(x, tf.float32)
        for x in (
            turns - tf.floor(turns),
            leave,
            wanted[:, None] / unit**2,
            rest / unit,
            cells.shares,
        )
    )

    def held(cosines: Tensor) -> Tensor:
        """[n, C, J, B], of the wanted energy."""
        energy = _times(tf.square(cosines), means)
        if diffuse:
            energy = tf.einsum("dc,ncjb->ndjb", diffuse.pooling.astype(np.float32), energy)
        heard, due = (tf.einsum("njk,ncjb->nckb", shares, x) + 1e-30 for x in (energy, wanted))
        return tf.einsum("njk,nckb->ncjb", shares, tf.minimum(heard / due, 1e6))

    noise = tf.reshape(tf.cos(2 * np.pi * turns), [-1, 1, tf.shape(rest)[2], tf.shape(rest)[3]])
    noise = noise if diffuse is None else noise * tf.cast(diffuse.gains, tf.float32)
    drawn = _times(2 * tf.square(tf.nn.relu(1 - held(rest))) * wanted, sound.spreads)
    filled = rest + leave * tf.sqrt(drawn) * noise
    gains = _times(-tf.math.log(tf.maximum(held(filled), 0.25)) / 2, sound.spreads)
    return filled * tf.exp(leave * gains) - rest, unit[..., 0]
