"""What a fit warned of still holds for whatever is made from its model."""

import warnings

from krr_tf.calibration.findings import is_settled
from krr_tf.errors import KrrWarning
from krr_tf.model.record import Model

REPEATED = "From the model's fit: "


def repeat_doubts(model: Model) -> None:
    """Warn, on behalf of a public function."""
    for doubt in model.warnings:
        if not is_settled(doubt):
            warnings.warn(REPEATED + doubt, KrrWarning, stacklevel=3)
