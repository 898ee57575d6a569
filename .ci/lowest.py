"""Print pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "image", "dask")]
for requirement in sum(extras, project["dependencies"]):
    if not (found := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} states no lowest version")
    print(f"{found[1]}=={found[2]}")
