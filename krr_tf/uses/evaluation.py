"""A model's error against measurements."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from krr_tf.acoustics.geometry import Grid, are_among
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.frequencies import chosen, describe_frequencies, match_frequencies
from krr_tf.measurements.microphones import axes_in, by_channel, is_plain, pressure_of
from krr_tf.measurements.records import Data, ImpulseResponses, TransferFunctions, channel_count
from krr_tf.measurements.spectra import runs_of, spectra_of, truncated
from krr_tf.measurements.tones import without_tones
from krr_tf.model.deviation import expected_on_grid
from krr_tf.model.devices import Devices, aimed_along, devices_at, unlikeness
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.prediction import checked_grid
from krr_tf.model.record import Model, Place
from krr_tf.runtime import on_device
from krr_tf.uses.channels import as_on_rig, heard_in, spectra_for
from krr_tf.uses.lead_in import on_model_time
from krr_tf.uses.nearest import nearest_spectra
from krr_tf.uses.octaves import judge


@dataclass
class Evaluation:
    """NMSE = 10 log10 (sum of |predicted - measured|^2 / sum of |measured|^2).

    `evaluate` makes one. -20 dB would be an error with 1% of the sound's power:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> result = krr_tf.evaluate(krr_tf.fit(train, kernel="uniform"), test)
    >>> result.frequencies.tolist(), result.nmse_db.shape, result.pooled_nmse_db < -15
    ([300.0], (1,), True)
    """

    frequencies: np.ndarray  # [F], Hz
    nmse_db: np.ndarray  # [F]; NaN where the data is all zero
    expected_nmse_db: np.ndarray  # [F], what the fit expected at such positions; NaN if unknown
    mean_nmse_db: float  # the mean of `nmse_db`
    pooled_nmse_db: float  # with both sums over all frequencies too
    nearest_nmse_db: np.ndarray | None = None  # [F], of the nearest measurement; NaN if not kept
    nearest_pooled_nmse_db: float | None = None
    octaves: dict[str, Any] | None = None  # of impulse responses; docs/full-band.md has its keys


def place_of(model: Model, data: Data) -> Place:
    """Which positions of `data` are new to the model."""
    sources = not model.sources_known or are_among(data.sources, model.sources).all()
    if are_among(data.receivers, model.receivers).all() and (not sources or model.has_one_receiver):
        return Place.SOURCE
    return Place.RECEIVER if sources else Place.BOTH


def comparable(model: Model, data: Data) -> Data:
    """Test data with the lead-in of the model's measurements."""
    if data.sources_known != model.sources_known:
        raise KrrError(f"Only one of the model and {data.origin} knows where its sources are.")
    return on_model_time(model, data, place_of(model, data))


def expected_on(model: Model, data: Data, device: str = "auto") -> np.ndarray:
    """The NMSE [F] to expect of `data`, at its positions and with its devices, but for noise."""
    place = place_of(model, data)
    with on_device(device):
        heard = heard_in(model, data := as_on_rig(model, data))
        grid = Grid(data.sources, heard.positions if heard else data.receivers)
        expected = expected_on_grid(model, grid, place, axes_in(data), heard and heard.polar)
        by_subband = 10 * np.log10(expected)
    expected = np.where(
        np.isnan(model.expected_nmse_db(place)), np.nan, model.between_subbands(by_subband)
    )
    expected, spread = model.at_each_frequency(expected), device_spread(model, data)
    return 10 * np.log10(10 ** (expected / 10) + spread) if spread.any() else expected


def device_spread(model: Model, data: Data) -> np.ndarray:
    """The relative error [F] that the new devices of `data` bring.

    Data that shares one array with the model is from the same rig. Its new devices are then as
    unlike a typical one as calibration found the others to be.
    """
    place = place_of(model, data)
    flaws = model.calibration.sources if place == Place.SOURCE else model.calibration.receivers
    return (place != Place.BOTH) * unlikeness(flaws, model.frequencies, model.sound_speed)


