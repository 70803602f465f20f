"""A model's prediction, joined to the band above its limit."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import radius
from krr_tf.acoustics.microphones import CARDIOID, REACH, RIGID
from krr_tf.errors import KrrError
from krr_tf.fullband.cosines import band_means, between_bands, cosine_basis, cosine_frequencies
from krr_tf.fullband.directions import directed_of
from krr_tf.fullband.energies import direct_window, in_step, octaves_in
from krr_tf.fullband.record import FullBand
from krr_tf.fullband.sound import Facing, Sound
from krr_tf.fullband.trust import Trust, array_of
from krr_tf.kernels.belonging import OWN
from krr_tf.model.passband import passband_of, timing_of
from krr_tf.model.record import Model, Place
from krr_tf.runtime import TINY, tf

_KNOTS = 16  # frequencies, at which the arrays' reach is found


def sound_of(model: Model, seed: int) -> Sound:
    """What `synthesize` needs, or the reason that `model` has no full band."""
    timing, stored = timing_of(model), model.full_band
    if stored is None:
        raise KrrError(
            "The model is from an earlier krr-tf, and holds nothing above its band. Fit it again "
            "for full-band responses."
        )
    if seed != int(seed) or seed < 0:
        raise KrrError(f"--seed must be a whole number, 0 or more, not {seed}.")
    frames, hop = stored.rest.shape[1:]
    hertz = cosine_frequencies(hop, timing.sample_rate)
    k, rng = 2 * np.pi * hertz / model.sound_speed, np.random.default_rng(int(seed))
    ways = rng.normal(size=(2, 3, frames, hop))
    ways *= k / np.linalg.norm(ways, axis=1, keepdims=True)
    gains, first, period, *_ = passband_of(model)
    window = np.pad(gains, (first, period // 2 + 1 - first - len(gains)))
    own = np.zeros((2, len(stored.rest)))
    if model.own_loudspeakers and len(model.sources) > 1:
        own[0] = OWN * KDTree(model.located.sources).query(stored.pairs[stored.swapped], 2)[0][:, 1]
    early = direct_window(stored.direct.pulses.shape[1], stored.lead, timing.sample_rate)
    # A silent path, so that the graph never meets an empty list.
    reflections = (
        np.concatenate([x, np.zeros((1, *x.shape[1:]), x.dtype)]) for x in stored.reflections
    )
    return Sound(
        pairs=stored.pairs,
        regions=regions_of(stored),
        gaps=stored.gaps,
        own=own[::-1] if stored.swapped else own,
        owned=(stored.owners[:, None] == np.arange(stored.owners.max() + 1)).astype(float),
        direct=stored.direct,
        reflections=type(stored.reflections)(*reflections),
        rest=tf.constant(stored.rest),
        sample=stored.levels.sample,
        energies=stored.levels.energies,
        pulses=in_step(stored.direct.pulses, stored.levels.energies.lags, early),
        octaves=octaves_in(stored),
        basis=cosine_basis(hop),
        means=band_means(stored.edges),
        spreads=between_bands(stored.edges),
        wavenumbers=k,
        waves=np.r_[ways.reshape(6, -1), 2 * np.pi * rng.random((1, frames * hop))],
        window=window,
        trust=_trust(model, int(first), len(window), stored.swapped),
        bins=(hertz * period / timing.sample_rate).astype(int),
        start=np.int32(stored.start),
        length=period,
        lead=np.int32(stored.lead),
        onset=float(stored.onset),
        rate=float(timing.sample_rate),
        speed=float(model.sound_speed),
        reach=np.minimum(stored.gaps, [np.inf, np.inf if stored.directed is None else REACH]),
        pressures=model.microphone not in (CARDIOID, RIGID),
        directed=None if stored.directed is None else directed_of(stored),
        lags=None if stored.lags is None else np.pad(stored.lags, [(0, 0), (0, 1)]),
        facing=None if stored.axes is None else Facing(stored.axes, bool(stored.swapped)),
    )


def regions_of(stored: FullBand) -> np.ndarray:
    return np.array([[*side.mean(0), radius(side)] for side in stored.pairs])


def _trust(model: Model, first: int, bins: int, swapped: bool) -> Trust:
    """For a response with so many `bins`, of which the model's begin at the `first`."""
    count = len(model.solutions)
    subbands = np.unique(np.geomspace(min(2, count), count, _KNOTS).round().astype(int) - 1)
    wavenumbers = model.wavenumbers_at(subbands)
    regs = np.clip([model.solutions[x].reg for x in subbands], 1e-5, 0.1)
    indices = (np.arange(bins) - first) / model.padding
    errors = (np.interp(indices, range(len(x)), x, 1, 1) for x in _errors(model))
    sources, receivers = map(array_of, model.solved_on.grid, [wavenumbers] * 2, [regs] * 2, errors)
    places = np.interp(indices, model.centres[subbands], range(len(subbands)))
    return Trust(wavenumbers, places, (receivers, sources) if swapped else (sources, receivers))


def _errors(model: Model) -> np.ndarray:
    """[2, F]: relative errors of the reverberant sound, at a new source and at a new receiver."""
    figures, signals = model.figures, np.array([[s.powers.signal] for s in model.solutions])
    shares = np.maximum(10 ** (figures.expected_db / 10), 2 * figures.errors / (signals + TINY))
    errors = np.minimum(
        [model.between_subbands(shares[:, x]) for x in (Place.SOURCE, Place.RECEIVER)], 1
    )
    errors = uniform_filter1d(errors, len(errors[0]) // 16 + 1, mode="nearest")
    # Noise at the lowest frequencies is no limit of the arrays.
    return np.minimum.accumulate(errors[:, ::-1], 1)[:, ::-1]
