"""A model's errors, expected and measured, beside those of the uniform kernel."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import are_among
from krr_tf.acoustics.subsets import evenly
from krr_tf.errors import KrrWarning
from krr_tf.fitting.run import fit
from krr_tf.measurements.frequencies import match_frequencies
from krr_tf.measurements.records import Data, TransferFunctions, channel_count
from krr_tf.model.doubts import REPEATED
from krr_tf.model.figures import with_figures
from krr_tf.model.record import Model, Place
from krr_tf.model.usable import has_fixed_sources, usable_range
from krr_tf.uses.evaluation import Evaluation, device_spread, evaluate, place_of

_BASELINE_FREQUENCIES = 24


class Curves(NamedTuple):
    """NMSE in dB at all of one model's frequencies."""

    frequencies: np.ndarray  # [F], Hz
    expected: np.ndarray  # [F], NaN where it is unknown
    measured: np.ndarray  # [F], NaN where nothing was tested
    left_out: np.ndarray  # [F], NaN if nothing could be left out
    on_test: np.ndarray  # [F], `expected`, but where tested for the test's positions and devices


class Case(NamedTuple):
    """The errors at one kind of position."""

    where: str  # completes "The error ..."
    own: Curves
    uniform: Curves | None
    unlike: bool  # whether it was tested with new devices from a rig whose devices differ
    quorum: float  # as in `Figures`

    @property
    def usable(self) -> list[float] | None:
        return usable_range(self.own.frequencies, self.own.expected, self.quorum)

    @property
    def unknown(self) -> bool:
        return bool(np.isnan(self.own.expected).all())

    @property
    def tested(self) -> bool:
        return bool(np.isfinite(self.own.measured).any())


class Accuracy(NamedTuple):
    cases: list[Case]  # first the one that the model is best described by
    baseline: Model | None  # the uniform kernel on the same data; None if the model is that
    doubts: list[str]  # about the test
    octaves: dict[str, Any] | None  # of the test's responses


def assess(model: Model, test: Data | None) -> Accuracy:
    result, doubts = None, []
    if test is not None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", KrrWarning)
            result = evaluate(model, test)
        doubts = [str(w.message) for w in caught if issubclass(w.category, KrrWarning)]
        doubts = [x for x in doubts if not x.startswith(REPEATED)]  # the page has those already
        doubts += _overlap(model, test)
    baseline, baseline_result = _baseline(model, test, result)

    tested = None if test is None else place_of(model, test)
    cases = [
        Case(
            where,
            _curves(model, place, result if place == tested else None),
            baseline and _curves(baseline, place, baseline_result if place == tested else None),
            test is not None and place == tested and bool(device_spread(model, test).any()),
            model.figures.quorum,
        )
        for place, where in _places(model, tested).items()
    ]
    return Accuracy(cases, baseline, doubts, result.octaves if result else None)


def _places(model: Model, tested: Place | None) -> dict[Place, str]:
    """The kinds of position that the model is for, the best first, and any that was tested."""
    source, receiver = (f"{'the' if len(side) == 1 else 'a'} measured" for side in model.grid)
    words = {
        Place.BOTH: "at a new source and a new receiver",
        Place.RECEIVER: f"at {source} source and a new receiver",
        Place.SOURCE: f"at a new source and {receiver} receiver",
    }
    places = [Place.BOTH, Place.RECEIVER][:: -1 if has_fixed_sources(model) else 1]
    if not model.sources_known or len(model.sources) == 1:
        places = [Place.RECEIVER]
    elif len(model.receivers) == 1:
        places = [Place.SOURCE]
    return {place: words[place] for place in [*places, tested] if place is not None}


def _overlap(model: Model, test: Data) -> list[str]:
    sources = are_among(test.sources, model.sources) | (not model.sources_known)
    receivers = are_among(test.receivers, model.receivers)
    if not (seen := sources.sum() * receivers.sum()):
        return []
    return [
        f"{seen} of the {sources.size * receivers.size} test pairs are at positions that the model "
        "was fitted on, so the measured error flatters it."
    ]


def _curves(model: Model, place: Place, result: Evaluation | None) -> Curves:
    expected = model.expected_nmse_db(place)
    measured, on_test = np.full(len(expected), np.nan), expected.copy()
    if result is not None:
        tested = match_frequencies(result.frequencies, model.frequencies)
        measured[tested], on_test[tested] = result.nmse_db, result.expected_nmse_db
    return Curves(model.frequencies, expected, measured, model.left_out_nmse_db(place), on_test)


def _baseline(
    model: Model, test: Data | None, result: Evaluation | None
) -> tuple[Model | None, Evaluation | None]:
    """The uniform kernel, fitted on the measurements that the model kept, and its test."""
    if model.settings.kernel == "uniform":
        return None, None
    frequencies = model.frequencies[model.kept.indices]
    tested = np.zeros(len(frequencies), bool)
    if result is not None:
        tested = np.isin(frequencies, result.frequencies[np.isfinite(result.nmse_db)])
    candidates = np.flatnonzero(tested) if tested.any() else np.arange(len(frequencies))
    chosen = evenly(candidates, _BASELINE_FREQUENCIES, ends=True)
    data = TransferFunctions(
        *model.located,
        frequencies[chosen],
        model.kept_on_grid(chosen),
        model.sound_speed,
        sources_known=model.sources_known,
    )
    direct = model.settings.direct
    if direct == "free-field" and model.timing and model.timing.latency:
        direct = "fitted"  # transfer functions carry no latency to apply
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # the model has warned
        baseline = fit(
            data, kernel="uniform", direct=direct, reg=model.settings.reg, calibrate="off"
        )
        # So that test responses are cut alike, and its devices are the model's.
        baseline = with_figures(
            baseline._replace(timing=model.timing, calibration=model.calibration)
        )
        if test is None or not tested.any():
            return baseline, None
        if channel_count(test) == 1:  # the baseline took such microphones for plain ones
            test = replace(test, microphone="omni")
        return baseline, evaluate(baseline, test, frequencies=baseline.frequencies)
