"""The collections model on data it has not seen: out of time, and as an LGD challenger."""

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.recoveries_debts import drivers, read_history
from lossbook.assets.recoveries_model import MODEL_READS, fit, macro_path, macro_series

_TOLERANCE, _Z = 0.05, 1.96


@stage(
    group="recoveries",
    reads=MODEL_READS,
    settings=("recoveries", "emv"),
    tables={
        "recovery_backtest": "Cumulative collections against a forecast made on earlier data alone."
    },
    checks={
        "forecast_held_out_of_time": Check(
            "recovery_backtest", "The forecast was within 5% of collections, or its sampling error."
        )
    },
    summary=("recoveries",),
)
def collections_out_of_time(step: Step) -> None:
    """Refits the model on what was known at an earlier month, and forecasts the debts open then."""
    from lossbook.recoveries._backtest import out_of_time

    history = read_history(step)
    months = step.config.recoveries.backtest_months
    then = (pd.Timestamp(step.month) - pd.DateOffset(months=months)).date()
    known = history.until(then)
    model = fit(step, known, f" by {then:%Y-%m}, when its out-of-time test would begin")
    if known.open_debts().empty:
        step.skip(f"No debt was open in {then:%Y-%m}, so there is no forecast to test.")
    path = macro_path(step, macro_series(step, known), then, months)
    result = out_of_time(history, known, model, months, path, step.frame("macro"))
    step.write("recovery_backtest", result.by_month.assign(closed_form=result.closed_form))
    forecast, actual, error = result.by_month.iloc[-1][["forecast", "actual", "sampling_error"]]
    step.check(
        "forecast_held_out_of_time",
        abs(forecast - actual) <= max(_TOLERANCE * actual, _Z * error),
        f"The {result.debts:,} debts open in {then:%Y-%m} paid {actual:,.0f} in {months} months, "
        f"against a forecast of {forecast:,.0f} ± {_Z * error:,.0f}.",
    )
    figures = {
        "from": then,
        "months": months,
        "debts": result.debts,
        "forecast": forecast,
        "forecast_given_economy": result.by_month["forecast_given_economy"].iloc[-1],
        "actual": actual,
        "sampling_error": error,
        "closed_form": result.closed_form,
        "error": forecast / actual - 1 if actual > 0 else None,
        "closed_form_error": result.closed_form / actual - 1 if actual > 0 else None,
    }
    step.summary("recoveries.out_of_time", figures, "recovery_backtest")
    step.metric("recovery_backtest", "error", figures["error"])


@stage(
    group="recoveries",
    reads=(*MODEL_READS, "lgd_defaults", "lgd_drivers"),
    settings=("recoveries", "workout"),
    tables={
        "recovery_lgd_predictions": "The collections model's LGD for the league's test samples."
    },
)
def collections_challenger(step: Step) -> None:
    """Predicts the LGD of each test sample from a model fitted without it."""
    from lossbook.recoveries._challenger import predict_lgd

    history, key = read_history(step), ["loan_id", "default_number"]
    defaults, lgd_drivers = step.frame("lgd_defaults"), step.frame("lgd_drivers")["driver"].tolist()
    debt_drivers = drivers(step)
    own = [name for name in debt_drivers if name not in defaults]
    defaults = defaults[defaults["mature"]].merge(history.debts[[*key, "debt_id"]], how="left")
    if own:
        defaults = defaults.merge(step.frame("loans", ["loan_id", *own]), on="loan_id")
    # A default still on the book has not yet shown whether it will leave a debt.
    known = defaults["debt_id"].notna() | defaults["closed"] | defaults["cured"]
    parts = []
    for sample in ("holdout", "out_of_time"):
        test, train = defaults[defaults[sample]], defaults[~defaults[sample] & known]
        if test.empty:
            continue
        seen = history.of(history.debts["debt_id"].isin(train["debt_id"]).to_numpy())
        model = fit(step, seen, " in the LGD league's training sample")
        predicted = predict_lgd(
            model, seen, train, test, lgd_drivers, debt_drivers, step.config.workout.max_months
        )
        parts.append(test[key].assign(sample=sample, predicted_lgd=predicted))
    if not parts:
        step.skip("The LGD league has no test samples.")
    step.write("recovery_lgd_predictions", pd.concat(parts, ignore_index=True))
