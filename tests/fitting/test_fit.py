from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import krr_tf
from krr_tf import KrrError, KrrWarning, TransferFunctions
from krr_tf.acoustics.free_field import direct_path
from krr_tf.acoustics.geometry import Grid
from krr_tf.model import graph
from krr_tf.posterior import answers
from krr_tf.solvers import conjugate_gradients, systems
from krr_tf.training import fixed_point, gradient
from tests.formats.samples import write_every_format
from tests.rooms import (
    SOURCE,
    box_data,
    box_responses,
    difference_db,
    direct_field,
    small_grid,
    with_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore:Positions lie far outside")
NEW = small_grid(4, 5, seed=9, radius=0.08)


def predicted(model):
    return krr_tf.predict(model, *NEW).atf


def test_the_uniform_kernel_gives_the_reference_errors(shared):
    train, test = (krr_tf.read_data(shared / f"rooms/paper/{x}.npz") for x in ("train", "test"))
    model = krr_tf.fit(train, kernel="uniform", direct="free-field", bands=1)
    reference = [-36.8, -36.4, -32.3, -29.8, -26.5, -15.9, -18.8, -13.0, -8.1, -7.1, -3.6]
    np.testing.assert_allclose(krr_tf.evaluate(model, test).nmse_db, reference, atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "sunken-sphere"},
        {"kernel": "directed", "alpha_update": "reduced-gradient"},
        {"kernel": "residual"},
        {"kernel": "adaptive"},
        {"kernel": "uniform", "objective": "likelihood"},
        {"kernel": "specular", "objective": "loo"},
        {"kernel": "specular+directed"},
    ],
    ids=str,
)
def test_training_lowers_the_loss_in_exactly_the_steps_asked(options):
    model = krr_tf.fit(box_data(), steps=6, **options)
    for band in krr_tf.summarize(model)["bands"]:
        assert band["steps"] == 6 and band["final_loss"] < band["initial_loss"]
        assert (band["reg"] == 1e-3) == (
            set(options) <= {"kernel", "alpha_update"} and "specular" not in options["kernel"]
        )
        if "alpha" in band:
            assert min(band["alpha"]) >= 0 and sum(band["alpha"]) == pytest.approx(1)
            assert band["beta"][0] == 0 and min(band["beta"]) >= 0 and np.ptp(band["alpha"]) > 0


def test_a_seed_repeats_a_run_and_graphs_are_traced_once():
    def run(seed, data):
        return predicted(krr_tf.fit(data, kernel="residual", steps=3, seed=seed))

    first = run(1, box_data())
    traces = [len(f.traces) for f in (gradient._step, graph.subband_spectra)]
    assert np.array_equal(first, run(1, box_data()))
    assert not np.array_equal(first, run(2, box_data()))
    run(1, box_data([300.0, 900.0, 2500.0], 4, 7))
    assert traces == [len(f.traces) for f in (gradient._step, graph.subband_spectra)]


def test_training_stops_by_itself_and_a_given_reg_is_kept():
    (band,) = krr_tf.fit(box_data([500.0]), kernel="sunken-sphere").bands
    assert band.converged and 10 < len(band.losses) < 200
    assert {band.reg for band in krr_tf.fit(box_data(), reg=0.03).bands} == {0.03}


@pytest.mark.parametrize("shape", [(1, 12), (12, 1), (1, 1), (1, 2), (2, 2)])
@pytest.mark.parametrize("kernel", ["adaptive", "specular"])
def test_any_numbers_of_sources_and_receivers(kernel, shape):
    data = box_data([300.0], *shape)
    model = krr_tf.fit(data, kernel=kernel, steps=2)
    assert krr_tf.evaluate(model, data).mean_nmse_db < -12
    assert np.isfinite(krr_tf.predict(model, *NEW, std=True).std).all()
    assert krr_tf.summarize(model)["room_axes"] is None


@pytest.fixture(scope="module")
def room():
    frequencies = [700.0, 900.0, 1100.0]
    train, test = (
        box_data(frequencies, 24, 24, snr=25, radius=0.2),
        box_data(frequencies, 15, 15, 1, np.inf, radius=0.17),
    )
    return train, test, krr_tf.fit(train)


def test_specular_finds_the_axes_and_the_noise_and_beats_uniform(room):
    train, test, model = room
    summary, result = krr_tf.summarize(model), krr_tf.evaluate(model, test)
    assert np.abs(summary["room_axes"]).max(1).min() > np.cos(np.radians(2))
    np.testing.assert_allclose(summary["noise_db"], -25, atol=1.5)
    assert max(summary["scattered_share"]) < 0.1
    assert (
        result.mean_nmse_db
        < krr_tf.evaluate(krr_tf.fit(train, kernel="uniform"), test).mean_nmse_db - 4
    )
    assert not any(band["directivity"] for band in summary["bands"])


