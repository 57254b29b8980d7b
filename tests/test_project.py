"""The README, the notebooks and the packaging work as they say."""

import inspect
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import geopandas as gpd
import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import geospclust as gsc
from geospclust.cli import build_parser
from tests.helpers import ROOT, real_file


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales = gsc.datasets.load_ames()[::6].copy()
    monkeypatch.setattr(gsc.datasets, "load_ames", lambda: sales)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert len(names["model"].local_effects()) == len(sales)
    assert names["zones"].n_regions_ == 5
    assert {"regions.shp", "map.html"} <= {path.name for path in tmp_path.iterdir()}


def code_spans(page):
    """The inline code of a page, outside its examples."""
    text = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / page).read_text())
    return re.findall(r"`([^`]+)`", text)


def test_the_reference_names_everything_public(model):
    """Each name has an entry of its own, as a whole word, and so has each of its arguments."""
    api, estimator = code_spans("api.md"), gsc.SpatialClusterRegressor
    entries = {re.match(r"(?:datasets\.)?(\w*)", span)[1] for span in api} | {"datasets"}
    public = {name: getattr(gsc, name) for name in gsc.__all__}
    public |= {name: getattr(gsc.datasets, name) for name in gsc.datasets.__all__}
    public |= {
        name: getattr(estimator, name, value)
        for name, value in (vars(estimator) | vars(model)).items()
        if not name.startswith(("_", "set_"))
    }
    assert sorted(set(public) - entries) == []

    paragraphs = re.split(r"\n(?=\n|\|)", (ROOT / "docs/api.md").read_text())  # or table rows
    shared = next(text for text in paragraphs if "All three functions take" in text)
    absent = []
    for name, value in public.items():
        if value is estimator or not (inspect.isfunction(value) or is_settings(value)):
            continue
        text = " ".join(p for p in paragraphs if re.search(rf"`(datasets\.)?{name}[`(]", p))
        if name in ("evaluate", "compare", "stability"):
            text += shared + ("`cv` `log_target`" if "the same" in text else "")
        words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
        absent += [(name, p) for p in inspect.signature(value).parameters if p not in words]
    assert [pair for pair in absent if pair[1] != "self"] == []


def is_settings(value):
    return inspect.isclass(value) and not issubclass(value, Exception)


def test_the_reference_names_every_command_and_flag():
    parsers = build_parser()._subparsers._group_actions[0].choices
    flags = {flag for parser in parsers.values() for flag in parser._option_string_actions}
    named = {span.split()[0] for span in code_spans("commands.md")}
    assert (flags | set(parsers)) - named == {"-h", "--help"}
    assert {name for name in named if name.startswith("--")} <= flags


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run(path, tmp_path, monkeypatch):
    data = shutil.copytree(ROOT / "data", tmp_path / "data")
    if "king_county" in path.name:  # the large files are thinned, to save minutes
        sales = pd.read_csv(real_file("kc_house_data.csv"))
        sales[::25].to_csv(data / "kc_house_data.csv", index=False)
    if "rating" in path.name:
        gpd.read_parquet(real_file("belgium.parquet"))[::12].to_parquet(data / "belgium.parquet")
    if "appears" in path.name:
        counties = gpd.read_parquet(real_file("medicaid.parquet"))
        counties.query("state in ['KY', 'TN'] and year > 2011").to_parquet(
            data / "medicaid.parquet"
        )
    monkeypatch.delenv("GEOSPCLUST_DATA", raising=False)
    (tmp_path / "notebooks").mkdir()
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("load_ames()", "load_ames()[::6].copy()")
    NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path / "notebooks"}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def test_an_install_from_git_runs_the_demo_outside_the_checkout(tmp_path):
    """pip builds a wheel from the URL and installs it. Dependencies come from this environment."""

    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    python = str(tmp_path / "env/bin/python")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        f"git+{ROOT.as_uri()}",
    )
    site = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert str(tmp_path) in run(python, "-c", "import geospclust; print(geospclust.__file__)")
    sales = site / "geospclust/datasets/ames.csv"
    sales.write_text("\n".join(sales.read_text().splitlines()[::10]))  # which saves a minute
    assert "map.html" in run(str(tmp_path / "env/bin/geospclust"), "demo", "--out", "demo")
    assert (tmp_path / "demo/report.html").exists()
