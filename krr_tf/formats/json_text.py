"""Results as JSON."""

import json
from typing import Any


def json_text(values: dict[str, Any]) -> str:
    """Arrays become lists, and what is not finite becomes null."""
    text = json.dumps(values, default=lambda array: array.tolist())
    return json.dumps(json.loads(text, parse_constant=lambda _: None))
