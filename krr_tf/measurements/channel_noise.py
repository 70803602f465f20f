"""How far each channel of a microphone can be trusted, beside the others."""

import numpy as np

from krr_tf.acoustics.harmonics import orders_of
from krr_tf.acoustics.polar import Polar
from krr_tf.measurements.ends import Exposure

# Each order of a sound field has about the power of the lower ones. In the bass an encoder raises
# the higher orders or fades them out, and beyond these ratios they are no longer what they seem.
_LIKE = 0.1, 4.0
_MOST = 1e8  # of the least noise: such a channel has no say
MUTED = 1e-6  # the power of a scaled channel, below which it is such a one


def channel_scales(
    frames: np.ndarray,
    measured: np.ndarray,
    polar: Polar,
    wavenumber: float,
    exposure: Exposure | None,
) -> np.ndarray:
    """Factors [M] that give the channels of `frames` [T, L, M] one noise, and a mean power of 1.

    None counts as quieter than those of the lowest order.
    """
    k, n = np.array([wavenumber]), orders_of(polar.order)
    powers, noise = polar.powers(k)[0], np.ones(len(polar.shapes))
    shares = np.abs(polar.at(k)[0]) ** 2 / (2 * n + 1) @ (n[:, None] == np.unique(n))
    orders, heard = shares.round(9).argmax(1), measured.any(0)
    levels = np.sum(frames.real**2 + frames.imag**2, 1) / measured.sum(0).clip(1) / powers
    if exposure is not None:
        own = levels[exposure.recorded >= exposure.recorded.max() / 2]
        loudness = np.log(own + 1e-300).sum(1)  # in which no channel drowns the others
        floors = own[loudness <= np.quantile(loudness, 1 / 3)].mean(0)
        usual = floors[(orders == orders.min()) & (floors > 0)]
        noise = (floors / np.median(usual)).clip(1, _MOST) if len(usual) else noise
    means = np.bincount(orders, heard * levels.sum(0)) / np.bincount(orders, heard).clip(1)
    if not orders.min():  # all capsules of a sphere are of one order, which may be any
        unlike = (means < _LIKE[0] * means[:2].min()) | (means > _LIKE[1] * means[:2].max())
        noise[unlike[orders]] = _MOST
    return (powers * noise * np.mean(1 / noise)) ** -0.5
