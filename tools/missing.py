"""Print the requirements of the project and of one extra that are not installed."""

import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
pending = project["dependencies"] + project["optional-dependencies"][sys.argv[1]]
while pending:
    requirement = pending.pop()
    name, extra = re.match(r"([\w-]+)(?:\[(\w+)\])?", requirement).groups()
    if name == project["name"]:
        pending += project["optional-dependencies"][extra]
    elif not any(metadata.distributions(name=name)):
        print(requirement)
