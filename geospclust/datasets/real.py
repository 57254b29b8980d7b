"""Real house sales."""

from __future__ import annotations

from importlib import resources
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geospclust.errors import InputError, listing

_AS_THEY_ARE = ["bedrooms", "bathrooms", "floors", "waterfront", "view", "condition", "grade"]
_AREAS = ["sqft_living", "sqft_lot", "sqft_above", "sqft_basement", "sqft_living15", "sqft_lot15"]
_OTHERS = ["price", "date", "yr_built", "yr_renovated", "long", "lat"]


def load_ames() -> gpd.GeoDataFrame:
    """The 2,930 house sales of Ames, Iowa, 2006-2010, as points in WGS84.

    The response is ``price``, in dollars; areas are in square feet. The data is De Cock's
    (2011), with the coordinates added in the R package ``modeldata``. It needs no network.
    """
    with (resources.files(__package__) / "ames.csv").open() as file:
        sales = pd.read_csv(file)
    points = gpd.points_from_xy(sales.pop("longitude"), sales.pop("latitude"))
    return gpd.GeoDataFrame(sales, geometry=points, crs=4326)


def load_king_county(path: str | Path) -> gpd.GeoDataFrame:
    """Prepare the paper's 16 covariates and ``log_price`` from ``kc_house_data.csv``.

    Areas become ``log(1 + area)``. Rows keep the file's order. The file is published on
    Kaggle as "House Sales in King County, USA" and is not shipped with this package.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of kc_house_data.csv.")
    sales = pd.read_csv(path)
    absent = [name for name in _AS_THEY_ARE + _AREAS + _OTHERS if name not in sales]
    if absent:
        raise InputError(f"{path} is not kc_house_data.csv: it lacks {listing(absent)}.")
    date = pd.to_datetime(sales["date"])
    table = sales[_AS_THEY_ARE].join(np.log1p(sales[_AREAS]).add_prefix("log_"))
    table["age"] = date.dt.year - sales["yr_built"]
    table["renovated"] = sales["yr_renovated"] > 0
    table["date"] = date
    table["log_price"] = np.log(sales["price"])
    points = gpd.points_from_xy(sales["long"], sales["lat"])
    return gpd.GeoDataFrame(table, geometry=points, crs=4326)
