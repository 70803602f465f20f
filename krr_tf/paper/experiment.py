"""Run the paper's experiment, with the specular kernel beside its five."""

import csv
import re
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.fitting.journal import check_folder
from krr_tf.fitting.request import check_machines, request_of
from krr_tf.fitting.run import run_fit
from krr_tf.fitting.stages import Progress
from krr_tf.formats.files.atomic import SCRATCH_PREFIX, atomic_file, refuse_existing
from krr_tf.formats.files.folders import contents
from krr_tf.formats.reading import read_data
from krr_tf.formats.writing import write_data
from krr_tf.measurements.records import Data
from krr_tf.model.record import Model, Place
from krr_tf.settings import KERNELS, settle
from krr_tf.simulation.rooms import simulate
from krr_tf.uses.evaluation import evaluate


class Design(NamedTuple):
    name: str
    frequencies: tuple[float, ...]
    shown: float  # Hz, of the maps and of the repeats
    noise_seeds: int
    steps: int | None
    room: dict[str, Any]  # arguments of `simulate` that differ from the paper's


FULL = Design("full", (100, 400, 700, 1000, 1150, 1300, 1600), 1150.0, 3, None, {})
QUICK = Design(
    "quick", (550.0, 1150.0), 1150.0, 1, 5, {"sources": 16, "receivers": 16, "max_order": 10}
)


def reproduce(
    path: str | PathLike[str],
    *,
    quick: bool = False,
    resume: bool = False,
    device: str = "auto",
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Write results.csv, the figures and the models into the folder `path`; return the rows.

    `quick` uses small arrays and a few steps: it tries the machinery, and not the paper's claims.

    There is a row for each kernel, frequency and draw of the noise:

    >>> import krr_tf
    >>> rows = krr_tf.reproduce("paper", quick=True)  # doctest: +SKIP
    >>> sorted({row["frequency_hz"] for row in rows})  # doctest: +SKIP
    [550.0, 1150.0]
    """
    from krr_tf.paper.figures import draw_figures

    check_machines(device, None, None)
    folder, design = Path(path), QUICK if quick else FULL
    data = folder / f"{design.name}-data"
    begun = _is_begun(data)
    if not (resume and begun):
        try:
            refuse_existing(folder, overwrite=False)
        except KrrError:
            advice = "Pass --resume to go on with it" if begun else "Choose another name"
            raise KrrError(f"{folder} already exists. {advice}.") from None

    def tell(name: str, stage: str, done: float, total: int) -> None:
        if progress:
            progress(f"{name}: {stage}", done, total)

    rows, models, evaluations = [], {}, {}
    for seed in range(design.noise_seeds):
        train, test = _data(data, design, seed)
        for kernel in KERNELS:
            name = f"{kernel}-noise{seed}"
            settings = settle(
                kernel, steps=design.steps, direct="free-field", bands=len(design.frequencies)
            )
            check_folder(out := folder / "models" / name, resume=True, overwrite=False)
            job = partial(run_fit, request_of(train), settings._replace(thorough=True))
            model = job(folder=out, resume=True, device=device, progress=partial(tell, name))
            result = evaluate(model, test, device=device)
            rows += _rows(model, seed, result.nmse_db)
            if seed == 0:
                models[kernel], evaluations[kernel] = model, result

    with atomic_file(folder / "results.csv", overwrite=True) as scratch, scratch.open("w") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    for name, figure in draw_figures(models, evaluations, design.shown, design.room).items():
        with atomic_file(folder / f"{name}.png", overwrite=True) as scratch:
            figure.savefig(scratch, dpi=110)
    return rows


def _is_begun(data: Path) -> bool:
    """Whether `data` is the folder of an earlier run's data, and not a user's of the same name."""
    if not data.is_dir():
        return False
    names = [path.name for path in contents(data) if not path.name.startswith(SCRATCH_PREFIX)]
    if not names:
        return len(contents(data.parent)) == 1
    return all(re.fullmatch(r"(train|test)-noise\d+\.npz", name) for name in names)


def _data(folder: Path, design: Design, seed: int) -> list[Data]:
    """Stored, so that a resumed run sees the same bits."""
    paths = [folder / f"{name}-noise{seed}.npz" for name in ("train", "test")]
    if not all(path.exists() for path in paths):
        frequencies = design.frequencies if seed == 0 else [design.shown]
        for path, data in zip(
            paths, simulate(frequencies, noise_seed=seed, **design.room), strict=True
        ):
            write_data(data, path, overwrite=True)
    return list(map(read_data, paths))


def _rows(model: Model, seed: int, nmse_db: np.ndarray) -> list[dict[str, Any]]:
    rows = []
    columns = model.frequencies, nmse_db, model.expected_nmse_db(Place.BOTH), model.solutions
    for frequency, nmse, expected, solution in zip(*columns, strict=True):
        band = model.bands[solution.band]
        loo = 10 / np.log(10) * band.losses if model.settings.objective == "loo" else None
        rows.append(
            {
                "kernel": model.settings.kernel,
                "noise_seed": seed,
                "frequency_hz": float(frequency),
                "nmse_db": round(float(nmse), 2),
                "expected_nmse_db": round(float(expected), 2),
                "first_loo_db": None if loo is None else round(float(loo[0]), 2),
                "best_loo_db": None if loo is None else round(float(loo.min()), 2),
                "steps": len(band.losses) - 1,
                "converged": band.converged,
            }
        )
    return rows
