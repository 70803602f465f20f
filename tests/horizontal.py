"""The manual's kernel, taken from its page, in a module that workers can import."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/guides/research.md"
SOURCE = re.search(r"```python\n(.*?class Horizontal.*?)```", PAGE.read_text(), re.S)[1]
exec(SOURCE)
