"""What a calibration did, in words and in the units that users think in."""

from typing import Any

import numpy as np

from krr_tf.acoustics.groups import zones_of
from krr_tf.acoustics.microphones import RIGID
from krr_tf.calibration.patches import are_dense
from krr_tf.calibration.record import (
    DECIBELS,
    KELVIN,
    KNOTS,
    ROLES,
    Calibration,
    Errors,
    Flaws,
    Role,
)
from krr_tf.measurements.wording import listed

GROSS_DELAY = 2e-4  # s

_GROSS_GAIN, _GROSS_OFFSET = 4.0, 0.03  # dB and m
_NAMED = 4  # positions; more than these are summed up
_CORRECTED = "Calibration corrects this."
_KEPT = "Predictions for that loudspeaker keep this."
_LEFT_OUT = "so calibration leaves them out"


def _time(seconds: float) -> str:
    size = abs(seconds)
    return f"{size * 1e3:.1f} ms" if size >= 1e-3 else f"{size * 1e6:.0f} us"


def _gross(flaws: Flaws) -> list[np.ndarray]:
    """Where [n] the gain, the delay and the offset are gross."""
    sizes = flaws.gain * DECIBELS, flaws.delay, np.linalg.norm(flaws.offset, axis=1)
    limits = _GROSS_GAIN, GROSS_DELAY, _GROSS_OFFSET
    return [(np.abs(x) > limit) & ~flaws.left_out for x, limit in zip(sizes, limits, strict=True)]


def blunders(flaws: Flaws) -> np.ndarray:
    """The positions [n] with a fault that draws a warning."""
    return np.any([*_gross(flaws), flaws.left_out, flaws.polarity < 0], 0)


def gross_warnings(role: Role, flaws: Flaws, rate: float | None, misfits: np.ndarray) -> list[str]:
    """The faults that a user should mend in the rig. The `misfits` [n] have more than those."""
    apart = not are_dense(flaws.positions) or zones_of(flaws.positions).any()
    outcome = _KEPT if role == "source" and apart else _CORRECTED
    found = [f"{finding} {outcome}" for finding in _faults(role, flaws, rate, ~misfits)]
    for some, what in ((misfits, "though they stay in"), (flaws.left_out, _LEFT_OUT)):
        if (indices := np.flatnonzero(some)).size:
            found.append(
                f"the responses of {listed(role, indices)} do not fit the rest, {what}. Look for "
                "another kind of device with another spectrum, noise, a loose contact, a loopback "
                f"or a wrong position. --exclude-{role}s {','.join(map(str, indices))} leaves them "
                "out without this warning."
            )
    return found


def is_settled(warning: str) -> bool:
    """Whether it tells of a fault of the rig that leaves no doubt about the model."""
    return warning.endswith((_CORRECTED, _KEPT))


def _faults(role: Role, flaws: Flaws, rate: float | None, named: np.ndarray) -> list[str]:
    """The gross faults of the positions that are `named` [n]."""
    found, (loud, late, astray) = [], (np.flatnonzero(x & named) for x in _gross(flaws))
    if (turned := np.flatnonzero((flaws.polarity < 0) & named)).size:
        verb = "has" if len(turned) == 1 else "have"
        found.append(
            f"{listed(role, turned)} {verb} the opposite sign to the rest: reversed polarity."
        )
    if len(late) > _NAMED:
        found.append(
            f"{listed(role, late)} each have a latency of their own: {role} "
            f"{flaws.delay.argmax()} is {_time(np.ptp(flaws.delay))} later than {role} "
            f"{flaws.delay.argmin()}."
        )
    for index in late if len(late) <= _NAMED else []:
        delay = flaws.delay[index]
        samples = f" ({abs(delay) * rate:.1f} samples)" if rate else ""
        which = "late" if delay > 0 else "early"
        found.append(f"{role} {index} is {_time(delay)} {which}{samples}.")
    if len(loud):
        levels = (f"{x:+.1f}" for x in np.unique(np.quantile(flaws.gain[loud] * DECIBELS, [0, 1])))
        found.append(
            f"the level of {listed(role, loud)} is {' to '.join(levels)} dB from the rest."
        )
    if len(astray):
        farthest = np.linalg.norm(flaws.offset[astray], axis=1).max()
        found.append(
            f"the position given for {listed(role, astray)} is {'up to ' * (len(astray) > 1)}"
            f"{farthest * 1e3:.0f} mm off."
        )
    return found


def unlike_takes_warning(share: float) -> str:
    return (
        f"the takes differ by more than their positions explain: up to {share:.0%} of the sound of "
        "one is in no other. A directional loudspeaker that was turned does this, as do unlike "
        "loudspeakers and a room that changed. So a new source is poorly predicted, and no small "
        "flaw of the sources is corrected."
    )


