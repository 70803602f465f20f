"""Results as JSON."""

import json
import math
from typing import Any


def json_text(values: dict[str, Any]) -> str:
    """Arrays become lists, and what is not finite becomes null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(values))
