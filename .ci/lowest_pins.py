"""Print each requirement of pyproject.toml that has a lower bound, pinned at that bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirements in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in requirements:
        if bound := re.match(r"([^<>=]+)>=([0-9.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
