"""Limits on the size of a job, checked before any long work."""

from __future__ import annotations

from geospclust.errors import InputError, counted

MOST_ROWS = 20_000_000
MOST_COLUMNS = 1000
MOST_REGIONS, MOST_ZONES = 50, 200
ROWS_PER_REGION = 10
_LEAST_SPREAD = 1e-150  # below this, a variance would round to zero


def check_rows(n: int) -> None:
    if n > MOST_ROWS:
        raise InputError(
            f"{n:,} rows are more than the limit of {MOST_ROWS:,}. Fit on a random sample; "
            "predict has no limit."
        )


def check_columns(widths: dict[str, int]) -> None:
    total = sum(widths.values())
    if total > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The covariates encode to {total:,} columns, over the limit of {MOST_COLUMNS:,}; "
            f"{widest!r} takes {widths[widest]:,}. Use fewer covariates or merge rare categories."
        )


def check_spread(spread: float, name: str) -> None:
    if spread == 0:
        raise InputError(f"The response {name!r} has one value in every row. Choose another.")
    if spread < _LEAST_SPREAD:
        raise InputError(
            f"The response {name!r} varies by only {spread:.0e}, which is too little to compute "
            "with. Give it in smaller units."
        )


def check_zones(count: int) -> None:
    if count > MOST_ZONES:
        raise InputError(
            f"zones has {count:,} different values, over the limit of {MOST_ZONES}. To build "
            "regions out of them, pass them as units instead."
        )


def check_regions(count: int, n: int) -> None:
    if count > MOST_REGIONS:
        raise InputError(
            f"{count} regions are more than the limit of {MOST_REGIONS}. Ask for fewer."
        )
    if n < ROWS_PER_REGION * count:
        remedy = "Add rows" if n < ROWS_PER_REGION else "Ask for fewer regions or add rows"
        raise InputError(
            f"Too few rows: {counted(n, 'usable row')} for {counted(count, 'region')}, and each "
            f"region needs at least {ROWS_PER_REGION}. {remedy}."
        )
