"""Try the default fit on many small rigs: python -m benchmarks.survey [--seed N] [--sets N].

Each set is fitted at two noise levels 20 dB apart, by default and with the uniform kernel, and is
scored by octave at new positions inside its regions. Only public functions fit and score, so the
survey runs on any release. It uses every core that Linux grants it.
"""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import krr_tf
from benchmarks.rigs import DEVICES, LAYOUTS, PLAIN_SETS, TOP, Rig, draw_rig
from krr_tf.measurements.records import Data, ImpulseResponses

OCTAVES = 125.0 * 2 ** np.arange(4)  # Hz
QUIETER = 20.0  # dB


class Scores(NamedTuple):
    """NMSE in dB: [2, O], at the set's noise level and `QUIETER`, by octave."""

    default: np.ndarray
    expected: np.ndarray  # by the default fit; NaN where it says that it does not know
    uniform: np.ndarray

    @property
    def behind_uniform(self) -> np.ndarray:
        return self.default - self.uniform

    @property
    def lost_to_quiet(self) -> np.ndarray:
        return self.default[1] - self.default[0]

    @property
    def too_hopeful(self) -> np.ndarray:
        return self.default - self.expected


def octave_errors(model: krr_tf.Model, test: Data) -> tuple[np.ndarray, np.ndarray]:
    """The real and the expected NMSE [O] in dB, each pooled over an octave."""
    hertz = model.frequencies
    if isinstance(test, ImpulseResponses):
        power = np.sum(np.abs(np.fft.rfft(test.rir[:])) ** 2, (0, 1))[: len(hertz)]
    else:
        power = np.sum(np.abs(test.atf) ** 2, (1, 2))
    result = krr_tf.evaluate(model, test, frequencies=hertz)
    within = np.abs(np.log2(hertz.clip(1) / OCTAVES[:, None])) < 0.5

    def pooled(nmse_db: np.ndarray) -> np.ndarray:
        """Over the frequencies that have a figure."""
        weights = within * power * np.isfinite(nmse_db)
        with np.errstate(invalid="ignore"):
            return 10 * np.log10(weights @ np.nan_to_num(10 ** (nmse_db / 10)) / weights.sum(1))

    return pooled(result.nmse_db), pooled(result.expected_nmse_db)


def score(rig: Rig) -> Scores:
    rows = []
    for snr in (rig.snr, rig.snr + QUIETER):
        default, uniform = (
            octave_errors(krr_tf.fit(rig.measured(snr), max_frequency=TOP, kernel=x), rig.test)
            for x in ("specular", "uniform")
        )
        rows.append((*default, uniform[0]))
    return Scores(*np.swapaxes(rows, 0, 1))


def conclusions(scores: Iterable[Scores]) -> list[str]:
    scores = list(scores)
    behind, lost, hopeful = (
        np.concatenate([getattr(x, name).ravel() for x in scores])
        for name in ("behind_uniform", "lost_to_quiet", "too_hopeful")
    )
    known = hopeful[np.isfinite(hopeful)]
    return [
        f"against uniform: {-behind.mean():.1f} dB ahead on average, within 0.5 dB or better in "
        f"{np.mean(behind <= 0.5):.1%}, at worst {behind.max():.2f} dB behind",
        f"with {QUIETER:g} dB less noise: at worst {lost.max():+.2f} dB",
        f"expected error: at most 3 dB too hopeful in {np.mean(known <= 3):.1%}, at worst "
        f"{known.max():.1f} dB, {np.abs(known).mean():.2f} dB off on average; "
        f"unknown in {1 - len(known) / len(hopeful):.1%}",
    ]


def _keep_to_one_core(free: "multiprocessing.Queue[int]") -> None:
    """Small fits are quicker side by side than with all cores in turn."""
    warnings.simplefilter("ignore", krr_tf.KrrWarning)
    os.sched_setaffinity(0, {free.get()})


def _scored(seed: int, number: int) -> tuple[str, str, float, Scores]:
    rig = draw_rig(seed, number)
    return rig.layout, rig.description, rig.snr, score(rig)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sets", type=int, default=PLAIN_SETS + 4 * len(DEVICES))
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    print(f"dB in the octaves {OCTAVES}: the default's NMSE | less uniform's | less the expected")
    by_layout: dict[str, list[Scores]] = {}
    context, cores = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    free = context.Queue()
    for core in cores:
        free.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(len(cores), context, _keep_to_one_core, (free,)) as pool:
        results = pool.map(partial(_scored, options.seed), range(options.first, options.sets))
        for number, (layout, description, snr, found) in enumerate(results, options.first):
            by_layout.setdefault(layout, []).append(found)
            print(f"{number}: {description}")
            for level in (0, 1):
                parts = (x[level] for x in (found.default, found.behind_uniform, found.too_hopeful))
                cells = " |".join("".join(f"{x:7.1f}" for x in part) for part in parts)
                print(f"  SNR {snr + level * QUIETER:2.0f} {cells}", flush=True)
    for name, devices in {"all that are plain": False, "all with devices": True}.items():
        chosen = [
            x
            for layout in (*LAYOUTS, *DEVICES)
            if (layout in DEVICES) == devices
            for x in by_layout.get(layout, [])
        ]
        by_layout |= {name: chosen} if chosen else {}
    for layout, scores in by_layout.items():
        print(layout, *conclusions(scores), sep="\n  ")


if __name__ == "__main__":
    main()
