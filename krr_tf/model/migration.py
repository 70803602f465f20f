"""Records as earlier formats stored them, brought up to date. Each is known by its fields."""

from typing import Any, NamedTuple

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.calibration.record import uncalibrated
from krr_tf.fullband.levels import with_levels
from krr_tf.kernels.catalog import specular_of
from krr_tf.model.record import Figures, Powers, Solution
from krr_tf.solvers.dense import fits_densely

Fields = dict[str, Any]


class EarlierSolution(NamedTuple):
    """A subband of formats 1 to 4, of which its model needs more than today's record holds."""

    solution: Solution  # with no lambda, which was its band's
    floor: float  # of the error at a measured pair
    stated: np.ndarray | None  # before format 3: its mean error, and two of `expected_db`


def migrated(records: dict[str, type], name: str, fields: Fields) -> Any:
    """Today's record, among `records`, for one that any format stored by this `name`."""
    if name == "Calibration" and "signal" in fields:
        name = "Variances"
    if name == "Band" and "calibration" in fields:
        fields["variances"] = fields.pop("calibration")
    if name == "Powers" and "rough" in fields:
        fields["misfit"] = fields.pop("rough")
    if name == "Settings":
        fields.setdefault("calibrate", "off")
    if name == "Solution" and "gain" in fields:
        return _solution(fields)
    if name == "Figures" and "means" not in fields:
        fields["means"] = None  # until its model gives them
    if name == "Model" and "axes_shown" in fields:
        fields = _model(fields)
    if name == "Model" and (stored := fields.get("full_band")) and hasattr(stored.levels, "shape"):
        # Before format 6 they were smoothed powers, and what they came from is still there.
        rate = fields["timing"].sample_rate
        fields["full_band"] = with_levels(stored, rate, float(fields["sound_speed"]))
    return records[name](**fields)


def _solution(old: Fields) -> EarlierSolution:
    if "frames" not in old:  # format 1: a transfer function is one frame
        old |= {key: np.array([old[key]]) for key in ("gain", "quadrupole", "weights")}
        old |= {"frames": np.zeros(1, int), "profile": np.ones(1), "silenced": 0.0}
    stated, steady = old.get("stated"), old.get("steady", np.nan)
    if "error" in old:
        keys = ("error", "expected_nmse_db", "expected_receiver_nmse_db")
        stated = np.array([old[key] for key in keys], float)
    powers = Powers(
        total=old["power"],
        background=float(np.fmin(old["noise"], steady) + old["silenced"]),
        signal=old["signal"],
        white=old["noise"],
        noise=steady,
        misfit=old["floor"] if stated is None else 0.0,
        profile=old["profile"],
        nearness=old.get("nearness", (0.0, 0.0)),
    )
    variance = old.get("probed")
    if variance is not None:
        variance = variance.T[:2] * [[old["signal"]], [old["noise"]]]
    direct = np.c_[old["gain"], old["quadrupole"].reshape(-1, 9)].astype(complex)
    kept = {key: old[key] for key in Solution._fields if key in old}
    solution = Solution(**kept, direct=direct, reg=np.nan, powers=powers, variance=variance)
    return EarlierSolution(solution, old["floor"], stated)


def _model(old: Fields) -> Fields:
    grid, bands, earlier = Grid(old["sources"], old["receivers"]), old["bands"], old["solutions"]
    if "calibration" not in old:  # format 1
        old |= {"calibration": uncalibrated(*grid), "located": grid}
        old |= {"centres": np.arange(len(old["frequencies"])), "early": None, "pairs": None}
    specular = specular_of(bands[0].kernel) if old.pop("axes_shown") else None
    figures = old.get("figures") or _stated_figures(earlier)
    means = np.full(figures.errors.shape, np.nan)
    if old["pairs"] is None and not fits_densely(*map(len, grid)):  # its map is of a subset
        means[:, 0] = figures.errors[:, 0] / figures.factors[:, 0]
    floors = np.c_[figures.floors, [x.floor for x in earlier]]
    return old | {
        "axes": None if specular is None else specular.axes,
        "solutions": tuple(x.solution._replace(reg=bands[x.solution.band].reg) for x in earlier),
        "figures": figures._replace(floors=floors, means=means),
    }


def _stated_figures(earlier: list[EarlierSolution]) -> Figures:
    """Before format 3 nothing was left out, and each subband stated its own."""
    stated = np.array([np.full(3, np.nan) if x.stated is None else x.stated for x in earlier])
    ones, floors = np.ones(stated.shape), np.array([[x.floor] for x in earlier])
    errors, expected, unknown = ones * stated[:, :1], stated[:, [1, 2, 1]], ones * np.nan
    return Figures(ones, ones * floors, errors, unknown, expected, unknown, ~np.isnan(expected))
