"""Records as earlier formats stored them, brought up to date."""

from typing import Any

import numpy as np

from krr_tf.acoustics.geometry import Grid
from krr_tf.measurements.calibration.record import uncalibrated
from krr_tf.model.uncertainty.figures import as_stated

Fields = dict[str, Any]


def migrated(name: str, fields: Fields) -> tuple[str, Fields]:
    """Today's name and fields of a record, whichever format it is from.

    The parts of an unfinished fit carry no version, so each change is known by what it replaced.
    Format 4 only added fields that have defaults.
    """
    if name == "Calibration" and "signal" in fields:
        return "Variances", fields
    if name == "Band" and "calibration" in fields:
        fields["variances"] = fields.pop("calibration")
    if name == "Settings":
        fields.setdefault("calibrate", "off")
    if name == "Model" and "calibration" not in fields:
        grid = Grid(fields["sources"], fields["receivers"])
        fields |= {"calibration": uncalibrated(*grid), "located": grid}
        fields |= {"centres": np.arange(len(fields["frequencies"])), "early": None, "pairs": None}
    if name == "Solution" and "frames" not in fields:  # a transfer function is one frame
        fields |= {key: np.array([fields[key]]) for key in ("gain", "quadrupole", "weights")}
        fields |= {"frames": np.zeros(1, int), "profile": np.ones(1), "silenced": 0.0}
    if name == "Solution" and "error" in fields:
        keys = ("error", "expected_nmse_db", "expected_receiver_nmse_db")
        fields["stated"] = np.array([fields.pop(key) for key in keys], float)
    if name == "Model" and "figures" not in fields:
        fields["figures"] = as_stated(fields["solutions"])
    return name, fields
