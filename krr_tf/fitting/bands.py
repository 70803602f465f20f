"""Which of a band's candidates is delivered. Each must beat the best of the simpler ones."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.groups import LINK
from krr_tf.fitting import judge
from krr_tf.fitting.estimator import estimator_of
from krr_tf.fitting.learning import (
    differs_from_uniform,
    learn_grouped,
    multiplicative,
    uniform_band,
)
from krr_tf.fitting.trials import Trials
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import resampled
from krr_tf.kernels.grouped import grouped_of
from krr_tf.measurements.significance import improves
from krr_tf.model.record import Band
from krr_tf.runtime import on_device
from krr_tf.settings import Settings
from krr_tf.training.gradient import learned_size
from krr_tf.training.objectives import Examples

# Learned numbers for each value. By Akaike's criterion, so many flatter the error by 2 dB.
_FREE = 0.5


def judged(
    trials: Trials,
    settings: Settings,
    device: str,
    grouped: Kernel | None,
    learned: Band,
    examples: Examples,
) -> Band:
    """The best candidate, with its validations."""
    with on_device(device):
        default = settings.kernel == "specular"
        plainer = _rivals(learned, grouped, examples, settings, device) if default else []
        if learned.directivity:
            plainer.append(learned._replace(directivity=0.0))
        # The cheapest comes first, and stays unless another is better by more than chance.
        candidates = sorted([*plainer, learned], key=lambda x: grouped_of(x.kernel) is None)
        best = best_of(trials, settings, device, candidates)[0]
        numbers = 0 if multiplicative(settings) else learned_size(best.kernel, False)
        if not (trials.seen and 0 < _FREE * examples.measured.sum() < numbers):
            return best
        # It has learned the values that it is to predict, so it may claim no lead.
        plain = uniform_band(best, examples, settings, device)
        validations = best_of(trials, settings, device, [plain])[0].validations
    return best._replace(validations=validations, stand_in=plain._replace(validations=None))


def best_of(
    trials: Trials, settings: Settings, device: str, candidates: list[Band]
) -> tuple[Band, list[np.ndarray]]:
    """The last of the `candidates` that beats the best before it, and the `scores` of each."""

    def tried(band: Band, prepared_trials: Sequence[judge.Prepared]) -> list[judge.TrialResiduals]:
        # A trial beside the band may need a finer quadrature than the band does.
        top = max(bins.frequency for x in prepared_trials for bins in x.trial.nodes)
        kernel = resampled(band.kernel, site.layout, wavenumber_of(top, site.sound_speed))
        estimator = estimator_of(site, settings.direct, band._replace(kernel=kernel), device)
        return [judge.residuals(estimator, prepared) for prepared in prepared_trials]

    site, beside = trials.site, trials.unseen if len(candidates) > 1 else None
    prepared_trials = [judge.prepare(site, x) for x in beside or trials.within]
    best, found, scores = 0, list[judge.TrialResiduals](), []
    for number, candidate in enumerate(candidates):
        challenge = tried(candidate, prepared_trials)
        scores.append(judge.scores(prepared_trials, challenge))
        if not number or improves(scores[best], scores[number]):
            best, found = number, challenge
    if beside:
        prepared_trials = [judge.prepare(site, x) for x in trials.within]
        found = tried(candidates[best], prepared_trials)
    validations = tuple(map(judge.validation, prepared_trials, found))
    return candidates[best]._replace(validations=validations), scores


def _rivals(
    learned: Band, grouped: Kernel | None, examples: Examples, settings: Settings, device: str
) -> list[Band]:
    """The plainer kernels that the default must beat, the cheapest first."""
    if grouped_of(learned.kernel):
        # It is the uniform kernel but for what lies a wavelength apart, and for the twin.
        gap = KDTree(examples.grid.sources).query(examples.grid.receivers)[0].min()
        has_twin = (gap * examples.wavenumbers < LINK).any()
        return [uniform_band(learned, examples, settings, device)] if has_twin else []
    rivals = [uniform_band(learned, examples, settings, device)]
    if grouped is not None and differs_from_uniform(grouped, examples, settings):
        found = learn_grouped(grouped, examples, settings, device, lambda step: None)
        rivals.insert(0, found._replace(losses=learned.losses, converged=learned.converged))
    return rivals