def test_error_figures_are_honest(room):
    _, test, model = room
    result, values = (
        krr_tf.evaluate(model, test),
        krr_tf.predict(model, test.sources, test.receivers, std=True),
    )
    assert abs(np.mean(result.expected_nmse_db - result.nmse_db)) < 2.5
    assert 0.8 < np.mean(np.abs(values.atf - test.atf) < np.sqrt(np.log(10)) * values.std) < 0.97


def test_neither_the_level_nor_the_frame_matters(room):
    train, test, model = room
    turn = Rotation.from_rotvec([0.4, 2.0, -0.9])

    def changed(data):
        sides = {name: turn.apply(getattr(data, name)) + 40 for name in Grid._fields}
        return replace(data, atf=data.atf * 1e-6, **sides)

    other = krr_tf.evaluate(krr_tf.fit(changed(train)), changed(test))
    assert other.mean_nmse_db == pytest.approx(krr_tf.evaluate(model, test).mean_nmse_db, abs=0.3)


def test_the_axes_turn_towards_the_truth(room):
    from krr_tf.kernels.catalog import inner, with_inner
    from krr_tf.training.objectives import Examples

    train, _, model = room
    grid, k = model.grid, 2 * np.pi * 1100 / 343
    examples = Examples(
        grid,
        np.ones((1, 24, 24), bool),
        np.array([k]),
        train.atf[2:],
        direct_path(k, *grid)[None],
        np.zeros(1),
    )
    kernel = model.bands[-1].kernel
    askew = Rotation.from_rotvec([2, -2, 2], degrees=True).as_matrix()
    state = fixed_point.start(
        with_inner(kernel, inner(kernel)._replace(axes=askew @ inner(kernel).axes)), 0.01, True
    )
    for _ in range(4):
        state = fixed_point.step(state, examples, True)[1]
    assert np.abs(inner(state.kernel).axes).max(1).min() > np.cos(np.radians(1.5))


def test_regions_that_overlap_gain_from_reciprocity():
    train = box_data([600.0], 12, 12, overlap=True)
    swapped = TransferFunctions(
        train.receivers, train.sources, [600.0], train.atf.transpose(0, 2, 1)
    )
    test = box_data([600.0], 10, 10, 1, np.inf, overlap=True, radius=0.12)
    model = krr_tf.fit(train)
    assert krr_tf.evaluate(model, swapped).mean_nmse_db < -25
    assert krr_tf.evaluate(model, test).mean_nmse_db < -25


def test_the_direct_paths_gain_and_directivity_are_recovered():
    grid = Grid(
        small_grid(8, 1, radius=0.3).sources,
        np.array(SOURCE) + small_grid(1, 14, radius=0.3).receivers - [1.9, 1.2, 0.9],
    )
    k, quadrupole = 2 * np.pi * 300 / 343, np.diag([0.02, -0.02, 0]).astype(complex)

    def measured(shape):
        values = direct_field(k, grid.receivers - grid.sources[:, None], 3 - 2j, shape)
        return TransferFunctions(*grid, [300.0], with_noise(values[None], 50))

    (solution,) = krr_tf.fit(measured(0 * quadrupole), kernel="uniform").solutions
    assert solution.direct[0, 0] == pytest.approx(3 - 2j, abs=0.05)
    (solution,) = krr_tf.fit(measured(quadrupole)).solutions
    np.testing.assert_allclose(solution.direct[0, 1:], quadrupole.ravel(), atol=0.003)


def test_gaps_dead_channels_and_repeats_are_fitted_around_and_reported():
    data = box_data()
    atf = np.concatenate([data.atf, data.atf[..., :1], 0 * data.atf[..., :1]], axis=2)
    atf[..., 0], atf[..., 10] = 0.9 * atf[..., 0], 1.1 * atf[..., 10]
    receivers = np.r_[data.receivers, data.receivers[:1], data.receivers[:1] + 0.01]
    atf[:, 2, 3] = data.atf[:, 2, 3] = np.nan
    options = {"kernel": "uniform", "calibrate": "off"}
    model = krr_tf.fit(replace(data, receivers=receivers, atf=atf), **options)
    assert difference_db(predicted(model), predicted(krr_tf.fit(data, **options))) < -200
    assert len(model.receivers) == 10 and len(model.notes) == 3


def test_every_format_gives_the_same_fit(tmp_path):
    data = box_responses(3, 4, length=64)
    data = replace(data, rir=np.round(data.rir[:] * 2**19) / 2**15)  # which every format holds
    results = [
        predicted(krr_tf.fit(each, kernel="uniform", frequencies=[250, 500], sound_speed=343))
        for each in (data, *map(krr_tf.read_data, write_every_format(data, tmp_path).values()))
    ]
    assert len(results) > 15 and max(difference_db(x, results[0]) for x in results) < -100


