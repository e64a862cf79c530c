"""What forecasts and responses share when they are put into other units and longer periods."""

import dataclasses
import itertools
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from protovar_jax.alerts import DataWarning, unknown
from protovar_jax.dates.frequencies import extended, periods_per_year, timestamps
from protovar_jax.model.aggregation import Aggregation, how_of
from protovar_jax.model.measures import RATES, Measure, caption
from protovar_jax.model.model import Model, probit_series
from protovar_jax.model.transforms import TRANSFORMS

PER_YEAR = {"M": 12, "Q": 4, "Y": 1}
ASSUMED = {"growth": "100 × its log difference", "level": "a level"}
_WRITTEN = {"M": r"\d{4}-\d\d", "Q": r"\d{4}[ -]?[Qq]\d", "Y": r"\d{4}"}
_SPELLINGS = {"A": "Y", "MONTH": "M", "QUARTER": "Q", "YEAR": "Y"}


class Periods(NamedTuple):
    """Whole periods, each of the rows from one edge up to the next."""

    index: pd.Index
    edges: np.ndarray
    per_year: float

    @property
    def spans(self) -> list[range]:
        return list(itertools.starmap(range, itertools.pairwise(self.edges.tolist())))

    def gap(self, form: str) -> int:
        """How many periods back a form compares with."""
        return max(1, round(self.per_year)) if form == "year_on_year" else int(form in RATES)


def per_name(per: object) -> str:
    """ "M", "Q" or "Y", from any of their spellings."""
    name = _SPELLINGS.get(str(per).upper(), str(per).upper())
    if name not in PER_YEAR:
        raise unknown("value of per", str(per), PER_YEAR)
    return name


def written_per(date: object, index: pd.Index) -> str | None:
    """The periods in which both ends of "first:last" are written, if they are longer than a row."""
    for per, end in () if isinstance(index, pd.RangeIndex) else _WRITTEN.items():
        if re.fullmatch(rf"\s*{end}\s*:\s*{end}\s*", str(date)):
            return per if PER_YEAR[per] < periods_per_year(index) else None
    return None


def period_name(per: object, index: pd.Index) -> str | None:
    """ "M", "Q" or "Y"; or None for the data's own frequency."""
    if per is None:
        return None
    name = per_name(per)
    if isinstance(index, pd.RangeIndex):
        raise ValueError(f"per={per!r} needs dates, and the data have a plain range for an index.")
    if PER_YEAR[name] > (own := periods_per_year(index)):
        raise ValueError(
            f"per={per!r} is finer than the data. Leave it out, or use a longer period."
        )
    return None if PER_YEAR[name] == own else name


def is_finer(per: str | None, aggregation: Aggregation) -> bool:
    """Whether the periods of ``period_name`` are shorter than those of an aggregated series."""
    return per is None or PER_YEAR[per] > PER_YEAR[aggregation.per[0]]


def whole_periods(index: pd.Index, per: str | None) -> Periods:
    """Those within an index that has a spare row at its end. Each has the rows that begin in it."""
    if per is None:
        return Periods(index[:-1], np.arange(len(index)), periods_per_year(index))
    before = (index[:1].shift(-1)).append(index)
    holders = timestamps(before).tz_localize(None).to_period(per)
    edges = np.flatnonzero(holders[1:] != holders[:-1])
    return Periods(holders[edges[:-1] + 1], edges, PER_YEAR[per])


def rows_by_period(index: pd.Index, rows: range, per: str) -> list[range]:
    """Rows in or after a sample, split into periods. There are none unless all would be whole."""
    longer = extended(index, max(rows.stop - len(index), 0) + 1)
    spans = whole_periods(longer, period_name(per, index)).spans
    spans = [span for span in spans if span.start in rows and span[-1] in rows]
    return spans if sum(map(len, spans)) == len(rows) else []


