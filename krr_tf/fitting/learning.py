"""Learn the room once, and a kernel for each band. Each is a pure function of its arguments."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from krr_tf import machine
from krr_tf.acoustics.geometry import span
from krr_tf.blas import blas_threads
from krr_tf.fitting.problem import Site
from krr_tf.fitting.variances import estimate_variances, leave_one_out
from krr_tf.kernels.base import Kernel, describe
from krr_tf.kernels.catalog import initial_kernel, inner, resampled, specular_kernel, with_inner
from krr_tf.kernels.grouped import falls_apart, grouped_kernel
from krr_tf.kernels.reciprocity import tabulated
from krr_tf.kernels.uniform import Uniform
from krr_tf.model.record import Band, Variances
from krr_tf.posterior.direct import direct_basis
from krr_tf.posterior.node import solver_of
from krr_tf.runtime import choose_device, on_device
from krr_tf.settings import Settings
from krr_tf.solvers.dense import backend_for
from krr_tf.solvers.skeleton import FEW
from krr_tf.solvers.systems import TINY, Factorisation, Solver
from krr_tf.training import directivity, fixed_point, gradient
from krr_tf.training.axes import search_axes
from krr_tf.training.gradient import Method, State
from krr_tf.training.grouped import likeliest
from krr_tf.training.loop import Stopping, Trained, train
from krr_tf.training.objectives import SIDE_BY_SIDE, Examples, Objective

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


def learn_room(
    site: Site, examples: Examples, settings: Settings, device: str, watch: Watcher
) -> Room:
    """The axes and the patterns, which are geometry and so hold at every frequency."""
    backend = backend_for(choose_device(device))
    kernel = specular_kernel(site.grid, 0.0)
    if not len(examples.wavenumbers):
        return Room(kernel, _FIRST_REG, False)
    kernel = resampled(kernel, examples.grid, examples.wavenumbers.max())
    axes = search_axes(examples, np.random.default_rng(settings.seed))
    kernel = with_inner(kernel, inner(kernel)._replace(axes=axes))
    method = Method(Objective("likelihood", backend, rough=True), learn_reg=True)
    with on_device(device), blas_threads(-(-machine.cores() // SIDE_BY_SIDE)):
        step = partial(fixed_point.step, examples=examples, method=method)
        start = fixed_point.start(kernel, _FIRST_REG, learn_axes=True)
        state = train(step, start, _ROOM, watch=partial(_show, watch)).state
        return Room(state.kernel, float(state.reg), _shows_axes(state, examples, method))


def _shows_axes(state: State, examples: Examples, method: Method) -> bool:
    """Whether a turn about any axis makes the measurements clearly less likely."""
    if min(len(span(side)) for side in examples.grid) < 2:
        return False
    count = (len(examples.wavenumbers) + 2) // 3
    highest = Examples(examples.grid, *(x[-count:] for x in examples[1:]))
    learned = inner(state.kernel)
    flat = {name: np.ones_like(getattr(learned, name)) for name in fixed_point.PATTERNS}

    def loss(turn: np.ndarray) -> float:
        axes = Rotation.from_rotvec(turn, degrees=True).as_matrix() @ learned.axes
        kernel = with_inner(state.kernel, learned._replace(axes=axes, **flat))
        return fixed_point.step(fixed_point.start(kernel, state.reg, False), highest, method)[0]

    # Turns about the upright axis and about one other leave no axis where it was.
    rise = min(map(loss, 30 * np.eye(3)[1:])) - loss(np.zeros(3))
    return bool(rise * highest.measured.sum() > _AXIS_EVIDENCE)


def learn_band(
    site: Site,
    examples: Examples,
    wavenumber: float,
    room: Room | None,
    settings: Settings,
    device: str,
    watch: Watcher,
) -> Band:
    """The kernel for frequencies up to `wavenumber`, and the variances of its field and noise."""
    backend, rng = backend_for(choose_device(device)), np.random.default_rng(settings.seed)
    method = Method(
        Objective(settings.objective, backend, rough=multiplicative(settings)),
        settings.reg is None,
        settings.alpha_update,
    )
    reg = settings.reg or (room.reg if room else _FIRST_REG)
    kernel = initial_kernel(settings.parts, site.grid, wavenumber, rng, room and room.kernel)
    kernel = resampled(kernel, examples.grid, wavenumber)
    losses, converged, variances = np.zeros(0), True, Variances(1.0, reg, 0.0)
    reg_is_noise = method.learn_reg and settings.objective == "likelihood"
    quadrupole, whole = 0.0, examples
    with on_device(device):
        if room and reg_is_noise and settings.direct == "fitted" and len(examples.values):
            factorised = _factorised(_solvers(kernel, whole, backend), reg, whole)
            quadrupole, examples = directivity.remove(whole, factorised)
        learns = len(examples.values) and gradient.learned_size(kernel, method.learn_reg)
        if learns:
            state, losses, converged = _train(kernel, reg, examples, method, settings, watch)
            kernel, reg = state.kernel, float(state.reg)
        factorised = _factorised(_solvers(kernel, whole, backend), reg, whole)
        if quadrupole:  # again, now that the kernel no longer has to explain it
            quadrupole, examples = directivity.remove(whole, factorised)
        if len(examples.values):
            variances = estimate_variances(factorised, examples, reg, reg_is_noise, rng)
            losses = losses if learns else np.log([leave_one_out(factorised, examples) + TINY])
        if not learns:
            _show(watch, 0, losses[0] if len(losses) else None, State(kernel, np.array(reg), None))
    kernel = resampled(kernel, site.layout, wavenumber)
    return Band(kernel, reg, variances, quadrupole, losses, converged)


def multiplicative(settings: Settings) -> bool:
    """Whether a few updates learn the kernel, and not a descent that goes on to fit the noise."""
    return settings.kernel == "specular" and settings.objective == "likelihood"


def _train(
    kernel: Kernel,
    reg: float,
    examples: Examples,
    method: Method,
    settings: Settings,
    watch: Watcher,
) -> Trained:
    if multiplicative(settings):
        step, start, stopping = fixed_point.step, fixed_point.start(kernel, reg, False), _BAND
    else:
        step, start = gradient.step, gradient.start(kernel, reg, method)
        stopping = _THOROUGH if settings.thorough else _GRADIENT
    show = partial(_show, watch)
    return train(lambda state: step(state, examples, method), start, stopping, settings.steps, show)


def _solvers(kernel: Kernel, examples: Examples, backend: ModuleType) -> list[Solver]:
    table = tabulated(kernel)
    return [
        solver_of(table, k, examples.grid, measured, backend)
        for k, measured in zip(examples.wavenumbers, examples.measured, strict=True)
    ]


def _factorised(solvers: list[Solver], reg: float, examples: Examples) -> list[Factorisation]:
    return [x.factorise(reg + noise) for x, noise in zip(solvers, examples.noise, strict=True)]


def uniform_band(learned: Band, examples: Examples, settings: Settings, device: str) -> Band:
    """The uniform kernel in place of a `learned` one, with the lambda that its residuals show."""
    backend, rng = backend_for(choose_device(device)), np.random.default_rng(settings.seed)
    reg, variances = learned.reg, learned.variances
    with on_device(device):
        solvers = _solvers(Uniform(), examples, backend)
        for _ in range(2 if solvers else 0):
            reg = settings.reg or variances.noise / variances.signal
            systems = _factorised(solvers, reg, examples)
            variances = estimate_variances(systems, examples, reg, False, rng)
    return learned._replace(kernel=Uniform(), reg=reg, variances=variances, directivity=0.0)


def learn_grouped(
    kernel: Kernel, examples: Examples, settings: Settings, device: str, watch: Watcher
) -> Band:
    """A grouped `kernel` with its own share, lambda and quadrupole, which take no training."""
    backend, rng = backend_for(choose_device(device)), np.random.default_rng(settings.seed)
    reg, quadrupole = settings.reg or _FIRST_REG, 0.0
    variances = Variances(1.0, reg, 0.0)
    if len(examples.values):
        with on_device(device):
            kernel, reg = _likeliest_grouped(kernel, examples, settings)
            systems = _factorised(_solvers(kernel, examples, backend), reg, examples)
            if settings.reg is None and settings.direct == "fitted":
                quadrupole, examples = directivity.remove(examples, systems)
            if quadrupole:
                kernel, reg = _likeliest_grouped(kernel, examples, settings)
                systems = _factorised(_solvers(kernel, examples, backend), reg, examples)
            variances = estimate_variances(systems, examples, reg, settings.reg is None, rng)
    _show(watch, 0, None, State(kernel, np.array(reg), None))
    return Band(kernel, reg, variances, quadrupole, np.zeros(0), True)


def differs_from_uniform(kernel: Kernel, examples: Examples, settings: Settings) -> bool:
    """Whether a grouped `kernel` would have several cells, or loudspeakers that are unlike."""
    return len(examples.values) > 0 and (
        falls_apart(kernel, examples.wavenumbers.max())
        or bool(_likeliest_grouped(kernel, examples, settings)[0].kernel.own)
    )


def _likeliest_grouped(
    kernel: Kernel, examples: Examples, settings: Settings
) -> tuple[Kernel, float]:
    """More than a `FEW` sources are one loudspeaker that was moved."""
    sources, receivers, _ = kernel.kernel
    plain, unlike = grouped_kernel(sources, receivers), 1 < len(sources.positions) <= FEW
    own, reg = likeliest(plain, examples, settings.reg, unlike)
    return grouped_kernel(sources, receivers, own), reg


def with_variances(band: Band, examples: Examples, settings: Settings, device: str) -> Band:
    """For a `band` whose kernel has a mean of its own, and whose lambda is the likeliest."""
    backend, rng = backend_for(choose_device(device)), np.random.default_rng(settings.seed)
    if settings.direct == "fitted":
        bases = (
            direct_basis(k, examples.grid, measured, 0.0, band.kernel)
            for k, measured in zip(examples.wavenumbers, examples.measured, strict=True)
        )
        examples = examples._replace(directs=np.concatenate([x.fields for x in bases]))
    systems = _factorised(_solvers(band.kernel, examples, backend), band.reg, examples)
    found = estimate_variances(systems, examples, band.reg, settings.reg is None, rng)
    return band._replace(variances=found)
