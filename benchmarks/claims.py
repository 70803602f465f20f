"""Look for why the paper's directed kernel gains so little: python -m benchmarks.claims [PART ...].

Each part changes one thing in the paper's experiment at 1150 Hz. The noise is drawn for that
frequency alone, so compare the parts with `stopping`, and not with `reproduce`.
"""

from typing import Any
from unittest.mock import patch

import numpy as np

import krr_tf
from benchmarks.command import run_parts
from krr_tf.fitting.request import request_of
from krr_tf.fitting.run import run_fit
from krr_tf.kernels import catalog
from krr_tf.kernels.directed import initial_directed
from krr_tf.settings import settle


def show(label: str, room: tuple[Any, Any], kernel: str, thorough: bool = True) -> None:
    settings = settle(kernel, direct="free-field")._replace(thorough=thorough)
    model = run_fit(request_of(room[0]), settings)
    losses = 10 / np.log(10) * model.bands[0].losses
    print(
        f"{label}, {kernel}: NMSE {krr_tf.evaluate(model, room[1]).mean_nmse_db:.2f} dB, "
        f"leave-one-out {losses.min():.2f} dB, {len(losses) - 1} steps",
        flush=True,
    )


def stopping() -> None:
    room = krr_tf.simulate([1150], noise_seed=0)
    for kernel in ("uniform", "sunken-sphere", "directed"):
        show("unchanged", room, kernel)
    show("the stopping rule of fit", room, "directed", thorough=False)


def initialisation() -> None:
    room = krr_tf.simulate([1150], noise_seed=0)
    for beta in (1.0, 50.0):

        def initial(axis: np.ndarray, beta: float = beta) -> Any:
            return initial_directed(axis)._replace(beta=np.r_[0.0, np.full(24, beta)])

        with patch.object(catalog, "initial_directed", initial):
            show(f"beta from {beta:g}", room, "directed")


def image_order() -> None:
    room = krr_tf.simulate([1150], noise_seed=0, max_order=2)
    for kernel in ("uniform", "sunken-sphere", "directed"):
        show("images to order 2", room, kernel)


if __name__ == "__main__":
    run_parts(__doc__, stopping, initialisation, image_order)
