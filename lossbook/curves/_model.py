"""The curves as a model."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from lossbook.charts import Chart, losses
from lossbook.core.model import Findings, Model
from lossbook.curves._bands import WHOLE_BOOK
from lossbook.curves._estimate import EVENTS, estimate_curves
from lossbook.curves._late_entry import check_late_entry
from lossbook.curves._settings import CurveSettings
from lossbook.errors import InputError
from lossbook.simulation._frames import LONGEST_TERM, Table
from lossbook.simulation._pool import require_between

_FEW_DEFAULTS = 30
_OPTIONS = {"credibility_events", "min_at_risk", "extrapolation", "additive", "confidence"}
_STEMS = {"default": "pd", "vt": "vt", "settled": "settled"}


class CurveModel(Model):
    """The chances of default, VT and settlement by age, for the book and for each band of it.

    The keywords are `credibility_events`, `min_at_risk`, `extrapolation`, `additive` and
    `confidence`, as under `[curves]` in the config.

    >>> counts = pd.DataFrame({"age": [1, 2, 3], "at_risk": 1000, "defaults": [10, 20, 30]})
    >>> model = CurveModel().fit(counts.assign(vts=0, settled=0))
    >>> model.predict(pd.DataFrame({"age_months": [1], "term_months": [3]}), horizon=3)
          1       2    3
    0  0.02  0.0294  0.0
    """

    def __init__(self, settings: CurveSettings | None = None, **changes: Any) -> None:
        if others := sorted(changes.keys() - _OPTIONS):
            raise InputError(f"CurveModel has no {others[0]}: use {', '.join(sorted(_OPTIONS))}.")
        self.settings = CurveSettings(**dict(settings or ()) | changes)

    def fit(
        self,
        counts: pd.DataFrame,
        bands: Sequence[str] = (),
        *,
        first_age: int | None = None,
        last_age: int | None = None,
        entries: pd.DataFrame | None = None,
    ) -> Self:
        """Estimate the curves. The arguments are those of `estimate_curves`, and one more.

        `entries` has `age`, `at_risk`, `defaults`, and `early` for the months just after a loan
        joined the tape seasoned. With it, the fit checks that those months are like the rest.
        """
        settings, options = self.settings, self.settings.model_dump(include=_OPTIONS)
        curves = estimate_curves(counts, bands, first_age=first_age, last_age=last_age, **options)
        self._findings = found = Findings({"curves": curves})
        values = curves[[f"cum_{stem}" for stem in EVENTS.values()]]
        rises = values.groupby(curves["curve"]).diff().fillna(0)
        sound = ((values >= 0) & (values <= 1) & (rises >= 0)).all(axis=1)
        bad = curves["curve"][~sound].unique()
        message = f"{len(bad)} of {curves['curve'].nunique()} curves fall or leave 0 to 1."
        found.check("curves_rise_from_0_to_1", not len(bad), message, examples=list(bad[:5]))
        if entries is not None:
            check_late_entry(entries, settings.skip_months_after_entry, found)
        if (seen := counts["defaults"].sum()) < _FEW_DEFAULTS:
            effect = (
                "too few for curves to rely on" if seen else "so the forecast has no credit loss"
            )
            found.note("warning", f"The calibration window has {seen:.0f} defaults, {effect}.")
        if settings.additive:
            found.note(
                "assumption",
                "Curves are additive: monthly rates are added up and seasoned by subtraction, as "
                "in Caenazzo et al. That ignores survival and overstates high rates.",
            )
        return self

    def predict(
        self,
        loans: pd.DataFrame,
        horizon: int = 12,
        event: Literal["default", "vt", "settled"] = "default",
    ) -> pd.DataFrame:
        """Each loan's chance of the event in each month ahead, were that its only way out.

        `loans` has `age_months`, `term_months` and, if the model has bands, `curve`. A loan at or
        past maturity is at risk for one more month.
        """
        require_between("horizon", horizon, 1, LONGEST_TERM)
        if event not in _STEMS:
            raise InputError(f"{event!r} is not an event: use {', '.join(_STEMS)}.")
        curves, additive = self.tables["curves"], self.settings.additive
        column = f"{'cum' if additive else 'hazard'}_{_STEMS[event]}"
        by_age = curves.pivot(index="curve", columns="month", values=column)
        rates = np.diff(by_age, prepend=0) if additive else by_age.to_numpy()
        unbanded = len(by_age) == 1 and "curve" not in loans
        table = Table(loans.assign(curve=WHOLE_BOOK) if unbanded else loans, "The pool")
        table.require("age_months", "term_months", "curve")
        curve = table.lookup("curve", by_age.index, "is not one of the model's curves")
        age, last = table.months("age_months", 0), rates.shape[1] - 1
        left, ahead = table.months("term_months", 1) - age, np.arange(1, horizon + 1)
        table.refuse(
            (left > 0) & (age + np.minimum(left, horizon) > last),
            "term_months",
            f"outlasts the curves, which end at age {last}: fit them with a higher last_age",
        )
        rates = rates[curve[:, None], np.minimum(age[:, None] + ahead, last)]
        rates *= ahead <= np.maximum(left, 1)[:, None]
        cumulative = rates.cumsum(axis=1) if additive else 1 - (1 - rates).cumprod(axis=1)
        return pd.DataFrame(np.diff(cumulative, prepend=0), loans.index, ahead)

    def summary(self) -> pd.DataFrame:
        """Each curve's counts, and its cumulative chances at 36 months, or at its end if sooner."""
        curves = self.tables["curves"]
        totals = curves.groupby("curve", sort=False)[["at_risk", *EVENTS]].sum()
        rows = curves[curves["month"] == min(36, curves["month"].max())].set_index("curve")
        return totals.join(rows[["month", "cum_pd", "cum_vt", "cum_settled", "thin"]]).reset_index()

    def plot(self) -> Chart:
        """The whole book's default curve, with its confidence band."""
        return losses.book_curve(self.tables["curves"], "pd")
