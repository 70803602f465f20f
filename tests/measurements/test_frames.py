import numpy as np
import pytest

from krr_tf.measurements.frames import from_frames, spread_over_frames, subbands_at, to_frames


def through(centres, spectra, change=lambda subband, frames: frames, rounded=False):
    result = np.zeros_like(spectra)
    for subband in subbands_at(np.array(centres), rounded):
        frames = change(subband, to_frames(subband, spectra[subband.bins]))
        result[subband.bins] += from_frames(subband, frames, np.arange(subband.frames))
    return result


@pytest.mark.parametrize("seed", range(4))
def test_frames_hold_the_spectrum_and_interpolate_what_is_done_to_them(seed):
    rng = np.random.default_rng(seed)
    centres = np.r_[0, np.cumsum(rng.integers(1, 1 + 4 * seed + 1, 6))]
    spectra = rng.normal(size=(centres[-1] + 1, 2, 3, 2)) @ [1, 1j]
    np.testing.assert_allclose(through(centres, spectra), spectra, atol=1e-12)
    gains = np.interp(np.arange(len(spectra)), centres, np.cos(centres))[:, None, None]
    result = through(centres, spectra, lambda subband, frames: np.cos(subband.centre) * frames)
    np.testing.assert_allclose(result, gains * spectra, atol=1e-12)


def test_a_pulse_lies_in_the_frame_of_its_time():
    subband = subbands_at(np.array([0, 10, 20, 30]))[1]
    frames = to_frames(subband, np.exp(-2j * np.pi * np.arange(31) * 5 / 19)[subband.bins])
    assert subband.frames == 19 and np.sum(np.abs(frames) ** 2) == pytest.approx(1)
    assert np.abs(frames[5]) ** 2 > 0.9


def test_a_subband_at_every_bin_is_the_transfer_function():
    (subband, *_) = subbands = subbands_at(np.arange(3))
    assert [x.frames for x in subbands] == [1, 1, 1] and to_frames(subband, np.array([2j])) == [2j]


@pytest.mark.parametrize("seed", range(4))
def test_rounded_shares_hold_the_spectrum_and_interpolate_a_straight_line(seed):
    rng = np.random.default_rng(seed)
    centres = np.r_[0, np.cumsum(rng.integers(2, 20 * seed + 4, 7))]
    spectra = rng.normal(size=(centres[-1] + 1, 2, 2)) @ [1, 1j]
    result = through(centres, spectra, lambda subband, frames: (3 + subband.centre) * frames, True)
    np.testing.assert_allclose(result, (3 + np.arange(len(spectra)))[:, None] * spectra, atol=1e-9)


def test_with_rounded_shares_what_is_done_to_a_frame_stays_near_it():
    def far_from_it(rounded):
        def only_the_first(subband, frames):
            return frames * (np.arange(subband.frames) == 0)

        spectrum = through(60 * np.arange(13), np.ones(721, complex), only_the_first, rounded)
        power = np.abs(np.fft.ifft(spectrum * np.hanning(721) ** 2)) ** 2
        return 10 * np.log10(power[240:-240].sum() / power.sum())

    assert far_from_it(True) < -85 < -65 < far_from_it(False)


@pytest.mark.parametrize("times", [(0.3, 0.3), (0.1, 0.5)])
def test_the_frames_share_sound_as_they_share_its_pulses(times):
    subband = subbands_at(12 * np.arange(5), True)[2]
    pulses = np.exp(-2j * np.pi * np.outer(np.arange(49)[subband.bins], np.linspace(*times, 400)))
    powers = np.mean(np.abs(to_frames(subband, pulses)) ** 2, 1)
    np.testing.assert_allclose(spread_over_frames(subband, *times), powers, atol=0.02)