def measure_for(model: Model, name: str, form: str, index: pd.Index) -> Measure:
    """The series' measure for a form, with the usual assumption where the model declares none."""
    measure = model.measured.get(name, Measure())
    if form in RATES:
        check_has_rate(model, name)
    if form in RATES and isinstance(index, pd.RangeIndex):
        _assume("The data have a plain range for an index, so rates take them to be monthly.")
    if form == "data" or name in probit_series(model):
        # Values that add up within a period add up over several too.
        summed = how_of(model.aggregated.get(name, "")) == "sum"
        flow = summed or (measure.flow and measure.transform in (None, "level"))
        return Measure("level", measure.label, measure.unit, flow=flow)
    if measure.transform is not None:
        return measure_as(model, name, measure.transform)
    transform = assumed_transform(model, name, form)
    _assume(
        f"The model does not say what {name} measures, so it is taken as {ASSUMED[transform]}. "
        f"Declare it, as in Model(measured={{{name!r}: {transform!r}}}) or with --measured."
    )
    return measure_as(model, name, transform)


def check_has_rate(model: Model, name: str) -> None:
    if name in probit_series(model):
        raise ValueError(f"Series {name!r} is binary or ordinal, so it has no rate of growth.")


def assumed_transform(model: Model, name: str, form: str | None) -> str:
    """That of a series which the model does not declare."""
    growth = form in RATES or how_of(model.aggregated.get(name, "")) == "growth"
    return "growth" if growth else "level"


def measure_as(model: Model, name: str, transform: str | None) -> Measure:
    """The series' measure under a transform. A level that is aggregated as a sum is a flow."""
    measure = model.measured.get(name, Measure())
    summed = how_of(model.aggregated.get(name, "")) == "sum" and transform in (None, "level")
    return dataclasses.replace(measure, transform=transform, flow=measure.flow or summed)


def is_flow(model: Model, name: str) -> bool:
    """Whether the series' level over several periods is their sum."""
    measure = model.measured.get(name, Measure())
    return measure_as(model, name, measure.transform).flow


def row_share(measure: Measure, aggregation: Aggregation) -> float:
    """The level in a row over the one that the VAR holds, which may be at a whole period's rate."""
    return 1 / aggregation.span if measure.flow and aggregation.how != "sum" else 1


def forms_of(model: Model, name: str, index: pd.Index, response: bool = False) -> list[str]:
    """The forms beside the table's own that need no assumption. The first is the usual one."""
    measure = model.measured.get(name, Measure())
    if measure.transform is None or name in probit_series(model):
        return []
    transform = TRANSFORMS[measure.transform]
    # A response starts from zero, and growth gives an index; any other path needs its last levels.
    indexed = transform.log_points and transform.differences == 1
    if not (response or indexed) and transform.differences > len(measure.levels):
        return []
    forms = ["level"] * (measure != "level")
    dated = not isinstance(index, pd.RangeIndex) and len(index) > periods_per_year(index)
    if transform.log_points and transform.differences and dated:
        rates = ["year_on_year", "annualised"]
        rates = rates[::-1] if name in model.aggregated else rates
        forms = ["year_on_year", *forms] if measure == "annualised" else [*rates, *forms]
    return forms + ["change"] * (measure.shown == "change" and name not in model.count)


def shown_form(model: Model, name: str, index: pd.Index) -> str:
    """The form of a series in plots."""
    measure = model.measured.get(name, Measure())
    usual = "data" if measure == "annualised" else next(iter(forms_of(model, name, index)), "data")
    return measure.shown or usual


def usual_targets(model: Model) -> list[str]:
    """The series whose nowcast users ask for first."""
    discrete = (*probit_series(model), *model.count)
    return [*(name for name in model.aggregated if name not in discrete), *model.binary]


def table_caption(model: Model, name: str) -> tuple[str, str]:
    """The label and the unit of a series as the table holds it."""
    return caption(name, model.measured.get(name, Measure()), "data")


def with_captions(
    table: pd.DataFrame, model: Model, own: dict[tuple[str, str], tuple[str, str]] | None = None
) -> pd.DataFrame:
    """A tidy summary with the columns label and unit, if the model says what any series measures.

    ``own`` has those of the series and quantities that are not in the table's units.
    """
    if not model.measured:
        return table

    def of(name: str, quantity: str) -> tuple[str, str]:
        label, unit = table_caption(model, name)
        if quantity.startswith("probability"):
            return label, "probability"
        latent = quantity != "observed" and name in (*probit_series(model), *model.count)
        return (own or {}).get((name, quantity), (label, "latent scale" if latent else unit))

    keys = list(zip(table["series"], table["quantity"], strict=True))
    captions = {key: of(*key) for key in set(keys)}
    labels, units = zip(*(captions[key] for key in keys), strict=True)
    return table.assign(label=labels, unit=units)


def _assume(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=6)
