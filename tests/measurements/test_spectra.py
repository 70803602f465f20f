import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from krr_tf.errors import KrrError
from krr_tf.measurements import records
from krr_tf.measurements import spectra as module
from krr_tf.measurements.records import ImpulseResponses, LazyResponses
from krr_tf.measurements.spectra import band_edge, spectra, spectra_of, truncated


@pytest.fixture
def data(monkeypatch):
    """Responses that take several pieces, each of several blocks."""
    monkeypatch.setattr(records, "PIECE_BYTES", 2 * 5 * 250 * 8)
    monkeypatch.setattr(module, "_BLOCK", 500)
    rng = np.random.default_rng(0)
    return ImpulseResponses(rng.random((7, 3)), rng.random((5, 3)), 1000, rng.random((7, 5, 250)))


def on_disk(data, reads):
    def read(rows, columns):
        reads.append(rows.tolist())
        return data.rir[np.ix_(rows, columns)]

    return replace(data, rir=LazyResponses(data.rir.shape, read, "a file"))


def test_at_the_bins_it_is_the_fft(data):
    result = spectra(data, np.fft.rfftfreq(250, 1e-3))
    np.testing.assert_allclose(result, np.moveaxis(np.fft.rfft(data.rir), 2, 0), atol=1e-11)


@pytest.mark.parametrize(
    "frequencies",
    [[0], [30, 10, 500], [2, 4, 6], [123.456], np.geomspace(1, 499, 40)],
    ids=["static", "coarser bins", "finer bins", "one", "irregular"],
)
def test_elsewhere_it_is_the_fourier_sum(data, frequencies):
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(250)) / 1000)
    truth = np.einsum("ft,lmt->flm", waves, data.rir)
    np.testing.assert_allclose(spectra(data, frequencies), truth, atol=1e-10)


@pytest.mark.parametrize("frequencies", [[0, 4, 500], [3.21, 77.7]])
def test_one_nan_marks_its_pair_and_no_other(data, frequencies):
    data.rir[4, 1, 200] = np.nan
    lost = np.isnan(spectra(data, frequencies))
    assert lost[:, 4, 1].all()
    assert lost.sum() == len(frequencies)


@pytest.mark.parametrize(("frequency", "cause"), [(501, "Nyquist"), (-1, "negative")])
def test_frequencies_outside_the_band_are_refused(data, frequency, cause):
    with pytest.raises(KrrError, match=cause):
        spectra(data, [frequency])


@pytest.mark.parametrize("limit", [0, 10**8], ids=["in a file", "in memory"])
def test_spooled_spectra_take_one_pass(data, monkeypatch, limit):
    monkeypatch.setattr(module, "IN_MEMORY_BYTES", limit)
    reads, frequencies = [], np.fft.rfftfreq(250, 1e-3)
    truth = np.moveaxis(np.fft.rfft(data.rir), 2, 0)
    with spectra_of(on_disk(data, reads), frequencies) as spool:
        assert len(spool(slice(None))) == 126
        np.testing.assert_allclose(spool(slice(-3, -1)), truth[-3:-1], atol=1e-11)
        np.testing.assert_allclose(spool(slice(None)), truth, atol=1e-11)
    assert np.concatenate(reads).tolist() == list(range(7))


def test_large_spectra_stay_out_of_memory(monkeypatch):
    monkeypatch.setattr(records, "PIECE_BYTES", 2**19)
    monkeypatch.setattr(module, "IN_MEMORY_BYTES", 2**20)
    rir = LazyResponses((200, 16, 1000), lambda i, j: np.ones((len(i), len(j), 1000)), "a file")
    data = ImpulseResponses(np.zeros((200, 3)), np.ones((16, 3)), 1000, rir)
    tracemalloc.start()
    with spectra_of(data, np.arange(501)) as spool:
        static, peak = spool(slice(1)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(static, 1000)
    assert peak < 200 * 16 * 501 * 16 / 4


def test_truncation_reads_late_and_in_pieces(data):
    reads = []
    short = truncated(on_disk(data, reads), 0.02)
    assert short.rir.shape == (7, 5, 20)
    assert reads == []
    np.testing.assert_array_equal(short.rir[:], data.rir[..., :20])
    assert max(map(len, reads)) == 2
    np.testing.assert_array_equal(truncated(data, 0.02).rir, data.rir[..., :20])
    assert truncated(data, np.inf) is data
    with pytest.raises(KrrError, match="less than one sample"):
        truncated(data, 0)


@pytest.mark.parametrize(("spacing", "start"), [(2, 1552), (100, 1200)])
def test_the_band_edge_is_a_raised_cosine_to_just_past_the_last_bin(spacing, start):
    frequencies = np.arange(0, 1601, spacing)
    gain, found = band_edge(frequencies)
    assert found == pytest.approx(start)
    angles = np.interp(frequencies, [start, 1600 + spacing], [0, np.pi])
    np.testing.assert_allclose(gain, (1 + np.cos(angles)) / 2, atol=1e-12)


def test_few_bins_keep_their_lower_half():
    assert band_edge([500.0])[0].tolist() == [1]
    np.testing.assert_allclose(band_edge([100, 200, 300])[0], [1, 1, 0.5])
