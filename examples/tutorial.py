"""Run the code of docs/tutorial.md. Its figures and its saved result go to the current folder."""

import re
from pathlib import Path

page = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")
exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
