"""What a user has without a model: the measurement whose positions are nearest."""

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import Grid, Pairs, all_pairs, layout_of
from krr_tf.fullband.sound import Sound
from krr_tf.model.devices import Devices, device_factors, measured_devices
from krr_tf.model.prediction import responses_of
from krr_tf.model.record import Model


def _devices_at(model: Model, located: Pairs) -> Devices:
    """The measured devices, n of each, that calibration puts at these places."""
    sides = (
        measured_devices(x)[1] for x in (model.calibration.sources, model.calibration.receivers)
    )
    return Devices(
        *(
            side.take(KDTree(side.located).query(places)[1])
            for side, places in zip(sides, located, strict=True)
        )
    )


def _nearest(known: Pairs, wanted: Pairs) -> np.ndarray:
    """The index [n] for each, whichever way round is nearer."""
    tree = KDTree(np.hstack(known))
    (near, index), (far, other) = (tree.query(np.hstack(x)) for x in (wanted, wanted.swapped()))
    return np.where(near <= far, index, other)


def nearest_spectra(model: Model, grid: Grid, indices: np.ndarray) -> np.ndarray:
    """[F, L, M] at these of the model's frequencies; NaN at those that it did not keep."""
    layout, kept = layout_of(model.located, model.pairs), model.kept
    values = kept.atf.reshape(len(kept.atf), -1)
    alive = np.flatnonzero(~np.isnan(values[len(values) // 2]))
    known = (layout if isinstance(layout, Pairs) else all_pairs(layout)).take(alive)
    chosen = _nearest(known, all_pairs(grid))
    places = np.searchsorted(kept.indices, indices).clip(max=len(values) - 1)
    result = values[np.ix_(places, alive[chosen])].astype(complex)
    result[kept.indices[places] != indices] = np.nan
    sources, receivers = _devices_at(model, known.take(chosen))
    result *= device_factors(sources.flaws + receivers.flaws, model.frequencies[indices]).T
    return result.reshape(len(indices), *map(len, grid))


def nearest_responses(model: Model, sound: Sound, pairs: Pairs) -> np.ndarray:
    """[n, T], from the pairs whose full band is stored."""
    assert model.full_band
    known = sound.pairs.swapped() if model.full_band.swapped else sound.pairs
    chosen = _devices_at(model, known.take(rows := _nearest(known, pairs)))
    if sound.facing:
        chosen = chosen._replace(sources=chosen.sources._replace(axes=sound.facing.axes[rows]))
    # At a measured pair, and with no prediction, the paths and the rest add up to the measurement.
    nothing = np.zeros((len(model.padded_frequencies), len(pairs.sources)))
    return responses_of(
        model, chosen, nothing, sound._replace(window=0 * sound.window, pressures=True)
    )
