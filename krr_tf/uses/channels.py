"""What a model predicts for the channels of test data, whatever its microphones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.geometry import SAME_POSITION, Grid
from krr_tf.acoustics.groups import repeats
from krr_tf.acoustics.microphones import CHANNELS, RIGID, on_rigid_spheres
from krr_tf.acoustics.polar import Polar
from krr_tf.errors import KrrError
from krr_tf.measurements.microphones import is_plain, polar_of
from krr_tf.measurements.records import Data, Record, channel_count
from krr_tf.model.devices import Devices
from krr_tf.model.prediction import padded_spectra
from krr_tf.model.record import Model
from krr_tf.model.runs import channels_on
from krr_tf.spatial.listener import Listener


class Heard(NamedTuple):
    """The n channels of the data."""

    polar: Polar
    positions: np.ndarray  # [n, 3], as `polar` counts them
    receivers: np.ndarray  # [n], the numbers of theirs in the data
    given: np.ndarray  # [n, 3], the positions of those


def one_of(heard: Heard | None, channel: int) -> Heard | None:
    """As the only receiver."""
    return heard and Heard(
        heard.polar.take([channel]),
        heard.positions[[channel]],
        np.zeros(1, int),
        heard.given[[channel]],
    )


def kept_channels(model: Model) -> list[Heard | None]:
    """Those at one place whose mean spectrum a model keeps. None is the pressure."""
    (grid, (_, polar)), place = model.solved_on, model.located.receivers[model.kept.pair[1]]
    if polar is None or model.microphone in CHANNELS:
        return [None]
    given = grid.receivers + polar.offsets * (model.microphone != RIGID)
    heard, places = Heard(polar, grid.receivers, polar.stations, given), repeats(given)
    nearest = np.linalg.norm(given - place, axis=1).argmin()
    return [one_of(heard, x) for x in np.flatnonzero(places == places[nearest]).tolist()]


def _on_its_spheres(model: Model, positions: np.ndarray) -> np.ndarray | None:
    """The centre [n, 3] for each, if all lie on the model's rigid spheres."""
    grid, (_, polar) = model.solved_on
    if model.microphone != RIGID or polar is None:
        return None
    centres, radius = grid.receivers + polar.offsets, np.linalg.norm(polar.offsets, axis=1).mean()
    distances, nearest = KDTree(centres).query(positions)
    return centres[nearest] if np.allclose(distances, radius, rtol=0.1) else None


def as_on_rig(model: Model, data: Record) -> Record:
    """With what the model knows of its devices: its sources, its sphere, how they were turned."""
    if not model.sources_known:  # the placeholders depend on the receivers that were read
        if len(data.sources) != len(model.sources):
            raise KrrError(f"{data.origin} must hold the model's {len(model.sources)} sources.")
        data = replace(data, sources=model.sources, sources_known=True)
    if data.microphone is None and _on_its_spheres(model, data.receivers) is not None:
        return replace(data, microphone=RIGID)
    flaws, found = model.calibration.receivers, model.calibration.angles
    if found is None or data.microphone != model.microphone:
        return data
    if len(np.unique(flaws.positions, axis=0)) < len(found):
        return data
    distances, nearest = KDTree(flaws.positions).query(data.receivers)
    given = 0 if data.receiver_angles is None else data.receiver_angles
    return replace(
        data, receiver_angles=np.where(distances[:, None] < SAME_POSITION, found[nearest], given)
    )


def heard_in(model: Model, data: Data) -> Heard | None:
    """None for plain microphones."""
    if is_plain(data):
        return None
    top = 2 * np.pi * model.frequencies[-1] / model.sound_speed
    each = np.arange(len(data.receivers)).repeat(channel_count(data))
    if data.microphone != RIGID:
        polar = polar_of(data, top, model.calibration.capsules)
        return Heard(polar, data.receivers[each] - polar.offsets, each, data.receivers[each])
    if (centres := _on_its_spheres(model, data.receivers)) is None:
        polar = polar_of(data, top)
    else:
        polar = on_rigid_spheres(data.receivers, centres, top)
    return Heard(polar, data.receivers, each, data.receivers)


def spectra_for(
    model: Model, heard: Heard | None, devices: Devices, bins: np.ndarray
) -> np.ndarray:
    """[F, L, n] at these padded frequencies, for the `devices` at the data's positions."""
    if heard is None:
        return padded_spectra(model, devices, bins)
    (polar, positions, each, given), hertz = heard, model.padded_frequencies[bins]
    moved = devices.receivers.located[each] - given
    centres, owners = np.unique(
        (positions + polar.offsets + moved).round(9), axis=0, return_inverse=True
    )
    field = channels_on(model, Grid(devices.aimed.sources, centres), bins, Listener(polar.order))
    amounts = polar.at(2 * np.pi * hertz / model.sound_speed)
    result = np.einsum("flnc,fnc->fln", field[:, :, owners.ravel()], amounts)
    devices.take(slice(None), each).apply(result, hertz)
    return result
