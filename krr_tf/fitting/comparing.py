"""Cross-validation over whole positions. Each fold is a whole fit, calibration included."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf.acoustics.groups import repeats
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.fitting.comparison_files import write_comparison
from krr_tf.fitting.request import check_machines, request_of
from krr_tf.fitting.run import executor_for, fit
from krr_tf.fitting.stages import Progress
from krr_tf.fitting.workers import Send, run_in_threads
from krr_tf.formats.files.ownership import check_folder_output, refuse_inputs
from krr_tf.kernels.own import split_kernel
from krr_tf.measurements.checks.diagnosis import diagnose
from krr_tf.measurements.records import Data, ImpulseResponses, files_behind
from krr_tf.measurements.selection import select
from krr_tf.settings import check_choice, settle
from krr_tf.uses.evaluation import squared_errors

_REQUESTED = ("frequencies", "max_frequency", "sound_speed", "temperature", "latency", "duration")


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found.

    Each kernel has `pooled_nmse_db` over all folds and frequencies, with its `standard_error_db`;
    `behind_best_db`, with the `difference_error_db` of that; and `nmse_db` [F].

    >>> import krr_tf
    >>> data, _ = krr_tf.simulate([300], sources=9, receivers=12, max_order=3)
    >>> found = krr_tf.compare(data, ["uniform"], folds=3)
    >>> found.folds[1], found.kernels["uniform"]["behind_best_db"]
    ([1, 4, 7, 10], 0.0)
    """

    frequencies: np.ndarray  # [F], Hz
    kernels: dict[str, dict[str, Any]]
    nearest: dict[str, Any] | None  # the same of the nearest measurement, for plain microphones
    role: str  # "receivers" or "sources"
    folds: list[list[int]]  # the indices of those that each holds out


def compare(
    data: Data,
    kernels: str | Sequence[Any] | Mapping[str, Any],
    *,
    folds: int | None = None,
    role: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Comparison:
    """Fit each of `kernels` without some positions, and measure its error at those.

    `kernels` is a list of what `fit` takes, or a dictionary of such by name. Every `folds`th of the
    receivers is held out, by default every fifth; or of the sources, if that is the `role` or there
    are under three receivers. `out` is a folder for the figures, their picture and TensorBoard's
    HParams. `options` go to every `fit`.

    >>> import krr_tf
    >>> data, _ = krr_tf.simulate([300], sources=9, receivers=12, max_order=3)
    >>> found = krr_tf.compare(data, ["uniform", "sunken-sphere"], folds=3, steps=2)
    >>> found.kernels["uniform"]["pooled_nmse_db"] < found.nearest["pooled_nmse_db"]
    True
    """
    named, tell = _named(kernels), progress or (lambda *_: None)
    check_machines(device, workers, scheduler)
    if out is not None:
        refuse_inputs(Path(out), files_behind(data))
        check_folder_output(Path(out), overwrite)
    request = request_of(data, **{name: options.get(name) for name in _REQUESTED})
    if options.get("frequencies") is None:  # or each fold would choose a limit of its own
        options["max_frequency"] = request.frequencies[-1] or None
    diagnosis = diagnose(request.data, request.sound_speed)
    for doubt in diagnosis.warnings:
        warnings.warn(doubt, KrrWarning, stacklevel=2)
    role = role or ("receivers" if len(set(repeats(data.receivers))) > 2 else "sources")
    held = _folds(data, diagnosis.measured, role, folds)
    if isinstance(data, ImpulseResponses) and (workers or scheduler):  # which share no disk
        data = replace(data, rir=data.rir[:])

    tasks = [
        partial(_fold, data, role, own, options | {"kernel": kernel, "device": device})
        for kernel in named.values()
        for own in held
    ]
    results = {}
    with executor_for(workers, scheduler, 0) as cluster:
        tell("Fitting the folds", 0, len(tasks))
        for key, result in (cluster or partial(run_in_threads, 1))(enumerate(tasks), print):
            results[key] = result
            tell("Fitting the folds", len(results), len(tasks))
    # For each kernel and fold: the errors, the powers, and the nearest measurement's errors [F].
    sums = np.reshape([results[i] for i in range(len(tasks))], (len(named), len(held), 3, -1))
    best = sums[sums[:, :, 0].sum((1, 2)).argmin(), :, 0]
    powers, nearest = sums[0, :, 1], sums[0, :, 2]
    found = Comparison(
        request.frequencies,
        {name: _figures(x[:, 0], powers, best) for name, x in zip(named, sums, strict=True)},
        None if np.isnan(nearest).all() else _figures(nearest, powers, best),
        role,
        held,
    )
    if out is not None:
        write_comparison(Path(out), vars(found))
    return found


def _named(kernels: Any) -> dict[str, Any]:
    if isinstance(kernels, str):
        kernels = [name.strip() for name in kernels.split(",")]
    if not isinstance(kernels, Mapping):
        listed = [kernels] if hasattr(kernels, "_fields") else list(kernels)
        kernels = {split_kernel(x)[0]: x for x in listed}
        if len(kernels) < len(listed):
            raise KrrError("Two of the kernels have one name. Give a dictionary of them by name.")
    if not kernels:
        raise KrrError("There is no kernel to compare.")
    for name, own in map(split_kernel, kernels.values()):
        settle(name, own=own)
    return dict(kernels)


def _folds(data: Data, measured: np.ndarray, role: str, count: int | None) -> list[list[int]]:
    """Repeats of a position are held out together."""
    check_choice("role", role, ("receivers", "sources"))
    if role == "sources" and not data.sources_known:
        raise KrrError(
            f"{data.origin} does not say where its sources are, so none can be predicted."
        )
    alive = np.flatnonzero(measured.any(int(role == "sources")))
    ranks = np.unique(repeats(getattr(data, role)[alive]), return_inverse=True)[1]
    if (places := ranks.max(initial=-1) + 1) < 3:
        raise KrrError(f"{data.origin} has {places} positions of {role}. Folds need three or more.")
    count = min(5, places) if count is None else count
    if count not in range(2, places + 1):
        raise KrrError(f"--folds must be 2 to {places}, the positions of {role}, not {count}.")
    return [alive[ranks % count == fold].tolist() for fold in range(int(count))]


def _fold(data: Data, role: str, held: list[int], options: dict[str, Any], _: Send) -> np.ndarray:
    rest = np.delete(np.arange(len(getattr(data, role))), held)
    with warnings.catch_warnings(action="ignore", category=KrrWarning):  # they count other indices
        model = fit(select(data, **{role: rest}), **options)
        return squared_errors(model, select(data, **{role: held}), options["device"])


def _figures(errors: np.ndarray, powers: np.ndarray, best: np.ndarray) -> dict[str, Any]:
    """From sums [G, F] over G folds. The standard errors are the jackknife's."""

    def pooled(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
        totals = np.array([above, below])[..., ~np.isnan(above).any(0)].sum(2) + 1e-300
        whole, without = totals.sum(1), (totals.sum(1, keepdims=True) - totals).clip(1e-300)
        spread = np.std(10 * np.log10(without[0] / without[1])) * np.sqrt(len(above) - 1)
        return float(10 * np.log10(whole[0] / whole[1])), float(spread)

    names = "pooled_nmse_db", "standard_error_db", "behind_best_db", "difference_error_db"
    ratios = errors.sum(0) / np.where(powers.any(0), powers.sum(0), np.nan)
    figures = dict(zip(names, (*pooled(errors, powers), *pooled(errors, best)), strict=True))
    return figures | {"nmse_db": 10 * np.log10(ratios + 1e-30)}
