"""A SOFA set of head-related impulse responses."""

import warnings
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from krr_tf.acoustics.microphones import CHANNELS
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.files import guards
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.sofa.file import UNWRITTEN, listener_of, open_sofa
from krr_tf.formats.sofa.reading import is_sofa


class Hrirs(NamedTuple):
    """The responses of two ears, left and then right, to sound from D directions."""

    directions: np.ndarray  # [D, 3], unit vectors: x ahead, y to the left, z up
    samples: np.ndarray  # [D, 2, N]
    delays: np.ndarray  # [D, 2], in samples, that come on top
    sample_rate: float  # Hz


def read_hrirs(path: Path) -> Hrirs:
    """Of sources at several distances, the farthest in each direction."""
    guards.check_file(path)
    wrong = f"{path} is no SOFA set of HRIRs"
    if not (h5py.is_hdf5(path) and is_sofa(path)):
        raise KrrError(f"{wrong}: it is not a SOFA file.")
    file = open_sofa(path, Scratch())
    (count, emitters, _), ears = file.sources.shape, file.receivers.shape[1]
    if file.sample_rate is None:
        raise KrrError(f"{wrong}: it holds transfer functions, not impulse responses.")
    if ears != 2 or file.microphone in CHANNELS:
        raise KrrError(f"{wrong}: it has {ears} receiver{'s' * (ears != 1)}, not two ears.")
    centre, frame = listener_of(path, {"M": count, "R": ears, "E": emitters, "C": 3})
    sources, sides = ((x - centre) @ frame.swapaxes(1, 2) for x in (file.sources, file.receivers))
    sources = sources.reshape(-1, 3)
    distances = np.linalg.norm(sources, axis=1)
    if not np.all(distances > 0):
        raise KrrError(f"{wrong}: its sources do not all have a direction from the listener.")
    samples = file.values["Data.IR"][:]
    if not (np.abs(samples).max() < UNWRITTEN and samples.any() and file.sample_rate > 0):
        raise KrrError(f"{path}: its responses are silent or not finite, or have no sample rate.")

    heard = np.abs(samples).max(2).min(1) > 0
    if not heard.all():
        silence = f"{path}: an ear is silent in {np.sum(~heard)} of its {len(heard)} directions"
        if heard.mean() <= 0.5:
            raise KrrError(f"{silence}.")
        warnings.warn(f"{silence}, which are left out.", KrrWarning, stacklevel=5)

    farthest = np.argsort(-distances, kind="stable")
    farthest = farthest[heard[farthest]]
    directions = sources / distances[:, None]
    kept = farthest[np.unique(directions[farthest].round(4) + 0, return_index=True, axis=0)[1]]
    # The left ear comes first. Some files put it on the right, so only their sound can overrule it.
    louder = directions[:, 1] @ (np.sum(samples**2, 2) @ [1, -1])
    step = -1 if sides[0, 0, 1] < sides[0, 1, 1] and louder < 0 else 1
    delays = file.delays.reshape(-1, 2)
    return Hrirs(directions[kept], samples[kept, ::step], delays[kept, ::step], file.sample_rate)
