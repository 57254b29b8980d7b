"""What to run next when the regions are not the whole answer, as the user would type it."""

from __future__ import annotations

import shlex

from geospclust.diagnostics.verdict import Verdict
from geospclust.pipeline.result import Result

_WITH_VALUE = ("--regions", "--selection", "--zones", "--out")
_ALONE = ("--spatial-effect", "--spatial-slopes")


def _command(earlier: str, added: str, suffix: str) -> str:
    """The earlier command with another model, written to a folder beside the first."""
    words, kept, out = iter(shlex.split(earlier)), [], "out"
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in _WITH_VALUE:
            value = value if equals else next(words, "")
            out = value if flag == "--out" else out
        elif flag not in _ALONE:
            kept.append(word)
    out = out.rstrip("/\\")
    return shlex.join(
        [*kept, *added.split(), "--out", suffix if out in ("", ".", "..") else f"{out}-{suffix}"]
    )


def next_steps(result: Result, verdict: Verdict) -> dict[str, str]:
    """For each further question worth asking, the call or command that answers it."""
    settings = result.settings
    steps: dict[str, str] = {}
    if verdict.kind == "borders":
        return steps
    command = result.source.get("command", "")
    if command.startswith("geospclust demo"):
        return steps
    typed = bool(command)
    refit = "model.set_params({}).fit(X, y)".format
    if verdict.kind == "uniform":
        if result.predictor.n_regions > 1:
            call = _command(command, "--regions 1", "one") if typed else refit("n_regions=1")
            steps["For the one model that the data supports"] = call
        else:
            steps["For each covariate's effect"] = (
                "open report.html" if command else "model.sensitivities()"
            )
        return steps
    if settings["spatial_effect"] != "slopes":
        goal = "For maps of the effects" if verdict.varying else "For better predictions"
        call = refit("n_regions=1, spatial_effect='slopes'") + ".local_effects()" * bool(
            verdict.varying
        )
        steps[f"{goal} (--spatial-slopes)"] = (
            _command(command, "--regions 1 --spatial-slopes", "slopes") if typed else call
        )
    elif verdict.varying and not command:
        steps["For a map of an effect"] = f"model.plot('effect', feature={verdict.varying[0]!r})"
    if settings["selection"] != "zoning" and result.predictor.n_regions == 1:
        call = refit("n_regions='auto', selection='zoning', spatial_effect=False")
        steps["For zones all the same (--selection zoning)"] = (
            _command(command, "--selection zoning", "zones") if typed else call
        )
    return steps
