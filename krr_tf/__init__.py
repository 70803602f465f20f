"""Predict a room's response between any source and any receiver from a few dozen of each.

The names in `__all__` and `krr_tf.plots` are the public interface. They load on first use, so
that importing the package does not import TensorFlow.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Evaluation": "evaluation",
    "ImpulseResponses": "data",
    "KrrError": "errors",
    "KrrWarning": "errors",
    "Model": "model",
    "TransferFunctions": "data",
    "auralize": "auralization",
    "evaluate": "evaluation",
    "export": "serving",
    "fit": "fitting.run",
    "load": "io.model_files",
    "predict": "prediction",
    "read_data": "io.reading",
    "read_positions": "io.tables",
    "report": "reporting.page",
    "reproduce": "paper.experiment",
    "save": "io.model_files",
    "select": "data",
    "simulate": "simulation.rooms",
    "suggest": "planning",
    "summarize": "summary",
    "write_data": "io.writing",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
