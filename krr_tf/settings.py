"""The choices that decide a fit's result."""

import math
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from krr_tf.errors import KrrError

KERNELS = ("uniform", "sunken-sphere", "directed", "residual", "adaptive", "specular")
DEVICES = ("auto", "cpu", "gpu")
PAPER_REG = 1e-3


class Settings(NamedTuple):
    kernel: str  # one of KERNELS, or several joined by "+"
    objective: str  # "loo" or "likelihood"
    reg: float | None  # lambda, or None if it is learned
    steps: int | None  # None to stop on convergence
    direct: str  # "fitted", "free-field" or "none"
    alpha_update: str  # "projection" or "reduced-gradient"
    bands: int | None  # None to choose
    seed: int
    calibrate: str  # "auto" or "off"
    thorough: bool = False  # whether gradient steps go on until they gain next to nothing
    walls: tuple[float, ...] | None = None  # m: X0, X1, Y0, Y1, Z0, Z1
    own: tuple[Any, ...] = ()  # the user's kernels as they start, each named by its type

    @property
    def parts(self) -> list[str]:
        """The kernels that are summed."""
        whole = {"adaptive": ["directed", "residual"]}
        return [part for name in self.kernel.split("+") for part in whole.get(name, [name])]

    @property
    def as_json(self) -> dict[str, Any]:
        plain = {name: x for name, x in self._asdict().items() if name != "own"}
        return plain | {"walls": self.walls and list(self.walls)}


def settle(
    kernel: str = "specular",
    objective: str | None = None,
    reg: float | None = None,
    steps: int | None = None,
    direct: str = "fitted",
    alpha_update: str = "projection",
    bands: int | None = None,
    seed: int = 0,
    calibrate: str = "auto",
    own: tuple[Any, ...] = (),
) -> Settings:
    """Check the choices, and fill in the defaults that depend on the kernel."""
    for part in kernel.split("+"):
        check_choice("kernel", part, [*KERNELS, *(type(x).__name__ for x in own)])
    specular = "specular" in kernel.split("+")
    objective = objective or ("likelihood" if specular else "loo")
    check_choice("objective", objective, ("loo", "likelihood"))
    check_choice("direct", direct, ("fitted", "free-field", "none"))
    check_choice("alpha-update", alpha_update, ("projection", "reduced-gradient"))
    check_choice("calibrate", calibrate, ("auto", "off"))
    if direct == "free-field":  # which declares the data calibrated
        calibrate = "off"
    if reg is not None:
        check_positive("reg", reg)
        reg = float(reg)
    elif objective == "loo" and not specular:
        reg = PAPER_REG
    for name, value, least in [("steps", steps, 0), ("bands", bands, 1), ("seed", seed, 0)]:
        if value is not None and (value != int(value) or value < least):
            raise KrrError(f"--{name} must be a whole number, {least} or more, not {value}.")
    steps, bands = (None if x is None else int(x) for x in (steps, bands))
    settings = Settings(
        kernel, objective, reg, steps, direct, alpha_update, bands, int(seed), calibrate, own=own
    )
    if len(set(settings.parts)) < len(settings.parts):
        raise KrrError(f"--kernel {kernel} holds one kernel twice; adaptive is directed+residual.")
    return settings


def box_of(walls: Any) -> tuple[float, ...] | None:
    """`Settings.walls` from "X0:X1,Y0:Y1,Z0:Z1", or from three pairs of numbers."""
    if walls is None:
        return None
    with suppress(TypeError, ValueError):
        axes = [x.split(":") for x in walls.split(",")] if isinstance(walls, str) else walls
        pairs = [(float(low), float(high)) for low, high in axes]
        if len(pairs) == 3 and all(-math.inf < low < high < math.inf for low, high in pairs):
            return tuple(x for pair in pairs for x in pair)
    raise KrrError(
        f"--walls needs three rising ranges in metres, X0:X1,Y0:Y1,Z0:Z1, not {walls!r}."
    )


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise KrrError(f"--{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")


def check_positive(name: str, value: float | None) -> None:
    if value is not None and not 0 < value < math.inf:
        raise KrrError(f"--{name} must be a finite number above 0, not {value:g}.")
