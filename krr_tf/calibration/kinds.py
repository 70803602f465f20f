"""The kind of microphones that were given as plain ones, but do not measure the open air.

Each kind has its own coherence in a diffuse field. None has a parameter to learn, so their
likelihoods can be compared as they are.
"""

import numpy as np
from numpy.polynomial.legendre import legval
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import unit
from krr_tf.acoustics.groups import members, zones_of
from krr_tf.acoustics.microphones import CARDIOID, RIGID, sphere_gains, sphere_order, sphere_through
from krr_tf.acoustics.polar import angles_along
from krr_tf.acoustics.subsets import spread
from krr_tf.calibration.evidence import Evidence
from krr_tf.calibration.fields import fields_of
from krr_tf.calibration.likelihood import whiten
from krr_tf.calibration.patches import LARGEST, clusters_of
from krr_tf.calibration.record import Calibration
from krr_tf.calibration.refinement import refined
from krr_tf.calibration.snapshots import Snapshots
from krr_tf.calibration.unknowns import USUAL
from krr_tf.measurements.significance import improves

_ODDS = 30  # against such an array: a false alarm would spoil the model
_MODAL = 300.0  # Hz: below it, a small room has a few modes and no diffuse field


def likeliest_microphone(evidence: Evidence, calibration: Calibration) -> str:
    """`RIGID` or `CARDIOID` if that explains any cluster of the receivers best, or else "".

    It must still do so with their gains and delays taken out, since those can pass for either.
    """
    snapshots = evidence.snapshots(calibration, "receiver")
    if not (snapshots and _likeliest_kind(snapshots)):
        return ""
    flaws = refined(calibration.receivers, snapshots, USUAL)
    snapshots = evidence.snapshots(calibration._replace(receivers=flaws), "receiver")
    return _likeliest_kind(snapshots) if snapshots else ""


def _likeliest_kind(snapshots: Snapshots) -> str:
    for cluster in clusters_of(snapshots.positions):
        fields = fields_of(snapshots.take(cluster[spread(snapshots.positions[cluster], LARGEST)]))
        fields = fields.at(fields.frequencies > _MODAL)
        if not fields.values.any():
            continue
        wavenumbers, back = np.unique(fields.wavenumbers, return_inverse=True)
        losses = {
            kind: whiten(fields, coherence[back]).losses[fields.values.any(1)]
            for kind, coherence in coherences(fields.positions, wavenumbers).items()
        }
        best = min(losses, key=lambda kind: losses[kind].sum())
        if best and improves(losses[""] - np.log(_ODDS) / len(losses[""]), losses[best], _ODDS):
            return best
    return ""


def coherences(positions: np.ndarray, wavenumbers: np.ndarray) -> dict[str, np.ndarray]:
    """[F, n, n] in a diffuse field, for each kind of array that these `positions` could be."""
    found = {"": diffuse_correlation(wavenumbers, cdist(positions, positions))}
    if sphere := sphere_through(positions):
        gains = sphere_gains(
            wavenumbers * sphere[1], sphere_order(wavenumbers.max() * sphere[1]) + 4, True
        )
        strengths = np.abs(gains) ** 2 / (2 * np.arange(gains.shape[1]) + 1)
        found[RIGID] = legval(outwards(positions) @ outwards(positions).T, strengths.T)
    return found | {CARDIOID: _of_cardioids(positions, outwards(positions), wavenumbers)}


def outwards(positions: np.ndarray) -> np.ndarray:
    """Unit vectors [n, 3] from the centre of their sphere, or else from their mean."""
    return unit(positions - (sphere_through(positions) or [positions.mean(0)])[0])


def outward_angles(positions: np.ndarray) -> np.ndarray:
    """[n, 3], of devices that face away from the middle of their zone."""
    axes = np.empty_like(positions)
    for own in members(zones_of(positions)):
        axes[own] = outwards(positions[own])
    return angles_along(axes)


def _of_cardioids(positions: np.ndarray, axes: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    """The mean over directions u of (1 + u . a) (1 + u . a') exp(ik u . (p - p')), times 3 / 4."""
    phases = np.multiply.outer(wavenumbers, cdist(positions, positions))
    j0, j1, j2 = (spherical_jn(order, phases) for order in range(3))
    along = np.einsum("ijx,ix->ij", unit(positions[:, None] - positions), axes)
    second = (j0 + j2) / 3 * (axes @ axes.T) + j2 * along * along.T
    return 0.75 * (j0 + 1j * j1 * (along - along.T) + second)
