"""Which of a band's candidates is delivered. Each must beat the best of the simpler ones."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.groups import LINK
from krr_tf.fitting import judge
from krr_tf.fitting.estimator import Estimator
from krr_tf.fitting.learning import (
    differs_from_uniform,
    learn_grouped,
    multiplicative,
    uniform_band,
    with_variances,
)
from krr_tf.fitting.trials import Trials
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import resampled
from krr_tf.kernels.grouped import grouped_of
from krr_tf.measurements.significance import improves
from krr_tf.model.record import Band
from krr_tf.posterior.folds import Place
from krr_tf.settings import PAPER_REG, Settings
from krr_tf.training.gradient import learned_size
from krr_tf.training.objectives import Examples

# Learned numbers for each value. By Akaike's criterion, so many flatter the error by 2 dB.
_FREE = 0.5


def judged(
    trials: Trials, settings: Settings, grouped: Kernel | None, examples: Examples, learned: Band
) -> Band:
    """The best candidate, with its validations."""
    plainer = _rivals(learned, grouped, examples, settings) if settings.kernel == "specular" else []
    if learned.directivity:
        plainer.append(learned._replace(directivity=0.0))
    # The cheapest comes first, and stays unless another is better by more than chance.
    best = best_of(trials, sorted([*plainer, learned], key=lambda x: not grouped_of(x.kernel)))[0]
    # What a microphone's pattern misses is alike for all sources. Only receivers show it as noise.
    if examples.channels[1] and settings.reg is None and best.reg < PAPER_REG:
        careful = with_variances(best._replace(reg=PAPER_REG), examples, settings, False)
        best = best_of(trials, [careful, best], [Place.RECEIVER])[0]
    numbers = 0 if multiplicative(settings) else learned_size(best.kernel, False)
    if not (trials.seen and 0 < _FREE * examples.measured.sum() < numbers):
        return best
    # It has learned the values that it is to predict, so it may claim no lead.
    plain = uniform_band(best, examples, settings)
    return best._replace(
        validations=best_of(trials, [plain])[0].validations,
        stand_in=plain._replace(validations=None),
    )


def best_of(
    trials: Trials, candidates: list[Band], places: Sequence[Place] = judge.SCORED
) -> tuple[Band, list[np.ndarray]]:
    """The last of the `candidates` that beats the best before it, and the `scores` of each."""

    def tried(band: Band, prepared: judge.Prepared) -> judge.Tried:
        # A trial beside the band may need a finer quadrature than the band does.
        top = max(x.wavenumber for x in prepared.frames.values())
        kernel = resampled(band.kernel, site.layout, top)
        return judge.residuals(Estimator(site, band._replace(kernel=kernel)), prepared)

    site, beside = trials.site, trials.unseen if len(candidates) > 1 else None
    prepared, best = judge.prepare(site, beside or trials.within), 0
    found = [tried(x, prepared) for x in candidates]
    scores = [judge.scores(x, places) for x in found]
    for number in range(1, len(candidates)):
        best = number if improves(scores[best], scores[number]) else best
    if beside:
        found[best] = tried(candidates[best], prepared := judge.prepare(site, trials.within))
    validations = tuple(map(judge.validation, judge.sounds_of(prepared), found[best]))
    return candidates[best]._replace(validations=validations), scores


def _rivals(
    learned: Band, grouped: Kernel | None, examples: Examples, settings: Settings
) -> list[Band]:
    """The plainer kernels that the default must beat, the cheapest first."""
    if grouped_of(learned.kernel):
        # It is the uniform kernel but for what lies a wavelength apart, and for the twin.
        gap = KDTree(examples.grid.sources).query(examples.grid.receivers)[0].min()
        has_twin = (gap * examples.wavenumbers < LINK).any()
        return [uniform_band(learned, examples, settings)] if has_twin else []
    rivals = [uniform_band(learned, examples, settings)]
    if grouped is not None and differs_from_uniform(grouped, examples, settings):
        found = learn_grouped(grouped, examples, settings, lambda step: None)
        rivals.insert(0, found._replace(losses=learned.losses, converged=learned.converged))
    return rivals
