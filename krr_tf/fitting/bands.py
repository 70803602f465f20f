"""Which of a band's candidates is delivered. Each must beat the best of the simpler ones."""

from collections.abc import Sequence

from scipy.spatial import KDTree

from krr_tf.acoustics.free_field import wavenumber_of
from krr_tf.acoustics.groups import LINK
from krr_tf.fitting import judge
from krr_tf.fitting.estimator import estimator_of
from krr_tf.fitting.learning import differs_from_uniform, learn_grouped, uniform_band
from krr_tf.fitting.trials import Trials
from krr_tf.fitting.walls import walls_bands
from krr_tf.kernels.base import Kernel
from krr_tf.kernels.catalog import resampled
from krr_tf.kernels.grouped import grouped_of
from krr_tf.kernels.walls import Walls
from krr_tf.measurements.significance import improves
from krr_tf.model.record import Band
from krr_tf.runtime import on_device
from krr_tf.settings import Settings
from krr_tf.training.objectives import Examples


def judged(
    trials: Trials,
    settings: Settings,
    device: str,
    grouped: Kernel | None,
    walls: Walls | None,
    learned: Band,
    examples: Examples,
) -> Band:
    """The best candidate, with its validations."""
    site = trials.site
    with on_device(device):
        default = settings.kernel == "specular"
        plainer = _rivals(learned, grouped, examples, settings, device) if default else []
        plainer += walls_bands(walls, learned, examples, settings, device)
    if learned.directivity:
        plainer.append(learned._replace(directivity=0.0))
    # The cheapest comes first, and stays unless another is better by more than chance.
    candidates = sorted([*plainer, learned], key=lambda x: grouped_of(x.kernel) is None)

    def tried(band: Band, prepared_trials: Sequence[judge.Prepared]) -> list[judge.TrialResiduals]:
        # A trial beside the band may need a finer quadrature than the band does.
        top = max(bins.frequency for x in prepared_trials for bins in x.trial.nodes)
        kernel = resampled(band.kernel, site.layout, wavenumber_of(top, site.sound_speed))
        estimator = estimator_of(site, settings.direct, band._replace(kernel=kernel), device)
        return [judge.residuals(estimator, prepared) for prepared in prepared_trials]

    beside = trials.unseen if len(candidates) > 1 else None
    with on_device(device):
        prepared_trials = [judge.prepare(site, x) for x in beside or trials.within]
        best, found = candidates[0], tried(candidates[0], prepared_trials)
        for candidate in candidates[1:]:
            challenge = tried(candidate, prepared_trials)
            before, after = (judge.scores(prepared_trials, x) for x in (found, challenge))
            if improves(before, after):
                best, found = candidate, challenge
        if beside:
            prepared_trials = [judge.prepare(site, x) for x in trials.within]
            found = tried(best, prepared_trials)
    return best._replace(validations=tuple(map(judge.validation, prepared_trials, found)))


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
