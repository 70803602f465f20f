"""The requests that TensorFlow Serving runs before it takes any, so that the first is not slow.

They are its `PredictionLog` messages. Those five nested fields are not worth a dependency.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from krr_tf.runtime import tf


def write_warm_up(export: Path, signatures: Iterable[str], inputs: dict[str, np.ndarray]) -> None:
    """One request with these `inputs` for each signature."""
    feeds = b"".join(
        _field(2, _field(1, name.encode()) + _field(2, tf.make_tensor_proto(x).SerializeToString()))
        for name, x in inputs.items()
    )
    with tf.io.TFRecordWriter(str(export / "assets.extra" / "tf_serving_warmup_requests")) as file:
        for signature in signatures:
            request = _field(1, _field(3, signature.encode())) + feeds  # its `model_spec`, `inputs`
            file.write(_field(6, _field(1, request)))  # `predict_log`, and that one's `request`


def _field(number: int, content: bytes) -> bytes:
    """Protobuf's encoding of a string or a message: a tag, its length in base 128, and itself."""
    digits, length = [], len(content)
    while length > 127:
        digits.append(length % 128 + 128)
        length //= 128
    return bytes([number * 8 + 2, *digits, length]) + content