def normalised_warning(what: str) -> str:
    return (
        f"every {what} has the same peak or energy, so they seem normalised one by one, and the "
        "levels between positions are lost. Calibration estimates them as far as it can; better, "
        "export again without normalising."
    )


def recognised_warning(kind: str) -> str:
    seen = "microphones on a rigid sphere" if kind == RIGID else "cardioids that face outwards"
    return (
        f"the receivers seem to be {seen}, so they are modelled as such, and predictions are of "
        f"the pressure in open air. --microphone {kind} says so, and --microphone omni denies it. "
        f"{_CORRECTED}"
    )


def turned_warning(indices: np.ndarray, degrees: np.ndarray, mirrored: str) -> str:
    """Or else the axis named `mirrored` is, if any."""
    doubt = f", unless its {mirrored} axis is mirrored, which so few directions cannot tell"
    size = "is turned by" if len(indices) == 1 else "are turned by up to"
    return (
        f"by the direct sound, {listed('receiver', indices)} {size} {degrees.max():.0f} degrees "
        f"from the angles that were given{doubt * bool(mirrored)}. {_CORRECTED}"
    )


def notes_on(role: Role, flaws: Flaws, errors: Errors, rate: float | None) -> list[str]:
    """The small flaws, as standard deviations, and what correcting all of them gains."""
    kept, notes = ~flaws.left_out, []
    quiet, timely, placed = (kept & ~gross for gross in _gross(flaws))
    if step := _alternation(flaws.delay, timely):
        samples = f"{step * (rate or 0):.1f}"
        apart = f"{samples} sample{'s' * (samples != '1.0')}" if rate else _time(step)
        which = "channels" if role == "receiver" else "takes"
        notes.append(f"Odd and even {which} are {apart} apart.")

    def spread(values: np.ndarray) -> float:
        return float(np.sqrt(np.sum(values.var(0)))) if len(values) > kept.sum() / 2 else 0.0

    sizes = {
        "gain by {:.2f} dB": spread(flaws.gain[quiet]) * DECIBELS,
        "frequency response by up to {:.2f} dB": flaws.response[kept].std(0).max() * DECIBELS,
        "delay by {:.1f} us": spread(flaws.delay[timely]) * 1e6,
        "position by {:.1f} mm": spread(flaws.offset[placed]) * 1e3,
        "air temperature by {:.2f} K": spread(flaws.stretch[kept]) * KELVIN,
    }
    if parts := [text.format(size) for text, size in sizes.items() if size]:
        notes.append(f"The {role}s are off (RMS) in {', in '.join(parts)}.")
    if errors.after < errors.before - 0.05:
        notes.append(
            f"Correcting the {role}s lowers the error at a left-out one by "
            f"{errors.before - errors.after:.1f} dB."
        )
    return notes


def _alternation(delay: np.ndarray, kept: np.ndarray) -> float:
    """The step between odd and even positions, in seconds, if it is most of their differences."""
    steps = (np.diff(delay) * (-1) ** np.arange(len(delay) - 1))[kept[1:] & kept[:-1]]
    if len(steps) < 5 or not steps.std() < 0.5 * abs(steps.mean()):
        return 0.0
    return abs(float(np.median(steps)))


def describe_calibration(calibration: Calibration) -> dict[str, Any]:
    """Every value, as JSON can take it."""
    result: dict[str, Any] = {
        "notes": list(calibration.notes),
        "warnings": list(calibration.warnings),
        "unmodelled": calibration.unmodelled,
        "receiver_angles": None if calibration.angles is None else calibration.angles.tolist(),
        "response_frequencies": KNOTS.tolist(),
    }
    for role, errors in zip(ROLES, calibration.errors, strict=True):
        flaws = calibration.of(role)
        before, after = (None if np.isnan(x) else float(x) for x in errors)
        result[f"{role}s"] = {
            "left_out_error_before_db": before,
            "left_out_error_after_db": after,
            "left_out": np.flatnonzero(flaws.left_out).tolist(),
            "position": flaws.positions.tolist(),
            "polarity": flaws.polarity.astype(int).tolist(),
            "gain_db": (flaws.gain * DECIBELS).tolist(),
            "delay_s": flaws.delay.tolist(),
            "offset_m": flaws.offset.tolist(),
            "warming_k": (flaws.stretch * KELVIN).tolist(),
            "response_db": (flaws.response.real * DECIBELS).tolist(),
            "response_phase_rad": flaws.response.imag.tolist(),
        }
    levels = calibration.levels
    return result | {"pair_gain_db": None if levels is None else (20 * np.log10(levels)).tolist()}
