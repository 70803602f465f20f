"""Learn the room once, and a kernel for each band. Each is a pure function of its arguments."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf.acoustics.geometry import span
from krr_tf.acoustics.groups import share_places
from krr_tf.fitting.problem import Site
from krr_tf.kernels.base import Kernel, describe
from krr_tf.kernels.catalog import initial_kernel, inner, resampled, specular_kernel, with_inner
from krr_tf.kernels.grouped import falls_apart, grouped_kernel
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.model.record import Band, Variances
from krr_tf.posterior.direct import direct_mean
from krr_tf.posterior.prior import FEW, Part, Prior, parts_of
from krr_tf.runtime import TINY
from krr_tf.settings import PAPER_REG, Settings
from krr_tf.solvers.gaussian import Mean
from krr_tf.training import directivity, fixed_point, gradient
from krr_tf.training.axes import search_axes
from krr_tf.training.gradient import Method, State
from krr_tf.training.grouped import likeliest, shows_noise
from krr_tf.training.loop import Stopping, train
from krr_tf.training.objectives import Examples, Objective
from krr_tf.training.variances import estimate_variances, leave_one_out

_FIRST_REG = 1e-2
_ROOM = Stopping(tolerance=4e-3, patience=1, limit=10)
_BAND = Stopping(tolerance=6e-3, patience=1, limit=12)
_GRADIENT = Stopping(tolerance=1e-2, patience=10, limit=200)
_THOROUGH = Stopping(tolerance=2e-3, patience=20, limit=600)
_AXIS_EVIDENCE = 20.0  # the loss of log likelihood on turning the axes that shows them


class Room(NamedTuple):
    """The specular kernel that every band starts from."""

    kernel: Kernel
    reg: float
    axes_shown: bool


class Step(NamedTuple):
    """A moment of training. Step 0 is the state before it."""

    number: int
    loss: float | None  # None where there is nothing to learn from
    values: dict[str, np.ndarray]  # lambda, and what `describe` gives


Watcher = Callable[[Step], None]


def _show(watch: Watcher, number: int, loss: float | None, state: State) -> None:
    watch(Step(number, loss, {"lambda": state.reg, **describe(state.kernel)}))


def learn_room(site: Site, examples: Examples, settings: Settings, watch: Watcher) -> Room:
    """The axes and the patterns, which are geometry and so hold at every frequency."""
    kernel = specular_kernel(site.grid, 0.0)
    if not len(examples.wavenumbers):
        return Room(kernel, _FIRST_REG, False)
    kernel = resampled(kernel, examples.grid, examples.wavenumbers.max())
    axes = search_axes(examples, np.random.default_rng(settings.seed))
    kernel = with_inner(kernel, inner(kernel)._replace(axes=axes))
    step = partial(fixed_point.step, examples=examples, learn_reg=True)
    start = fixed_point.start(kernel, _FIRST_REG, learn_axes=True)
    state = train(step, start, _ROOM, watch=partial(_show, watch)).state
    return Room(state.kernel, float(state.reg), _shows_axes(state, examples))


def _shows_axes(state: State, examples: Examples) -> bool:
    """Whether a turn about any axis makes the measurements clearly less likely."""
    if min(len(span(side)) for side in examples.grid) < 2:
        return False
    highest = examples.take(slice(2 * len(examples.wavenumbers) // 3, None))
    learned = inner(state.kernel)
    flat = {name: np.ones_like(getattr(learned, name)) for name in fixed_point.PATTERNS}

    def loss(turn: np.ndarray) -> float:
        axes = Rotation.from_rotvec(turn, degrees=True).as_matrix() @ learned.axes
        kernel = with_inner(state.kernel, learned._replace(axes=axes, **flat))
        return fixed_point.step(fixed_point.start(kernel, state.reg, False), highest, True)[0]

    # Turns about the upright axis and about one other leave no axis where it was.
    rise = min(map(loss, 30 * np.eye(3)[1:])) - loss(np.zeros(3))
    return bool(rise * highest.measured.sum() > _AXIS_EVIDENCE)


def learn_band(
    site: Site,
    examples: Examples,
    top: float,
    room: Room | None,
    settings: Settings,
    watch: Watcher,
) -> Band:
    """The kernel for wavenumbers up to `top`, and the variances of its field and noise."""
    rng, learn_reg = np.random.default_rng(settings.seed), settings.reg is None
    kernel = initial_kernel(settings.parts, site.grid, top, rng, room and room.kernel, settings.own)
    reg = settings.reg or (room.reg if room else _FIRST_REG)
    band, show = _untrained(resampled(kernel, examples.grid, top), reg), partial(_show, watch)
    likeliest_reg = learn_reg and settings.objective == "likelihood"

    def trained(band: Band, examples: Examples) -> Band:
        if multiplicative(settings):
            step = partial(fixed_point.step, examples=examples, learn_reg=learn_reg)
            start, stopping = fixed_point.start(band.kernel, band.reg, False), _BAND
        else:
            method = Method(Objective(settings.objective), learn_reg, settings.alpha_update)
            step = partial(gradient.step, examples=examples, method=method)
            start = gradient.start(band.kernel, band.reg, method)
            stopping = _THOROUGH if settings.thorough else _GRADIENT
        state, losses, converged = train(step, start, stopping, settings.steps, show)
        return Band(
            state.kernel, float(state.reg), band.variances, band.directivity, losses, converged
        )

    if len(examples.values) and gradient.learned_size(kernel, learn_reg):
        rest = examples
        if room and likeliest_reg and settings.direct == "fitted":
            variance, rest = directivity.remove(examples, _systems(band, examples))
            band = band._replace(directivity=variance)
        band = trained(band, rest)
        systems = _systems(band, examples)
        if band.directivity:  # again, now that the kernel no longer has to explain it
            variance, examples = directivity.remove(examples, systems)
            band = band._replace(directivity=variance)
        band = with_variances(band, examples, settings, likeliest_reg, systems)
    else:
        if len(examples.values):
            systems = _systems(band, examples)
            loss = leave_one_out(systems, examples, _mean(band, examples, settings))
            band = with_variances(band, examples, settings, False, systems)
            band = band._replace(losses=np.log([loss + TINY]))
        show(0, next(iter(band.losses), None), State(band.kernel, np.array(reg), None))
    return band._replace(kernel=resampled(band.kernel, site.layout, top))


def _untrained(kernel: Kernel, reg: float) -> Band:
    return Band(kernel, reg, Variances(1.0, reg, 0.0), 0.0, np.zeros(0), True)


def multiplicative(settings: Settings) -> bool:
    """Whether a few updates learn the kernel, and not a descent that goes on to fit the noise."""
    return settings.kernel == "specular" and settings.objective == "likelihood"


def _systems(band: Band, examples: Examples) -> list[Part]:
    """One for each frequency, in order."""
    prior = Prior(
        tabulated(band.kernel),
        examples.wavenumbers,
        examples.grid,
        examples.measured,
        None,
        examples.channels,
    )
    return list(parts_of(prior, (band.reg + examples.noise)[:, None], 32, single=True))


def _mean(band: Band, examples: Examples, settings: Settings) -> Mean:
    variance = 0.0 if settings.direct == "fitted" else None
    return direct_mean(
        band.kernel, examples.wavenumbers, examples.heard, examples.measured, variance
    )[0]


def with_variances(
    band: Band,
    examples: Examples,
    settings: Settings,
    likeliest: bool,
    systems: list[Part] | None = None,
) -> Band:
    """With those that its residuals show. Its lambda may be the `likeliest` noise already."""
    systems, mean = systems or _systems(band, examples), _mean(band, examples, settings)
    found = estimate_variances(systems, examples, mean, band.reg, likeliest, settings.seed)
    return band._replace(variances=Variances(*found))


def uniform_band(learned: Band, examples: Examples, settings: Settings) -> Band:
    """The uniform kernel in place of a `learned` one, with the lambda that its residuals show."""
    band = learned._replace(kernel=Uniform(), directivity=0.0)
    # Between sparse positions lambda matters little. Round a microphone of channels it does.
    if len(examples.values) and examples.channels[1] and not shows_noise(examples):
        return with_variances(
            band._replace(reg=settings.reg or PAPER_REG), examples, settings, True
        )
    for _ in range(2 if len(examples.values) else 0):
        reg = settings.reg or band.variances.noise / band.variances.signal
        band = with_variances(band._replace(reg=reg), examples, settings, False)
    return band


def learn_grouped(kernel: Kernel, examples: Examples, settings: Settings, watch: Watcher) -> Band:
    """A grouped `kernel` with its own share, lambda and quadrupole, which take no training."""
    band = _untrained(kernel, settings.reg or _FIRST_REG)
    if len(examples.values):
        band = _likeliest_grouped(kernel, examples, settings)
        systems: list[Part] | None = _systems(band, examples)
        if systems and settings.reg is None and settings.direct == "fitted":
            variance, examples = directivity.remove(examples, systems)
            if variance:
                band = _likeliest_grouped(kernel, examples, settings)._replace(directivity=variance)
                systems = None
        band = with_variances(band, examples, settings, settings.reg is None, systems)
    _show(watch, 0, None, State(band.kernel, np.array(band.reg), None))
    return band


def differs_from_uniform(kernel: Kernel, examples: Examples, settings: Settings) -> bool:
    """Whether a grouped `kernel` would have several cells, or loudspeakers that are unlike."""
    return len(examples.values) > 0 and (
        falls_apart(kernel, examples.wavenumbers.max())
        or bool(_likeliest_grouped(kernel, examples, settings).kernel.kernel.own)
    )


def _likeliest_grouped(kernel: Kernel, examples: Examples, settings: Settings) -> Band:
    """Sources that are more than a few are one loudspeaker that was moved."""
    sources, receivers, _ = kernel.kernel
    plain, unlike = grouped_kernel(sources, receivers), 1 < len(sources.positions) <= 2 * FEW
    if examples.channels[0]:  # the kernel tells takes apart by their places, and not by angles
        unlike &= not share_places(examples.grid.sources)
    own, reg = likeliest(plain, examples, settings.reg, unlike)
    return _untrained(grouped_kernel(sources, receivers, own), reg)
