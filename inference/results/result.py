"""Define `FitResult`, which `fit` returns, and `load_result`, which opens a saved one."""

import copy
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from ..common.errors import InputError
from .findings import STORED, Findings
from .report.page import summary_html
from .report.records import RecordSource, RecordTable
from .report.store import read_result, save_result, to_arviz
from .report.text import render

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from jaxq import Queue

    from ..models.model import Model
    from ..periods import Periods
    from .predicting.prediction import Prediction


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Findings):
    """Estimates, and whether to trust them. `print` shows them as a table.

    Args:
        model: The model's name.
        options: The settings beyond the model's name, such as the order, thresholds and trends.
        method: The method that was asked for, or chosen.
        counts: How many periods of each kind were fitted.
        parameters: An `Estimate` for each parameter.
        derived: An `Estimate` for each derived quantity, such as the load and the number of events.
        groups: With `vary`, each record's own value.
        status: "ok", "unconverged", or in `fit_many` "failed".
        converged: Whether the search and any sampler can be trusted.
        fit_p_value: The joint p-value of the tests of fit; None if nothing could be tested.
        unidentified: The parameters that the data cannot fix.
        warnings: Reasons for doubt, each with a remedy.
        assumptions: What was read, and how it was taken to be measured.
        fixed: The parameters that were held.
        measurement: The assumptions on the measurement, such as noise and rounding, as a dict.
        diagnostics: R-hat, ESS and the single tests' p-values.
        unit: The unit of the lengths.
        seed: The seed of the fit.
        rate_curve: With a trend, the lists "time", "estimate", "low" and "high".
        service_curve: With a service law G, the lists "length", "estimate", "low" and "high" of its
            survival function.
        threshold_curve: For a trace that a threshold cut, the lists "threshold", "estimate", "low"
            and "high" of the rate.
        classical: Where there are gaps, the `gap_slope`, `blob_density` and `lacunarity`.
        populations: With `populations`, each one's `share`, median and spread, by rising median.
        membership: By label, each record's chance of belonging to each population.
        draws: For each free parameter, its posterior draws, of shape (chains, draws).
        provenance: What is needed to repeat the fit.
    """

    _family: "Model | None" = field(repr=False, default=None)

    def plot(self) -> "Figure":
        """Draw the data against the fitted law, with residuals, below any curve with its band.

        Returns:
            A Matplotlib figure.
        """
        from .report.figure import draw_fit

        return draw_fit(self)

    def plot_populations(self) -> "Figure":
        """Draw the records' own values as a histogram, with the fitted mixture.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If the fit had no `populations`, or was loaded from its JSON alone.
        """
        from .report.figure import draw_alone
        from .report.species import draw_populations

        if "free_logs" not in self._curve_draws:
            raise InputError("only a whole result of a fit with `populations` has this figure")
        return draw_alone(draw_populations, self)

    def queue(self) -> "Queue":
        """Return the fitted queue, as a batch with one member for each draw of the posterior.

        With a trend the queue has the mean rate, so its waits are too short. Use `predict` then.

        Returns:
            A queue of the model's kind, whose `batch_shape` is the number of draws.

        Raises:
            InputError: If the result holds no draws, or lacks a parameter.
        """
        from .predicting.scenario import scenario_of

        return scenario_of(self, self._family).queue()

    def predict(
        self,
        function: Callable[[Any], Any],
        scale: Mapping[str, float] | None = None,
        set: Mapping[str, float | str] | None = None,
        *,
        seed: int = 0,
    ) -> "Prediction":
        """Estimate a quantity of the fitted queue, at its own parameters or at changed ones.

        A law is exact where the queue has a formula and a constant rate. Else it is simulated, and
        has a `mean`, `variance`, `moment`, `sf`, `cdf`, `mass` and `icdf`.

        Args:
            function: Takes a batch of queues and returns a number for each, such as
                `lambda queue: queue.waiting_time().mean`.
            scale: By parameter, a factor for all its draws, such as `{"rate": 1.2}`.
            set: By name, a value for a parameter, for "servers", or for a covariate.
            seed: For any simulation.

        Returns:
            An estimate, with its `elasticities` and the share of the draws that are `unstable`.

        Raises:
            InputError: If the result holds no draws, or a change is impossible.
        """
        from .predicting.predict import predict

        return predict(self, self._family, function, scale, set, seed)

    def predictive(self, periods: int, draws: int = 20, seed: int = 0) -> list["Periods"]:
        """Simulate records from the posterior, measured as the data was.

        Args:
            periods: How many busy periods each holds. With a trend or a window it holds about so
                many, in as many passes as that takes. Covariates stand at their means.
            draws: How many records to make, each from its own posterior draw.
            seed: For the random numbers.

        Returns:
            The simulated records.

        Raises:
            InputError: If the result holds no draws, or lacks a parameter.
        """
        from .predictive import predictive

        return predictive(self, self._family, periods, draws, seed)

    def to_frame(self) -> "pandas.DataFrame":
        """Return each record's own value of the parameter that varies, as a table.

        Returns:
            The columns of `results.csv`, indexed by the records' labels.

        Raises:
            InputError: If no parameter varies between records.
        """
        if not self.groups:
            raise InputError("only a fit with `vary`, or `fit_many`, has a row for each record")
        return RecordTable.of_groups(self).to_frame()

    def bin_rates(self) -> "pandas.DataFrame":
        """Return the true rate in each bin, from that bin's own count and the fitted dead time.

        Returns:
            The columns of `bins.csv`: each bin's start, width and count, and its rate with an sd
            and a 95% interval. They are indexed by the bins' numbers, or their records' labels.

        Raises:
            InputError: If the data was not counts per bin, or only the JSON was loaded.
        """
        if "bins" not in self._curve_draws:
            raise InputError("only a whole result of a fit to counts per bin has their rates")
        return RecordTable.of_bins(self).to_frame()

    def to_arviz(self) -> Any:
        """Return the draws in ArviZ's format.

        Returns:
            `InferenceData` before ArviZ 1.0, and an xarray `DataTree` from then on.
        """
        return to_arviz(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, posterior.nc, report.html and fit.png. `load_result` reads them.

        With `vary`, it also writes results.csv and records.png; with `populations`,
        populations.png; for a trace that a threshold cut, plateau.png; and for counts per bin,
        bins.csv.

        Args:
            folder: Where to write them. It is made if need be.

        Raises:
            InputError: If the folder cannot be written.
        """
        save_result(self, folder)

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        return summary_html(self)

    @classmethod
    def _pending(cls, source: RecordSource, row: int) -> "FitResult":
        """Return a result whose fields are made from a row of arrays when one is first read."""
        result = object.__new__(cls)
        result.__dict__["_source"] = source, row
        return result

    def _values(self) -> dict[str, Any]:
        """Return the fields by name. For a `_pending` result, make them from its source's row."""
        if "model" in (state := vars(self)):
            return state
        source, row = state["_source"]
        return source.fields(row)

    if not TYPE_CHECKING:  # a type checker that saw this would accept any attribute

        def __getattr__(self, name: str) -> Any:
            state = vars(self)
            if "model" in state or "_source" not in state or name not in self.__dataclass_fields__:
                raise AttributeError(f"'FitResult' object has no attribute {name!r}")
            state.update(self._values(), draws={}, _curve_draws={})
            return state[name]

    def __getstate__(self) -> dict[str, Any]:
        """Return a picklable state: compute the lazy curves, and drop an unpicklable model."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        try:
            pickle.dumps(self._family)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_family"] = None
        return state | {"_curves": self._curves().copy}

    def __copy__(self) -> "FitResult":
        return replace(self)

    def __deepcopy__(self, memo: dict) -> "FitResult":
        names = (*STORED, "draws", "provenance")
        return replace(self, **{name: copy.deepcopy(getattr(self, name), memo) for name in names})


def load_result(path: str | os.PathLike[str]) -> FitResult:
    """Open a saved result.

    Args:
        path: Its folder, or one of its files. A lone JSON file has no draws.

    Returns:
        The result as it was saved.

    Raises:
        InputError: If there is no such result, or it is damaged.
    """
    return FitResult(**read_result(path))
