"""The top of the page: up to what frequency the model can be trusted, and how well."""

import numpy as np
from markupsafe import Markup

from krr_tf.model.record import Model
from krr_tf.model.summary import UNKNOWN
from krr_tf.model.usable import USABLE_DB, usable_range
from krr_tf.reporting.accuracy import Accuracy, Case
from krr_tf.reporting.markup import decibels, hertz, tag

_SHORTFALL = 0.9  # a test that ends below this share of the expected band changes the headline
_UNLIKE = 1.0  # dB, from which it is said that the test's own devices add to its error


def answer(model: Model, accuracy: Accuracy) -> Markup:
    main, *others = accuracy.cases
    tested = next((case for case in accuracy.cases if case.tested), None)
    sentences = [_reach(main), *map(_other, others)]
    if not model.sources_known:
        sentences.append("The sources' positions are unknown, so no new source can be predicted.")
    sentences.append(_test(tested) if tested else "No test data has checked this.")

    tiles = [_tile("expected error", main, main.own.expected, main.where)]
    if np.isfinite(main.own.left_out).any():
        tiles.append(_tile("error at left-out positions", main, main.own.left_out, "with noise"))
    if tested:
        tiles.append(_tile("error on the test data", tested, tested.own.measured, tested.where))
    tiles += _gain(tested or main)
    doubts = [*model.warnings, *accuracy.doubts]
    return tag(
        "section",
        tag("h1", _headline(main), " ", tag("span", main.where)),
        tag("p", " ".join(sentences), class_="lead"),
        tag("div", *tiles, class_="tiles"),
        *(tag("p", tag("strong", "Warning: "), doubt, class_="warning") for doubt in doubts),
        tag(
            "p",
            "Errors are normalised mean squared errors (NMSE). Usable means an NMSE below "
            f"{decibels(USABLE_DB, 0)}, over most of a third of an octave. The expected "
            "error is against the true field, and is estimated from the training data alone. The "
            "left-out error is at measured positions that the others predict, so it includes their "
            "noise, and is across a gap twice as wide.",
            class_="aside",
        ),
        id="answer",
    )


def _headline(case: Case) -> str:
    if case.usable is None:
        return "Accuracy unknown" if case.unknown else "Not usable"
    low, high = case.usable
    band = f"at {hertz(high)}" if low == high else f"up to {hertz(high)}"
    if case.own.frequencies[0] < low < high and low > high / 8:
        band = f"from {hertz(low, high)}"
    frequencies, passed = case.own.frequencies, _passed(case)
    checked = frequencies[np.isfinite(case.own.measured) & (frequencies >= low)]
    checked = checked[checked <= high]
    if len(checked) and (passed is None or passed[1] < _SHORTFALL * checked[-1]):
        outcome = f"passes its test only {_band(passed)}" if passed else "fails its test"
        return f"Expected to be usable {band}, but {outcome}"
    return f"Usable {band}"


def _passed(case: Case) -> list[float] | None:
    """The usable band by the measured error."""
    held = np.isfinite(case.own.measured)
    return usable_range(case.own.frequencies[held], case.own.measured[held]) if held.any() else None


def _reach(case: Case) -> str:
    fitted = hertz(*case.own.frequencies[[0, -1]])
    if case.unknown:
        return f"The model covers {fitted}, but {UNKNOWN}."
    if case.usable is None:
        return (
            f"Over the fitted {fitted}, the expected error is too high. Denser positions, a "
            "smaller region or lower frequencies would lower it."
        )
    if case.usable == case.own.frequencies[[0, -1]].tolist():
        return f"The model covers {fitted}, and is expected to be usable throughout."
    return f"The model covers {fitted}, and is expected to be usable {_band(case.usable)}."


def _other(case: Case) -> str:
    if case.unknown:
        return f"{case.where.capitalize()}, its accuracy is unknown."
    verdict = f"usable {_band(case.usable)}" if case.usable else "not usable"
    return f"{case.where.capitalize()}, expect it to be {verdict}."


def _test(case: Case) -> str:
    usable = _passed(case)
    verdict = f"usable {_band(usable)}" if usable else "not usable"
    text = f"The test data, {case.where}, shows it {verdict}."
    typical, own = case.own.expected, case.own.on_test
    if not case.unknown and _median(case, own) > _median(case, typical) + _UNLIKE:
        text += f" At its own positions {decibels(_median(case, own))} is the error to expect."
        if case.unlike:
            text += " That includes the gains and delays of its devices. No model can know those."
    return text


def _band(ends: list[float]) -> str:
    return f"{'at' if ends[0] == ends[1] else 'from'} {hertz(*ends)}"


def _within(case: Case, values: np.ndarray) -> np.ndarray:
    """Where [F] `values` are known in the usable band, or anywhere if that leaves none."""
    low, high = case.usable or (0, np.inf)
    known = np.isfinite(values)
    inside = known & (case.own.frequencies >= low) & (case.own.frequencies <= high)
    return inside if inside.any() else known


def _median(case: Case, values: np.ndarray) -> float:
    return float(np.median(values[_within(case, values)]))


def _gain(case: Case) -> list[Markup]:
    """How far the model is ahead of the uniform kernel, at the frequencies that both have."""
    if case.uniform is None:
        return []
    kind = "measured" if np.isfinite(case.uniform.measured).any() else "expected"
    lead = np.full(len(case.own.frequencies), np.nan)
    shared = np.isin(case.own.frequencies, case.uniform.frequencies)
    lead[shared] = getattr(case.uniform, kind) - getattr(case.own, kind)[shared]
    if np.isnan(lead).all():
        return []
    if _median(case, lead) < 0:
        return [_tile("worse than the uniform kernel", case, -lead, kind)]
    return [_tile("better than the uniform kernel", case, lead, kind)]


def _tile(name: str, case: Case, values: np.ndarray, basis: str) -> Markup:
    if np.isnan(values).all():
        return tag("div", tag("b", "Unknown"), tag("span", name), class_="tile")
    ends = case.own.frequencies[_within(case, values)][[0, -1]]
    detail = f"{'At' if ends[0] == ends[1] else 'Median over'} {hertz(*ends)}, {basis}"
    value = decibels(_median(case, values))
    return tag("div", tag("b", value), tag("span", name), tag("small", detail), class_="tile")
