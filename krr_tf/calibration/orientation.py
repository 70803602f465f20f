"""Where the direct sound comes from, as a microphone of several channels hears it.

That shows a wrong convention, a mirrored axis and a turn, since the source's direction is known.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import Grid, offsets_of, unit
from krr_tf.acoustics.microphones import CAPSULES, CHANNELS, encoding
from krr_tf.acoustics.polar import angles_of
from krr_tf.acoustics.subsets import spread
from krr_tf.calibration.findings import turned_warning
from krr_tf.calibration.record import Calibration
from krr_tf.measurements.checks.diagnosis import Diagnosis
from krr_tf.measurements.microphones import frames_in
from krr_tf.measurements.records import Data, ImpulseResponses, pieces
from krr_tf.measurements.selection import select

_SOURCES = 32  # that are looked at
_HALF = 0.0007  # s on either side of the onset, before a floor's reflection comes
_BAND = 300.0, 3000.0  # Hz, in which real microphones keep their patterns
_CLEAR = 0.85  # the share of the power there that one wave must have
_FITS = 0.12  # the squared distance between two unit vectors that are 20 degrees apart
_DOUBT = np.radians(3.0)  # that a tape measure and the nearest reflections leave in a direction
_EVIDENT = 16.0  # chi-square, which chance gives one microphone in a thousand or fewer
_GROSS = 10.0  # degrees
_FLIPS = {"": [1, 1, 1], "x": [-1, 1, 1], "y": [1, -1, 1], "z": [1, 1, -1]}


class _Heard(NamedTuple):
    """The n pairs whose direct sound is clear."""

    columns: np.ndarray  # [n], their receivers
    spectra: np.ndarray  # [n, 4, F], of the first channels
    hertz: np.ndarray  # [F]
    waves: np.ndarray  # [n, 4], the ratios of those channels
    ways: np.ndarray  # [n, 3], to the source, in the frame that the microphone was given

    def vectors(self, kind: str) -> np.ndarray:
        """X, Y and Z over W [n, 3], if the channels are of this `kind`."""
        ambix = self.waves @ np.linalg.inv(encoding(kind, 4)).T
        return ambix[:, [3, 1, 2]] / np.where(ambix[:, :1] == 0, 1e-9, ambix[:, :1])


def with_orientation(
    found: Calibration, data: Data, diagnosis: Diagnosis, sound_speed: float
) -> Calibration:
    """With the true angles of microphones of several channels, or with why those are misread."""
    kind, usable = data.microphone, data.sources_known and not diagnosis.mistaken
    if not (kind in CHANNELS and usable and isinstance(data, ImpulseResponses)):
        return found
    frames = frames_in(data.receiver_angles, len(data.receivers))
    if not len((heard := _heard(data, diagnosis, frames)).columns):
        return found
    vectors, (other, mirrored) = heard.vectors(kind), _likeliest(heard, kind)
    # A mirror and one turn about the upright look alike, until sound comes from several sides.
    turn = _about_upright(vectors, heard.ways)
    turned = other == kind and _misfit(turn.apply(vectors), heard.ways) < _FITS
    if other != kind or (mirrored and not turned):
        return _misread(found, data.origin, kind, other, mirrored)
    degrees, ways = np.zeros(len(frames)), heard.ways.copy()
    for column in np.unique(heard.columns):
        own = heard.columns == column
        turn = _turn(vectors[own], ways[own])
        ways[own] = turn.apply(ways[own], inverse=True)
        frames[column], degrees[column] = frames[column] @ turn.as_matrix(), turn.magnitude()
    degrees, notes, warnings = np.degrees(degrees), found.notes, found.warnings
    if (gross := np.flatnonzero(degrees > _GROSS)).size:
        warnings += (f"{data.origin}: {turned_warning(gross, degrees[gross], mirrored)}",)
    elif degrees.any():
        notes += (f"The receivers are turned by up to {degrees.max():.1f} degrees.",)
    if kind == "a-format":
        found = found._replace(capsules=_capsule_radius(heard, ways, sound_speed))
    angles = angles_of(frames) if degrees.any() else None
    return found._replace(angles=angles, notes=notes, warnings=warnings)


def _heard(data: ImpulseResponses, diagnosis: Diagnosis, frames: np.ndarray) -> _Heard:
    assert diagnosis.features
    rows, rate = spread(data.sources, _SOURCES), data.sample_rate
    onsets = np.where(diagnosis.measured, diagnosis.features.onset, np.nan)[rows]
    half = max(_HALF * rate, 3)
    steps, parts = np.arange(-int(half) - 1, int(half) + 2), []
    for some, block in pieces(select(data, rows)):
        own = np.nan_to_num(onsets[some])[..., None, None]
        places = (own.round().astype(int) + steps).clip(0, block.shape[3] - 1)
        window = np.cos(np.pi / 2 * ((places - own) / (half + 1)).clip(-1, 1))
        parts.append(np.take_along_axis(np.nan_to_num(block[:, :, :4]), places, 3) * window)
    hertz = np.fft.rfftfreq(4 * len(steps), 1 / rate)
    band = (hertz >= min(_BAND[0], rate / 8)) & (hertz <= _BAND[1])
    spectra = np.fft.rfft(np.concatenate(parts), 4 * len(steps))[..., band]
    powers, waves = np.linalg.eigh((spectra @ spectra.conj().mT).real)
    clear = np.isfinite(onsets) & (powers[..., -1] > _CLEAR * powers.sum(2))
    ways = unit(-offsets_of(Grid(data.sources[rows], data.receivers)))
    ways = np.einsum("mji,lmj->lmi", frames, ways)
    return _Heard(
        np.nonzero(clear)[1], spectra[clear], hertz[band], waves[clear][..., -1], ways[clear]
    )


def _misfit(vectors: np.ndarray, ways: np.ndarray) -> float:
    return float(np.quantile(np.sum((vectors - ways) ** 2, 1), 0.7))


def _likeliest(heard: _Heard, kind: str) -> tuple[str, str]:
    """The kind and any mirrored axis. What was given stays, unless it misses and another fits."""
    misfits = {
        (other, axis): _misfit(heard.vectors(other) * flips, heard.ways) + 0.01 * bool(axis)
        for other, (axis, flips) in product(CHANNELS, _FLIPS.items())
    }
    best = min(misfits, key=misfits.__getitem__)
    if misfits[kind, ""] > max(_FITS, 3 * misfits[best]) and misfits[best] < _FITS:
        return best
    # However it is turned, a wave's X, Y and Z together are as large as its W, and no larger.
    sizes = {x: np.median(np.linalg.norm(heard.vectors(x), axis=1)) for x in CHANNELS}
    nearest = min(sizes, key=lambda x: abs(sizes[x] - 1))
    return nearest if sizes[kind] > 1.3 and abs(sizes[nearest] - 1) < 0.1 else kind, ""


def _misread(found: Calibration, origin: str, kind: str, other: str, mirrored: str) -> Calibration:
    causes = [f"are {other}, and not {kind}: give --microphone {other}"] * (other != kind)
    if mirrored:
        causes.append(
            f"have their {mirrored} axis mirrored against the positions: reverse that channel, or "
            "that coordinate of all positions, so that x is ahead, y to the left and z up"
        )
    warning = (
        f"{origin}: by the direct sound, the channels {'. They also '.join(causes)}. "
        "--calibrate off takes them as they were given."
    )
    return found._replace(misread=warning, warnings=(*found.warnings, warning))


def _about_upright(vectors: np.ndarray, ways: np.ndarray) -> Rotation:
    product = np.vdot(unit(vectors)[:, :2] @ [1, 1j], ways[:, :2] @ [1, 1j])
    return Rotation.from_rotvec([0, 0, np.angle(product)])


def _turn(vectors: np.ndarray, ways: np.ndarray) -> Rotation:
    """What takes the `vectors` [n, 3] to their `ways`: no turn, one about the upright, or any.

    Sources in much the same direction err alike, and so count as one.
    """
    weights, units = 1 / np.sum(ways @ ways.T > np.cos(np.radians(15)), 1), unit(vectors)
    tried = [(Rotation.identity(), 0), (_about_upright(vectors, ways), 1)]
    if weights.sum() > 2.5:
        tried.append((Rotation.align_vectors(ways, units, weights)[0], 3))
    misses = [weights @ np.sum((turn.apply(units) - ways) ** 2, 1) for turn, _ in tried]
    best = 0
    for number, (_, free) in enumerate(tried):
        variance = max(misses[number] / max(2 * weights.sum() - free, 1), _DOUBT**2)
        best = number if misses[best] - misses[number] > _EVIDENT * variance else best
    return tried[best][0]


def _capsule_radius(heard: _Heard, ways: np.ndarray, sound_speed: float) -> float:
    """In metres: that at which one wave explains most of the direct sound in the four cardioids."""
    radii, along = np.linspace(1e-4, 0.05, 101), (ways @ CAPSULES.T)[..., None]
    phases, spectra = 2 * np.pi * heard.hertz / sound_speed * along, heard.spectra
    spectra = (1 + along) * spectra / np.linalg.norm(spectra, axis=(1, 2), keepdims=True)
    explained = [np.sum(np.abs(np.sum(spectra * np.exp(-1j * x * phases), 1)) ** 2) for x in radii]
    return float(radii[np.argmax(explained)])
