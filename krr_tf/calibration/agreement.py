"""Whether the devices agree once they are corrected.

A correction need only lower the error, and a wrong one may. A loudspeaker that was turned between
takes looks a little like one that was moved. What tells them apart is how much is left.
"""

import numpy as np

from krr_tf.calibration.evidence import Evidence
from krr_tf.calibration.fields import fields_of
from krr_tf.calibration.findings import blunders
from krr_tf.calibration.left_out import unexplained
from krr_tf.calibration.likelihood import waves_of
from krr_tf.calibration.patches import clusters_of, patches_of
from krr_tf.calibration.record import Calibration, Role

_UNLIKE = 0.05  # of the sound: half of the error that still counts as usable
_FEWEST = 5  # takes, as for small flaws
_CLEARLY = 4.0  # times as much, which is 6 dB


def _shares(evidence: Evidence, calibration: Calibration, role: Role) -> np.ndarray:
    """`unexplained` [n], in the first patch and in those with a blunder. NaN elsewhere."""
    flaws = calibration.of(role)
    shares, faulty = np.full(len(flaws.gain), np.nan), blunders(flaws)
    if snapshots := evidence.snapshots(calibration, role):
        places = snapshots.positions
        clusters = sorted(clusters_of(places), key=len, reverse=True)
        patches = [x for cluster in clusters for x in patches_of(places, cluster)]
        named = [x for x in patches[1:] if faulty[snapshots.indices[x.members[x.core]]].any()]
        for patch in patches[:1] + named[:3]:
            fields = fields_of(snapshots.take(patch.members))
            shares[snapshots.indices[patch.members]] = unexplained(fields, waves_of(fields))
    return shares


def _usual(shares: np.ndarray) -> float:
    known = shares[np.isfinite(shares)]
    return float(np.median(known)) if len(known) else np.nan


def unlike_takes(evidence: Evidence, before: Calibration, after: Calibration) -> float:
    """The share of a take's sound that no other has, if flaws do not account for it. Or else 0.

    The sources' small flaws are corrected `after`, and not `before`. Noise is no such share, and
    shows between the receivers too.
    """
    shares = _shares(evidence, after, "source")
    if np.isfinite(shares).sum() < _FEWEST or not (left := _usual(shares)) > _UNLIKE:
        return 0.0
    whole = _usual(_shares(evidence, before, "source"))
    noise = _usual(_shares(evidence, after, "receiver"))
    return min(whole, 1.0) if _CLEARLY * noise < left > whole / _CLEARLY else 0.0


def misfits(evidence: Evidence, calibration: Calibration, role: Role) -> np.ndarray:
    """The devices [n] whose gross fault is corrected, and which are still unlike the rest."""
    flaws = calibration.of(role)
    if not (corrected := blunders(flaws) & ~flaws.left_out).any():
        return corrected
    shares = _shares(evidence, calibration, role)
    return corrected & (shares > max(_CLEARLY * _UNLIKE, _CLEARLY * _usual(shares[~corrected])))
