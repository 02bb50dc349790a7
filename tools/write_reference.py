"""Write config/sparsifier.yaml and the tables of docs/parameters.md from the declared settings.

Run `python -m tools.write_reference` after changing a setting; a test checks that it was.
"""

import json
import textwrap
from pathlib import Path

from mac_ros.nodes.settings import BackendNodeSettings, SparsifierNodeSettings
from mac_ros.online.settings import SparsifierSettings
from mac_ros.parameters import Parameter

ROOT = Path(__file__).resolve().parents[1]
MARK = "<!-- The rest is written by tools/write_reference.py. -->\n"
FIRST = ("policy", "budget", "growth_rate", "growth_exponent", "fraction", "connectivity", "period")


def groups() -> dict[str, dict[str, Parameter]]:
    sparsifier, backend = SparsifierNodeSettings.parameters(), BackendNodeSettings.parameters()
    return {
        "mac_sparsifier": {n: sparsifier[n] for n in (*FIRST, *sparsifier) if n not in backend},
        "mac_backend": {name: p for name, p in backend.items() if name not in sparsifier},
        "Both nodes": {name: p for name, p in backend.items() if name in sparsifier},
    }


def yaml_text() -> str:
    lines = ["# Every parameter at its default. Copy this file and pass it as params_file:=..."]
    lines += ["/**:", "  ros__parameters:"]
    for title, parameters in groups().items():
        lines += ["", f"    # ---- {title} ----"]
        for name, parameter in parameters.items():
            lines += [f"    # {line}" for line in textwrap.wrap(parameter.help, 92)]
            lines.append(f"    {name}: {json.dumps(parameter.default)}")
    return "\n".join(lines) + "\n"


def page_text() -> str:
    lines = [(ROOT / "docs/parameters.md").read_text("utf-8").partition(MARK)[0] + MARK.rstrip()]
    for title, parameters in groups().items():
        lines += [
            "",
            f"## {title}",
            "",
            "| parameter | default | live | keyword | meaning |",
            "|---|---|---|---|---|",
        ]
        for name, p in parameters.items():
            marks = f"{'yes' * p.live} | {'yes' * (name in SparsifierSettings.parameters())}"
            missing = [choice for choice in p.choices if choice not in p.help]
            choices = f" One of {', '.join(p.choices)}." if missing else ""
            lines.append(f"| `{name}` | `{json.dumps(p.default)}` | {marks} | {p.help}{choices} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "config/sparsifier.yaml").write_text(yaml_text(), "utf-8")
    (ROOT / "docs/parameters.md").write_text(page_text(), "utf-8")
