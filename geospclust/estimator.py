"""The scikit-learn estimator. It checks arguments, calls the stages and holds the result."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils import ClassifierTags, Tags
from sklearn.utils.metaestimators import available_if

from geospclust.diagnostics.curves import edge_in_words
from geospclust.diagnostics.findings import Findings
from geospclust.errors import InputError, collected_warnings, give, listing, warn
from geospclust.inputs import frames
from geospclust.inputs.amounts import read_weights
from geospclust.inputs.response import as_trained, class_labels
from geospclust.inputs.training import Given
from geospclust.parallel import on_cores
from geospclust.pipeline import dask_frames as lazy
from geospclust.pipeline import fitting, prediction
from geospclust.pipeline.options import Options
from geospclust.pipeline.result import Result
from geospclust.runtime import progress_bar
from geospclust.scorers import scorer_wants_classes
from geospclust.solvers.settings import EM, Annealed

if TYPE_CHECKING:
    import folium
    from matplotlib.axes import Axes

    from geospclust.diagnostics.moran import Moran
    from geospclust.diagnostics.summary import Summary
    from geospclust.diagnostics.verdict import Verdict
    from geospclust.diagnostics.zone_test import ZoneTest

_ROUTED = {"geometry": True, "offset": True, "time": True, "rasters": True}


class SpatialClusterRegressor(RegressorMixin, BaseEstimator):
    """Regression that finds its own regions: location picks a region, whose network predicts.

    Parameters
    ----------
    n_regions : int, list of int or "auto"
        The number of regions, or the candidates to choose from. "auto" finds up to 50.
    selection : {"auto", "zoning", "cv", "bic"}
        How to choose: as many regions as have real borders, as many zones as describe the map
        well, or by one of the paper's two rules.
    solver : {"em", "annealed"}, EM or Annealed
        Our solver or the paper's, by name or with its settings.
    spatial_penalty, balance_penalty : float
        Weights of the gate's graph-smoothness and equal-shares penalties.
    neighbors : int, {"queen", "rook"} or DistanceBand
        The graph behind the smoothness penalty and Moran's I.
    spatial_effect : bool or "slopes"
        Add a smooth level, shared by all regions; with "slopes", smoothly varying effects too.
    varying : "all", "level" or list of str
        What may differ among regions: everything, the level, or the level and these covariates.
        Zones for a list follow those effects alone, and leave the level to a spatial effect.
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"}
        For a continuous response, a yes/no or a share, a count, a positive amount, or an amount
        that may be zero.
    contiguous : bool
        Make each region one connected piece. Shapes that face across a gap count as joined.
    min_region_size, max_region_size : int or float, optional
        Limits on a region's rows, or on the ``size`` given to ``fit``. Under 1, a share.
    missing : {"warn", "raise"}
        "warn" fills gaps in covariates and leaves rows with no response or location out of
        the fit, and says so.
    crs : optional
        A projected CRS to measure distances in. By default one is chosen from the data.
    random_state : int, optional
        The same seed gives the same result, whatever ``n_jobs`` is. It starts the gate's
        networks; the regions that "auto" finds do not depend on it.
    n_jobs : int, optional
        The cores to use: one by default, and -1 for all.
    device : str
        The PyTorch device. It must support double precision.
    verbose : bool
        Show a progress bar.

    Examples
    --------
    >>> from geospclust.datasets import simulate
    >>> rows = simulate("balanced-strong", 400, random_state=0).train
    >>> X = rows[["x1", "x2", "x3", "x4", "x5", "geometry"]]
    >>> SpatialClusterRegressor(random_state=0).fit(X, rows["y"]).n_regions_
    2
    """

    __metadata_request__fit: ClassVar = _ROUTED | dict.fromkeys(
        ("graph", "boundary", "sample_weight", "units", "zones", "size", "groups"), True
    )
    __metadata_request__predict: ClassVar = _ROUTED
    __metadata_request__predict_proba: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED | {"sample_weight": True}

    def __init__(
        self,
        n_regions: int | str | list[int] = "auto",
        *,
        selection: str = "auto",
        solver: str | EM | Annealed = "em",
        spatial_penalty: float = 0.08,
        balance_penalty: float = 0.002,
        neighbors: Any = 8,
        spatial_effect: bool | str = False,
        varying: str | list[str] = "all",
        family: str = "gaussian",
        contiguous: bool = False,
        min_region_size: float | None = None,
        max_region_size: float | None = None,
        missing: str = "warn",
        crs: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        device: Any = "cpu",
        verbose: bool = False,
    ) -> None:
        self.n_regions = n_regions
        self.selection = selection
        self.solver = solver
        self.spatial_penalty = spatial_penalty
        self.balance_penalty = balance_penalty
        self.neighbors = neighbors
        self.spatial_effect = spatial_effect
        self.varying = varying
        self.family = family
        self.contiguous = contiguous
        self.min_region_size = min_region_size
        self.max_region_size = max_region_size
        self.missing = missing
        self.crs = crs
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.device = device
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        if self.family == "binomial":  # scorers ask only a classifier for probabilities
            tags.estimator_type, tags.regressor_tags = "classifier", None
            tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def __dir__(self) -> list[str]:
        """The names, without working out any result. scikit-learn's own evaluates them all."""
        absent = () if self.family == "binomial" else ("predict_proba", "classes_")
        return [name for name in object.__dir__(self) if name not in absent]

    def _get_fitted_attr_html(self, doc_link: str = "") -> Any:
        """For a notebook's display: only the results that are there already."""
        shown = BaseEstimator()
        vars(shown).update({name: v for name, v in vars(self).items() if name.endswith("_")})
        found = shown._get_fitted_attr_html(doc_link)
        found.estimator_class = type(self)
        return found

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        geometry: Any = None,
        graph: Any = None,
        boundary: Any = None,
        offset: Any = None,
        sample_weight: Any = None,
        units: Any = None,
        zones: Any = None,
        size: Any = None,
        groups: Any = None,
        time: Any = None,
        rasters: Any = None,
    ) -> Self:
        """Find the regions and fit their experts.

        Parameters
        ----------
        X : GeoDataFrame, or any table or array
            The covariates.
        y : Series, array or str
            The response, or its column in ``X``. A Series is matched to ``X`` by index, or by
            position if ``X`` has none.
        geometry : GeoSeries or array of shape (n, 2), optional
            The locations, if ``X`` has none.
        graph : libpysal Graph or W, optional
            Used in place of ``neighbors``, and matched to ``X`` by id.
        boundary : polygons, optional
            The study area, to which the regions are clipped.
        offset : Series, array or str, optional
            A known term of the linear predictor: for counts, the log of the exposure.
        sample_weight : Series, array or str, optional
            As in scikit-learn's GLMs. For a share, its trials; for a rate, its exposure.
        units : Series, array, str or polygons, optional
            Rows with one value, or in one polygon, share a region.
        zones : Series, array, str, polygons or lines, optional
            Your own regions, or the lines between them. Nothing is searched.
        size : Series, array or str, optional
            What the size limits count in place of rows. "area" is the regions' own, in km².
        groups : Series, array or str, optional
            Rows with one value share noise, such as the strips of a trial or a survey's clusters.
        time : Series, array or str, optional
            Each row's date, or a number such as a year. The level then follows a trend, and the
            differences between regions may change with it.
        rasters : dict, optional
            Names and files of further covariates. Each is read at a row's point, or averaged over
            its polygon. Prediction reads the same files, unless it is given others or the columns.
        """
        options = Options.check(self.get_params(deep=False))
        data = Given(
            X,
            y,
            geometry,
            boundary,
            offset,
            sample_weight,
            units,
            zones,
            size,
            groups,
            time,
            rasters,
        )
        with (
            collected_warnings() as notes,
            on_cores(self.n_jobs),
            progress_bar(self.verbose) as progress,
        ):
            result = fitting.fit(options, data, graph, progress)
        self._hold(replace(result, notes=notes))
        for note in notes:
            give(note)
        return self

    def _hold(self, result: Result) -> None:
        self._fitted = Findings(result)
        self.labels_, self.selection_ = result.labels.copy(), result.selection.copy()
        self.n_regions_ = result.predictor.n_regions
        self.feature_names_in_ = np.array(result.predictor.encoder.given, dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)

    @property
    def _findings(self) -> Findings:
        if not hasattr(self, "_fitted"):
            raise NotFittedError("This model is not fitted yet. Call fit first.")
        return self._fitted

    def predict(
        self,
        X: Any,
        *,
        geometry: Any = None,
        offset: Any = None,
        soft: bool = False,
        time: Any = None,
        rasters: Any = None,
    ) -> Any:
        """The mean response, from each row's own region or, if ``soft``, averaged over regions.

        ``time`` is one time for all rows, or one each, in place of the column that was fitted.
        Returns an array, or a lazy Series for a dask-geopandas frame.
        """
        predictor = self._findings.result.predictor
        beside = {"geometry": geometry, "offset": offset, "time": time, "rasters": rasters}
        if lazy.is_lazy(X):
            return lazy.predict(predictor, X, self.missing, soft, **beside)
        with on_cores(self.n_jobs):
            mean = prediction.predict(predictor, X, self.missing, soft, **beside).mean
        if predictor.response.classes and scorer_wants_classes():
            return class_labels(predictor.response)[(mean > 0.5).astype(int)]
        return mean

    def _is_binomial(self) -> bool:
        fitted = getattr(self, "_fitted", None)
        family = self.family if fitted is None else fitted.result.predictor.response.family
        if family != "binomial":
            raise AttributeError("Only a model with family='binomial' has classes.")
        return True

    @property
    def classes_(self) -> np.ndarray:
        """The two values of a yes/no response, sorted as scikit-learn sorts them."""
        self._is_binomial()
        return np.sort(class_labels(self._findings.result.predictor.response))

    @available_if(_is_binomial)
    def predict_proba(
        self,
        X: Any,
        *,
        geometry: Any = None,
        offset: Any = None,
        time: Any = None,
        rasters: Any = None,
    ) -> np.ndarray:
        """The probability of each of ``classes_``, ``(n, 2)``, for ``family="binomial"``."""
        predictor = self._findings.result.predictor
        if lazy.is_lazy(X):
            raise InputError("For a Dask frame use predict, which gives the probability of yes.")
        rows = prediction.read_rows(predictor, X, self.missing, geometry, offset, time, rasters)
        yes = prediction.in_chunks(predictor, *rows).mean
        return np.column_stack([1 - yes, yes])[:, np.argsort(class_labels(predictor.response))]

    def predict_interval(
        self,
        X: Any,
        *,
        level: float = 0.9,
        geometry: Any = None,
        offset: Any = None,
        time: Any = None,
        rasters: Any = None,
    ) -> np.ndarray:
        """Lower and upper bounds, ``(n, 2)``: for a new response, or a yes/no probability."""
        predictor = self._findings.result.predictor
        rows = prediction.read_rows(predictor, X, self.missing, geometry, offset, time, rasters)
        return prediction.intervals(predictor, *rows, level)

    def predict_region(self, where: Any) -> Any:
        """The region of each place: an array, or a lazy Series for a dask-geopandas frame."""
        predictor = self._findings.result.predictor
        if lazy.is_lazy(where):
            return lazy.predict_region(predictor, where, self.missing)
        return prediction.assign(predictor, where, self.missing).labels

    def predict_region_proba(self, where: Any) -> np.ndarray:
        """The probability of each region at each place, ``(n, K)``."""
        return prediction.assign(self._findings.result.predictor, where, self.missing).prob

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        geometry: Any = None,
        offset: Any = None,
        time: Any = None,
        rasters: Any = None,
    ) -> float:
        """R² of the predictions, over the rows that have a response and a location."""
        predicted = self.predict(X, geometry=geometry, offset=offset, time=time, rasters=rasters)
        frames.check_order(X, y=y, geometry=geometry, offset=offset, sample_weight=sample_weight)
        table = frames.split(X, geometry)[0]
        series, _ = frames.column(y, table, "y")
        observed = as_trained(series, self._findings.result.predictor.response)
        known, weight = np.isfinite(observed + predicted), read_weights(sample_weight, table)
        if weight is not None:
            if (odd := known & np.isnan(weight)).any():
                raise InputError(
                    f"sample_weight is missing in rows {listing(table.index[odd])}. Give those "
                    "rows a weight, or 0 to leave them out."
                )
            weight = weight[known]
        return float(r2_score(observed[known], predicted[known], sample_weight=weight))

    @property
    def regions_(self) -> gpd.GeoDataFrame:
        """One row a region, in the input's CRS."""
        return self._findings.regions.copy()

    @property
    def verdict_(self) -> Verdict:
        """Whether the data has borders, drifts or is uniform, and on what ``evidence``.

        Unless the regions were chosen by the default rule, this takes as long as a fit with it.
        """
        return self._findings.verdict

    @property
    def borders_(self) -> gpd.GeoDataFrame:
        """A line for each pair of regions that meet, with its ``step`` and whether it is ``real``.

        The step is ``region_b`` less ``region_a``, at the border and like for like. If the regions
        were learned, its bounds do not allow for their having been chosen to differ.
        """
        return self._findings.measured_borders.copy()

    def border_steps(self, along: str = "border", level: float = 0.95) -> pd.DataFrame:
        """The step from ``region_a`` to ``region_b`` and its bounds, on the link scale.

        They are at points along each border, with their ``distance`` along it; or with
        ``along="time"``, for each period, measured on that period's rows alone.
        """
        return self._findings.border_steps(along, level)

    def trend(self, level: float = 0.95) -> pd.DataFrame:
        """After ``time=``, each region's ``index`` at each ``time``, with ``lower`` and ``upper``.

        The index is the level on the link scale, like for like and with any season, less its
        average over the rows' times.
        """
        return self._findings.trend(level).copy()

    def border_bands(self, level: float = 0.9) -> gpd.GeoDataFrame:
        """Polygons within which no region reaches this probability."""
        return self._findings.border_bands(level)

    @property
    def zone_test_(self) -> ZoneTest:
        """After ``zones=``, the test that they differ: ``statistic``, ``p_value`` and ``table``."""
        if not self._findings.has_zones:
            raise AttributeError(
                "zone_test_ is for your own zones: fit(X, y, zones=...). Learned regions were "
                "chosen to differ; see verdict_ and borders_ for those."
            )
        return self._findings.zone_test

    @property
    def units_(self) -> pd.DataFrame:
        """After ``units=``, each ``unit``'s ``region``, ``n_obs`` and any relativities.

        Units given as polygons are all there, with or without rows.
        """
        if not self._findings.has_units:
            raise AttributeError(
                "units_ is for a model that keeps units whole: fit(X, y, units=...)."
            )
        return self._findings.units.copy()

    @property
    def observations_(self) -> gpd.GeoDataFrame:
        """Each input row's region, probability, observed and fitted values and residual."""
        return self._findings.observations()

    @property
    def moran_(self) -> Moran:
        """Moran's I of the residuals: ``I``, ``expected``, ``z`` and a two-sided ``p_value``."""
        return self._findings.moran

    @property
    def graph_(self) -> Any:
        """The smoothness penalty's weights, as a libpysal ``Graph`` on the input's index."""
        return self._findings.graph

    def diagnostics(self) -> pd.DataFrame:
        """Size, in-sample errors and Moran's I, for each region and for ``"all"``."""
        return self._findings.diagnostics.copy()

    def local_moran(self, alpha: float = 0.05) -> gpd.GeoDataFrame:
        """Hot and cold spots of the residuals, at a false discovery rate of ``alpha``."""
        return self._findings.spots(alpha)

    def sensitivities(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's average slope in each region. Bounds take the regions as given."""
        return self._findings.sensitivities(level)

    def local_effects(self, where: Any = None) -> gpd.GeoDataFrame:
        """Each numeric covariate's effect per unit, and its standard error, at each place.

        ``where`` is as for ``predict_region``; by default it is the training rows. Effects that
        drift are mapped even if the model was fitted without ``spatial_effect="slopes"``.
        """
        if where is None:
            return self._findings.own_local_effects.copy()
        predictor = self._findings.result.predictor
        geometry, xy, unit = prediction.read_places(predictor, where, self.missing)
        table = self._findings.local_effects(
            xy, prediction.in_chunks(predictor, xy, unit=unit).labels
        )
        crs = geometry.crs or predictor.projection.source
        return gpd.GeoDataFrame(
            table.set_axis(geometry.index), geometry=geometry.array.copy(), crs=crs
        )

    def response_curves(
        self, feature: str, level: float = 0.95, *, values: Any = None
    ) -> pd.DataFrame:
        """The mean along one covariate, the others at each region's medians.

        It is given at round values over the covariate's whole range, or at your own ``values``.
        Bounds take the regions as given.
        """
        return self._findings.response_curves(feature, level, values=values)

    def optimum(self, feature: str, cost: float = 0) -> pd.DataFrame:
        """For each region, the ``value`` of a covariate that pays best, with 95% bounds.

        That is where the mean response less ``cost`` times the covariate is highest, among the
        values that were tried. ``at_edge`` marks an answer at the least or greatest of those.
        """
        table = self._findings.optimum(feature, cost)
        if text := edge_in_words(table, feature):
            warn("edge", text)
        return table

    def explain(
        self,
        X: Any,
        *,
        geometry: Any = None,
        offset: Any = None,
        time: Any = None,
        rasters: Any = None,
    ) -> pd.DataFrame:
        """Each prediction as a sum of parts, on the link scale.

        The columns are ``base`` (the average training row's), one for each covariate,
        ``location``, and any ``time`` and ``offset``. A covariate with one of those names gets
        ``_1``.
        """
        if lazy.is_lazy(X):
            raise InputError("explain needs the rows in memory. Call compute() on the frame first.")
        predictor = self._findings.result.predictor
        with on_cores(self.n_jobs):
            rows = prediction.read_rows(predictor, X, self.missing, geometry, offset, time, rasters)
            parts = self._findings.explainer(*rows)
        return parts.set_axis(X.index) if isinstance(X, pd.DataFrame) else parts

    def summary(self) -> Summary:
        """One screen on the regions, the fit and what to watch for."""
        from geospclust.diagnostics.summary import summarise

        return summarise(self._findings)

    def plot(
        self, kind: str = "regions", *, feature: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw one static figure.

        ``kind`` is "regions", "confidence", "residuals", "moran", "selection", "history",
        "sensitivities", "border", "trend", or with a ``feature`` "curves" or "effect".
        """
        from geospclust.outputs.pages.plots import plot

        return plot(self._findings, kind, feature, ax)

    def explore(
        self,
        m: folium.Map | None = None,
        *,
        title: str | None = None,
        tiles: Any = None,
        leaflet: str | Path | None = None,
    ) -> folium.Map:
        """An interactive map of the regions, borders, varying effects and residuals.

        Parameters
        ----------
        m : folium.Map, optional
            A map to add the layers to.
        tiles : optional
            A basemap, as ``folium.TileLayer`` takes it. By default an OpenStreetMap one is
            shown when there is a network; False for none.
        leaflet : path, optional
            A folder with ``leaflet.js`` and ``leaflet.css``, inlined so the map works offline.
        """
        from geospclust.outputs.pages.webmap import explore

        return explore(self._findings, m, title, tiles, leaflet)

    def report(
        self, path: str | Path, *, title: str | None = None, leaflet: str | Path | None = None
    ) -> None:
        """Write one self-contained HTML page. With ``leaflet`` it holds the interactive map too."""
        from geospclust.outputs.pages.report import write_report

        write_report(self._findings, Path(path), title, leaflet)

    def to_file(self, path: str | Path) -> None:
        """Write the regions as .shp, .shp.zip, .gpkg, .geojson, .fgb or .parquet."""
        from geospclust.outputs.colours import colours_of
        from geospclust.outputs.files.gis import write_regions

        write_regions(self._findings.regions, colours_of(self._findings), Path(path))

    def to_raster(
        self,
        path: str | Path,
        what: str = "predicted",
        *,
        rasters: Any = None,
        resolution: float | None = None,
        fixed: Any = None,
        interval: float | None = None,
        time: Any = None,
    ) -> None:
        """Write a surface over the study area as a GeoTIFF. It uses all cores, or ``n_jobs``.

        Parameters
        ----------
        what : str
            "predicted" (at an offset of zero), "region", "location" (what the place adds, on the
            link scale), or a numeric covariate's name for its effect and standard error.
        rasters : dict, optional
            Files for covariates, in place of those that were fitted. The first gives the grid.
        resolution : float, optional
            The side of a cell, in the units of the CRS. For data in degrees, 1 or more is metres.
        fixed : dict, optional
            One value for each covariate that has no raster.
        interval : float, optional
            A level such as 0.9 adds the bands ``lower`` and ``upper``.
        time : optional
            The time to predict for.
        """
        from geospclust.outputs.files.geotiff import Request, write_surfaces

        request = Request([what], rasters, resolution, fixed, interval, time)
        with on_cores(self.n_jobs or -1), progress_bar(self.verbose) as progress:
            write_surfaces(self._findings, Path(path), request, progress)

    def save(self, path: str | Path) -> None:
        """Write the model to one versioned file, which holds the training rows but no pickle."""
        from geospclust.storage.archive import save

        save(self._findings.result, Path(path))


def load(path: str | Path) -> SpatialClusterRegressor:
    """Read a model that ``save`` wrote. It runs on the CPU."""
    from geospclust.storage.archive import damaged, read

    result = read(Path(path))
    try:
        model = SpatialClusterRegressor(**result.settings)
    except TypeError as error:
        raise damaged(Path(path), f"settings: {error}") from None
    model._hold(result)
    return model
