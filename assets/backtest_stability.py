"""The populations whose drivers the backtest watches, as they were and as they are."""

from collections.abc import Iterator

import pandas as pd

from lossbook.assets._runtime import Results, Step
from lossbook.core.ids import is_in, rows_of
from lossbook.curves.inputs import origination_ltv
from lossbook.transitions.subgroups import USUAL_COLUMNS
from lossbook.validation.drift import Population, moved_by_ageing


def _loan_drivers(step: Step) -> pd.DataFrame:
    """Every column of `loans` that a model of default uses."""
    config, on_tape = step.config, step.columns("loans")
    names = [
        *(name for name in step.columns("loan_bands") if name not in ("loan_id", "curve")),
        *(config.transitions.subgroups or USUAL_COLUMNS),
        *(config.emv.application_score, *config.recoveries.drivers, "apr", "amount_financed"),
    ]
    if step.has("forecast_driver_effects"):
        names += list(step.frame("forecast_driver_effects", ["driver"])["driver"])
    own = [n for n in dict.fromkeys(names) if n in on_tape and not on_tape[n].startswith("DATE")]
    loans = step.frame("loans", ["loan_id", "origination_date", *own])
    if "ltv" in names and "ltv" not in on_tape:
        terms = step.frame("loans", ["amount_financed", "deposit", "asset_value"])
        loans["ltv"] = origination_ltv(terms)
    return loans


def _performing(results: Results, loans: pd.DataFrame) -> pd.DataFrame:
    pool = results.frame("pool", ["loan_id", "age_months", "arrears", "behaviour_score"])
    own = rows_of(loans, pool["loan_id"]).drop(columns=pool.columns, errors="ignore")
    return pd.concat([pool.drop(columns="loan_id"), own], axis=1)


def populations(step: Step, earlier: Results) -> Iterator[Population]:
    """The drivers of performing loans, new loans and defaults, then and now."""
    loans, end = _loan_drivers(step), pd.Timestamp(earlier.month) + pd.offsets.MonthEnd()
    new = loans.pop("origination_date") > end
    share_new = float(new.mean())
    if earlier.has("pool") and step.has("pool"):
        # By the pools and not by date, since seasoned loans may have been bought.
        now, then = (each.frame("pool", ["loan_id"])["loan_id"] for each in (step, earlier))
        share_new = 1 - is_in(now, then).mean()
        before, after = _performing(earlier, loans), _performing(step, loans)
        older = after["age_months"].mean() - before["age_months"].mean()
        ageing = moved_by_ageing(before.columns, older, share_new, at_default=False)
        yield Population("performing loans", before, after, ageing)
    loans = loans.drop(columns="loan_id")
    if new.any():
        yield Population("new loans", loans[~new], loans[new])
    if step.has("lgd_defaults"):
        defaults, drivers = step.frame("lgd_defaults"), step.frame("lgd_drivers")["driver"]
        recent = defaults["default_month"] > end
        older = defaults["age"][recent].mean() - defaults["age"][~recent].mean()
        ageing = moved_by_ageing(drivers, older, share_new, at_default=True)
        yield Population("defaults", defaults[drivers][~recent], defaults[drivers][recent], ageing)