def evaluate(
    model: Model,
    data: Data,
    *,
    frequencies: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    device: str = "auto",
) -> Evaluation:
    """Compare at `frequencies` or in a `band`, or else at all that the model and the data share.

    Missing pairs and dead channels are left out. Responses are cut to the fitted length and,
    unless `frequencies` are given, also judged by octave over the full band. Those with another
    lead-in than the model's measurements are moved to match, with a warning.

    At positions that it has not seen, a model does better than the nearest measurement:

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> result = krr_tf.evaluate(krr_tf.fit(train, kernel="uniform"), test)
    >>> result.pooled_nmse_db < -15
    True
    >>> result.pooled_nmse_db < result.nearest_pooled_nmse_db
    True
    """
    with on_device(device):
        data = comparable(model, data)
    if frequencies is not None or band is not None:
        indices = chosen(frequencies, band, model.frequencies, "The model")
        frequencies = model.frequencies[indices]
    elif isinstance(data, TransferFunctions):
        indices = np.flatnonzero(match_frequencies(model.frequencies, data.frequencies) >= 0)
    else:
        indices = np.flatnonzero(model.frequencies <= data.sample_rate / 2)
    if not len(indices):
        raise KrrError(
            f"{data.origin} has none of the model's frequencies: "
            f"{describe_frequencies(model.frequencies)}."
        )
    if frequencies is None and len(indices) < len(model.frequencies):
        absent = describe_frequencies(np.delete(model.frequencies, indices))
        warnings.warn(f"{data.origin} lacks {absent}, which is left out.", KrrWarning, stacklevel=2)
    repeat_doubts(model)
    (errors, powers, plain), data, devices, alive = _compared(model, data, indices, device)
    kept = ~np.isnan(plain)
    nmse, nearest = 10 * np.log10([errors, plain] / np.where(powers > 0, powers, np.nan) + 1e-30)
    result = Evaluation(
        frequencies=model.frequencies[indices],
        nmse_db=nmse,
        expected_nmse_db=expected_on(model, data, device)[indices],
        mean_nmse_db=float(np.nanmean(nmse)),
        pooled_nmse_db=_pooled(errors, powers),
        nearest_nmse_db=nearest,
        nearest_pooled_nmse_db=_pooled(plain[kept], powers[kept]) if powers[kept].any() else None,
    )
    whole = frequencies is None and model.bins is not None and model.timing
    whole = is_plain(data := pressure_of(data)) and whole
    if whole and isinstance(data, ImpulseResponses) and data.sample_rate == whole.sample_rate:
        with on_device(device):
            result.octaves = judge(model, data, devices, alive)
    return result


def _pooled(errors: np.ndarray, powers: np.ndarray) -> float:
    return float(10 * np.log10(errors.sum() / powers.sum() + 1e-30))


def squared_errors(model: Model, data: Data, device: str) -> np.ndarray:
    """The sums of `_compared` at all its frequencies, for another part of its own data set."""
    return _compared(model, data, np.arange(len(model.frequencies)), device)[0]


def _compared(
    model: Model, data: Data, indices: np.ndarray, device: str
) -> tuple[np.ndarray, Data, Devices, np.ndarray]:
    """Sums [3, F] of the squared errors, of the powers, and of the nearest measurement's errors.

    Also the data as it was compared, its devices, and the pairs [L, M] that hold sound.
    """
    data = as_on_rig(model, data)
    if isinstance(data, ImpulseResponses) and model.timing:
        data = truncated(data, model.timing.length / model.timing.sample_rate)
    devices = devices_at(model, checked_grid(model, data.sources, data.receivers))
    devices = aimed_along(model, devices, axes_in(data))
    diagnosis = diagnose(data, model.sound_speed)
    alive = diagnosis.measured
    # A mode that hardly decays can pass for hum. If the model predicts it, it is the room's.
    versions = [without_tones(data, diagnosis.tones), *[data] * bool(diagnosis.tones)]
    with on_device(device):
        sums = [_sums(model, x, devices, alive, indices) for x in versions]
    best = int(np.argmin([errors.sum() for errors, _, _ in sums]))
    return sums[best], versions[best], devices, alive


def _sums(
    model: Model, data: Data, devices: Devices, alive: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    heard, (errors, powers, plain) = heard_in(model, data), np.zeros((3, len(indices)))
    each, size = channel_count(data), heard.polar.shapes.size * len(alive) if heard else alive.size
    with spectra_of(by_channel(data), model.frequencies[indices]) as truth:
        for run in runs_of(len(indices), size // 4 + 1):
            measured = np.where(alive.repeat(each, 1), truth(run), np.nan)
            misses = spectra_for(model, heard, devices, model.padding * indices[run]) - measured
            errors[run], powers[run] = (np.nansum(abs(x) ** 2, (1, 2)) for x in (misses, measured))
            misses = nearest_spectra(model, devices.grid, indices[run]).repeat(each, 2) - measured
            plain[run] = np.nansum(abs(misses) ** 2, (1, 2))
    if not powers.any():
        raise KrrError(f"{data.origin} holds no measurement: every pair is missing or silent.")
    kept = np.isin(indices, model.kept.indices) & (each == 1)  # a model keeps one channel
    return np.array([errors, powers, np.where(kept, plain, np.nan)])
