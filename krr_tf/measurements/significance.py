"""The one rule by which a refinement, or a correction, is kept."""

import numpy as np
from scipy.special import ndtr, ndtri


def improves(before: np.ndarray, after: np.ndarray, tries: int = 1) -> bool:
    """Whether the log errors [n] at left-out positions fell by more than chance.

    That is one standard error, or as many more as keep its odds where this is one of many `tries`.
    """
    gains, errors = before - after, -ndtri(ndtr(-1) / tries)
    return len(gains) > 1 and bool(gains.mean() > errors * gains.std(ddof=1) / np.sqrt(len(gains)))
