import pytest

import geospclust as gsc
from tests.helpers import HOSTILE


@pytest.mark.parametrize(
    "kind",
    [
        "regions",
        "confidence",
        "residuals",
        "moran",
        "selection",
        "history",
        "sensitivities",
        "curves",
        "effect",
    ],
)
def test_every_plot_draws_whatever_the_names(hostile, kind):
    import matplotlib.pyplot as plt

    ax = hostile.plot(kind, feature={"curves": f"kind {HOSTILE}", "effect": "b"}.get(kind))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ax.figure, "_layout_engine", None)
        ax.figure.canvas.draw()
    assert ax.collections or ax.lines
    plt.close(ax.figure)


def test_a_mistyped_plot(model):
    with pytest.raises(gsc.InputError, match="Did you mean 'residuals'"):
        model.plot("residual")
