"""Put the example jobs and their data into the wheel, without any results left beside them."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Examples(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # an editable install reads them from the checkout
            return
        root = Path(self.root)
        for path in [*root.glob("configs/*.yaml"), *root.glob("sample_data/*.*"), *root.glob("sample_data/*/*.csv")]:
            build_data["force_include"][str(path)] = f"mlinc/packaged/{path.relative_to(root).as_posix()}"
