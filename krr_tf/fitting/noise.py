"""The noise of a response is steady while its sound decays, so each frame has its own share."""

import numpy as np

FEWEST_FRAMES = 6  # that can show a decay

_BEYOND = 3  # times as long as the sound takes to sink into the noise


def sounding(powers: np.ndarray) -> np.ndarray:
    """The numbers of the frames whose `powers` [T] stand above a long and much quieter tail."""
    floor = np.quantile(powers, 1 / 6)
    if len(powers) < FEWEST_FRAMES or floor > 0.03 * powers.max():
        return np.arange(len(powers))
    return np.flatnonzero(_smoothed(powers) >= 2 * floor)


def frame_gains(
    powers: np.ndarray, errors: np.ndarray, passed: float, count: int
) -> tuple[np.ndarray, float]:
    """The factor [T] that gives each frame's estimate the least error, and the noise in a frame.

    `powers` [T] are the mean squares of `count` measurements, and `errors` [T] those of the error
    when one is left out. Noise is all error, and sound only in part. `passed` is the share of
    noise that reaches the estimate.
    """
    floor = np.quantile(powers, 1 / 6)
    quiet, loud = powers <= 2 * floor, powers >= powers.max() / 10
    of_sound = min(errors[loud].sum() / max(powers[loud].sum(), 1e-300), 0.7)
    noise = float(np.mean(errors[quiet] - of_sound * powers[quiet])) / (1 - of_sound)
    noise = float(np.clip(noise, 0, np.mean(powers[quiet])))
    # Less what noise reaches by chance, or half of its frames would keep a little.
    sound = (_smoothed(powers) - noise * (1 + 2 / np.sqrt(count))).clip(0)
    sound[_long_after(powers, quiet)] = 0
    return np.divide(
        sound, sound + passed * noise, out=np.zeros_like(sound), where=sound > 0
    ), noise


def _long_after(powers: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """The frames [T] of a steady tail that lie far beyond the end of the decay.

    Noise from the room itself is a wave field, and could be predicted, but is no response.
    """
    count, peak = len(powers), powers.argmax()
    if quiet.mean() < 0.5 or powers[peak] < 30 * np.median(powers):
        return np.zeros(count, bool)
    since = (np.arange(count) - peak) % count
    # The last few frames come round to just before the sound.
    return (
        (since > _BEYOND * since[quiet].min())
        & (since < count - 4)
        & (powers < 4 * np.median(powers))
    )


def reg_ratios(powers: np.ndarray, kept: np.ndarray, noise: float, misfit: float) -> np.ndarray:
    """Each frame's lambda [T] over the band's, which stands for `misfit` in the `kept` together.

    Steady `noise` is a smaller share of a loud frame. The rest of the misfit grows with the sound.
    """
    steady, sound = min(noise * len(kept) / misfit, 1), (powers - noise).clip(1e-2 * noise)
    return (1 - steady + steady * sound[kept].mean() / sound).clip(0.1, 300)


def relief(
    missed: float, passed: float, ratios: np.ndarray, gains: np.ndarray, sound: np.ndarray
) -> float:
    """The error with each frame's own lambda, over that with the band's and these `gains` [T].

    At the band's lambda a unit of `sound` [T] has the error `missed` + `ratios` [T] x `passed`.
    That is the tangent, at a ratio of 1, of the least error, which is taken for a power of it.
    """
    slope = passed / (missed + passed + 1e-300)
    plain = sound @ (gains**2 * (1 - slope + slope * ratios))
    return float(min(sound @ ratios**slope / plain, 1)) if plain > 0 else 1.0


def _smoothed(powers: np.ndarray) -> np.ndarray:
    """Over three frames, round the end of the response as the frames themselves go."""
    return (np.roll(powers, 1) + powers + np.roll(powers, -1)) / 3
