"""Run studies, print their tables, and put them in the docs: ``python -m benchmarks paper``."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from benchmarks import (
    coverage,
    drift,
    finding,
    firmness,
    generality,
    houses,
    lines,
    outcomes,
    panels,
    paper,
    scaling,
    speed,
    steps,
    surfaces,
    trials,
    zoning,
)
from benchmarks.runner import markdown

STUDIES = {
    "borders": finding.tables,
    "lines": lines.tables,
    "firmness": firmness.tables,
    "false-borders": firmness.false_borders,
    "steps": steps.tables,
    "time": panels.tables,
    "effects": drift.tables,
    "zones": zoning.tables,
    "trials": trials.tables,
    "paper": paper.tables,
    "shapes": generality.shapes,
    "houses": houses.tables,
    "outcomes": outcomes.tables,
    "coverage": coverage.tables,
    "meuse": surfaces.tables,
    "speed": speed.ratios,
    "scale": scaling.tables,
}


def publish(name: str, table: str) -> None:
    """Replace the table between this name's markers, on whichever docs page has them."""
    marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (Path(__file__).parent.parent / "docs").glob("*.md"):
        text = marked.sub(lambda found: f"{found[1]}{table}\n{found[2]}", page.read_text("utf-8"))
        page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, "all"])
    parser.add_argument("--scale", type=float, default=1, help="multiply the replications")
    parser.add_argument("--jobs", type=int, default=-1, help="replications to run at once")
    parser.add_argument("--docs", action="store_true", help="write the tables into docs/")
    arguments = parser.parse_args()
    for study in STUDIES if "all" in arguments.studies else arguments.studies:
        for name, table in STUDIES[study](arguments.scale, arguments.jobs):
            print(f"\n{name}\n\n{markdown(table)}", flush=True)
            if arguments.docs:
                publish(name, markdown(table))


if __name__ == "__main__":
    main()
