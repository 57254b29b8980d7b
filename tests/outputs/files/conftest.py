import pytest

from geospclust.cli import main
from tests.faults import regressor, sales


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def sales_model(tmp_path_factory):
    """The file of a model fitted to ``sales()``."""
    path = tmp_path_factory.mktemp("sales") / "model.gsc"
    regressor().fit(sales(), "value").save(path)
    return path


@pytest.fixture
def predict(sales_model, here):
    """The predict command, which must succeed. It returns the name of its output."""

    def run(source, out, *options):
        assert main(["predict", str(sales_model), source, "--out", out, "--quiet", *options]) == 0
        return out

    return run
