"""Arrays whose microphones do not measure the pressure in open air.

Each kind has its own coherence in a diffuse field. None has a parameter to learn, so their
likelihoods can be compared as they are.
"""

import numpy as np
from numpy.polynomial.legendre import legval
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn, spherical_yn

from krr_tf.acoustics.free_field import diffuse_correlation
from krr_tf.acoustics.geometry import radius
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

RIGID, CARDIOIDS = "microphones on a rigid sphere", "cardioids that face outwards"

_ODDS = 30  # against such an array: a false alarm costs the calibration and the error figures
_MODAL = 300.0  # Hz: below it, a small room has a few modes and no diffuse field


def unmodelled_kind(evidence: Evidence, calibration: Calibration) -> str:
    """`RIGID` or `CARDIOIDS` if that explains any cluster of the receivers best, or else "".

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
    # The centre c of a sphere solves 2 p . c + constant = |p|^2.
    outward = positions - positions.mean(0)
    squares = np.sum(outward**2, 1)
    about = outward - np.linalg.lstsq(2 * outward, squares - squares.mean(), rcond=0.02)[0]
    radii = np.linalg.norm(about, axis=1)
    if radii.std() < 0.05 * radii.mean() and radii.mean() < 1.5 * radius(positions):
        outward = about
        found[RIGID] = _on_rigid_sphere(_unit(about), wavenumbers * radii.mean())
    return found | {CARDIOIDS: _of_cardioids(positions, _unit(outward), wavenumbers)}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-9)


def _on_rigid_sphere(normals: np.ndarray, ka: np.ndarray) -> np.ndarray:
    """The sum over orders m of (2m + 1) P_m(cos angle) / |(ka)^2 h_m'(ka)|^2."""
    orders = np.arange(int(ka.max()) + 12)[:, None]
    slope = np.hypot(spherical_jn(orders, ka, True), spherical_yn(orders, ka, True))
    strengths = np.nan_to_num(1 / slope / ka**2) ** 2
    return legval(normals @ normals.T, (2 * orders + 1) * strengths)


def _of_cardioids(positions: np.ndarray, axes: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
    """The mean over directions u of (1 + u . a) (1 + u . a') exp(ik u . (p - p')), times 3 / 4."""
    phases = np.multiply.outer(wavenumbers, cdist(positions, positions))
    j0, j1, j2 = (spherical_jn(order, phases) for order in range(3))
    along = np.einsum("ijx,ix->ij", _unit(positions[:, None] - positions), axes)
    second = (j0 + j2) / 3 * (axes @ axes.T) + j2 * along * along.T
    return 0.75 * (j0 + 1j * j1 * (along - along.T) + second)
