"""Prints the dependencies of a2lh[test], each pinned to the lowest version that is allowed."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
names = ("files", "report", "onnx", "dask", "test")
extras = (project["optional-dependencies"][name] for name in names)
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
