"""Where a model is usable, and from that whether its sources sample a region."""

import numpy as np

from krr_tf.acoustics.geometry import Grid, are_among
from krr_tf.acoustics.groups import zones_of
from krr_tf.acoustics.microphones import CHANNELS
from krr_tf.calibration.patches import are_dense
from krr_tf.model.record import Model, Place

USABLE_DB = -10.0  # the expected NMSE up to which a frequency counts as usable


def usable_at(model: Model, place: Place) -> list[float] | None:
    return usable_range(model.frequencies, model.expected_nmse_db(place), model.figures.quorum)


def usable_on(model: Model, grid: Grid) -> list[float] | None:
    """As far as its sources and its receivers are new ones."""
    sources, receivers = (are_among(*x).all() for x in zip(grid, model.grid, strict=True))
    if sources and receivers and model.swept.any():
        return model.frequencies[model.swept][[0, -1]].tolist()
    return usable_at(
        model, Place.RECEIVER if sources else Place.SOURCE if receivers else Place.BOTH
    )


def usable_range(
    frequencies: np.ndarray, nmse_db: np.ndarray, quorum: float = 0.5
) -> list[float] | None:
    """The widest run of usable frequencies."""
    good = _usable(frequencies, nmse_db, quorum)
    starts, stops = np.flatnonzero(np.diff([False, *good, False])).reshape(-1, 2).T
    if not len(starts):
        return None
    widest = np.argmax(frequencies[stops - 1] - frequencies[starts])
    return [float(frequencies[starts[widest]]), float(frequencies[stops[widest] - 1])]


def _usable(frequencies: np.ndarray, nmse_db: np.ndarray, quorum: float) -> np.ndarray:
    """Whether [F] the error is low enough over more than the `quorum` of a third of an octave."""
    low, high = (
        np.searchsorted(frequencies, frequencies * 2 ** (x / 6), "left" if x < 0 else "right")
        for x in (-1, 1)
    )
    # An even window about each frequency, or it would lean towards one side.
    index = np.arange(len(frequencies))
    reach = np.minimum(index - low, high - 1 - index)
    low_ones = np.r_[0, np.cumsum(nmse_db <= USABLE_DB)]
    count = low_ones[index + reach + 1] - low_ones[index - reach]
    return (count > quorum * (2 * reach + 1)) & ~np.isnan(nmse_db)


def has_fixed_sources(model: Model) -> bool:
    """Whether they stand in clusters, or new ones are usable over under half as wide a band."""
    if not model.sources_known or len(model.sources) == 1:
        return True
    new, measured = (_usable_share(model, x) for x in (Place.BOTH, Place.RECEIVER))
    if model.has_one_receiver or not measured:
        return False
    return bool(new < measured / 2 or zones_of(model.sources).any())


def keeps_loudspeakers(model: Model) -> bool:
    """Whether each source is a loudspeaker of its own, and they do not sample a region.

    Where the receivers cannot show that, sources far apart are so unless they predict each other.
    """
    if not model.has_one_receiver and _usable_share(model, Place.RECEIVER):
        return has_fixed_sources(model)
    return not are_dense(model.sources) and _usable_share(model, Place.SOURCE) < 0.5


def is_room_wide(model: Model) -> bool:
    """Whether its responses reach far above the bass, and its positions resolve only that."""
    if model.full_band is None or model.full_band.levels.room.centres.max(initial=0) < 1000:
        return False
    if model.microphone in CHANNELS and len(model.receivers) <= 3:  # each has a region of its own
        return False
    return max(map(len, model.grid)) > 3 and not any(map(are_dense, model.grid))


def _usable_share(model: Model, place: Place) -> float:
    """Of the fitted band."""
    widths = np.gradient(model.frequencies) if len(model.frequencies) > 1 else np.ones(1)
    usable = _usable(model.frequencies, model.expected_nmse_db(place), model.figures.quorum)
    return float(widths @ usable / widths.sum())