def test_a_large_set_is_learned_on_a_part_and_solved_whole():
    train, test = (
        box_data([500.0], 300, 14, snr=10),
        box_data([500.0], 10, 10, 1, np.inf, radius=0.1),
    )
    train.atf[0, ::7, 3] = np.nan
    small, large = (
        krr_tf.fit(
            krr_tf.select(train, sources=slice(n)), kernel="sunken-sphere", steps=1, reg=0.05
        )
        for n in (30, 300)
    )
    errors = [krr_tf.evaluate(model, test).mean_nmse_db for model in (small, large)]
    assert errors[1] < errors[0] - 3 and large.solutions[0].solver != "dense"
    std = krr_tf.predict(large, test.sources, test.receivers, std=True).std
    assert 10 * np.log10(np.sum(std**2) / np.sum(np.abs(test.atf) ** 2)) == pytest.approx(
        errors[1], abs=4
    )


def test_expected_errors_between_probed_frequencies(monkeypatch):
    data = box_data(np.linspace(400, 600, 30))
    exact = krr_tf.summarize(krr_tf.fit(data, kernel="uniform", bands=1))["expected_nmse_db"]
    monkeypatch.setattr("krr_tf.fitting.stages._MOST_PROBED", (10, 10))
    filled = krr_tf.summarize(krr_tf.fit(data, kernel="uniform", bands=1))["expected_nmse_db"]
    assert filled != exact
    np.testing.assert_allclose(filled, exact, atol=1.5)


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 1)
    for traced in (systems._shared, answers._answers):  # their graphs hold that number
        monkeypatch.setattr(traced, "traces", {})
    data = box_data([1500.0], 60, 60)
    data.atf[0, 0, 0] = np.nan  # a whole grid is solved in closed form
    with pytest.warns(KrrWarning, match="did not converge at 1500 Hz"):
        model = krr_tf.fit(data, kernel="uniform")
    assert "did not converge" in model.warnings[0]


def test_silence_at_one_frequency_gives_silence():
    data = box_data([0.0, 300.0])
    data.atf[0] = 0
    model = krr_tf.fit(data)
    result = krr_tf.predict(model, *NEW, std=True)
    assert not result.atf[0].any() and np.isfinite(result.std).all() and result.atf[1].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gaussian"}, "--kernel cannot be 'gaussian'"),
        ({"kernel": "adaptive+residual"}, "twice"),
        ({"frequencies": [450]}, "has nothing at 450 Hz. It has 400, 700 Hz"),
        ({"max_frequency": 100}, "no frequency up to 100"),
        ({"reg": 0}, "--reg must be"),
        ({"reg": np.nan}, "--reg must be"),
        ({"steps": -1}, "--steps must be"),
        ({"sound_speed": 340, "temperature": 20}, "not both"),
        ({"temperature": 293}, "Celsius"),
        ({"latency": 3}, "need impulse responses"),
        ({"resume": True}, "--resume needs --out"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(KrrError, match=message):
        krr_tf.fit(box_data(), **options)


def test_bad_data_names_its_cause():
    data = box_data([1.0])
    with pytest.raises(KrrError, match="could not be factorised with lambda = 1e-300"):
        krr_tf.fit(data, kernel="uniform", reg=1e-300)
    with pytest.raises(KrrError, match="source 0 is on top of receiver 2"):
        krr_tf.fit(replace(data, sources=np.r_[data.receivers[2:3], data.sources[1:]]))
    with pytest.raises(KrrError, match="holds no measurement"):
        krr_tf.fit(replace(data, atf=data.atf * np.nan))


def test_unknown_sources_need_no_direct_path():
    data = replace(box_data([400.0], 2, 20), sources_known=False)
    with pytest.raises(KrrError, match="--direct none"):
        krr_tf.fit(data)
    model = krr_tf.fit(krr_tf.select(data, receivers=slice(16)), direct="none")
    assert krr_tf.evaluate(model, krr_tf.select(data, receivers=slice(16, 20))).mean_nmse_db < -15


def test_a_job_too_large_for_memory_is_refused_before_any_data_is_read():
    class Unread:
        shape = (4096, 4096, 4096)

        def __getitem__(self, _):
            pytest.fail("the responses were read")

    data = krr_tf.ImpulseResponses(*small_grid(4096, 4096, radius=0.8), 48000, Unread())
    with pytest.raises(KrrError, match=r"needs about \d+\.\d GiB .* Lower --max-frequency"):
        krr_tf.fit(data, max_frequency=20000)
