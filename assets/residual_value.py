"""The risk in guaranteed future values."""

from lossbook.assets._runtime import Step, stage
from lossbook.assets.forecast import FORECAST_READS, FORECAST_SETTINGS, forecast_of


@stage(
    group="collateral",
    reads=FORECAST_READS,
    settings=FORECAST_SETTINGS,
    tables={
        "residual_value_loans": "Each loan that can be handed back: its guarantee and its car.",
        "residual_value_months": "Guaranteed and forecast values and hand-backs, by maturity.",
        "residual_value_falls": "Hand-backs, VTs and their losses if prices fall by 0 to 30%.",
    },
    summary=("residual_value",),
)
def residual_value(step: Step) -> None:
    """Sets each guaranteed value against the car's forecast value."""
    from lossbook.forecast import residual_value

    step.stored("collateral_parameters")  # Skips the stage where there are no values.
    step.keep(found := residual_value.residual_value(forecast_of(step), step.frame("pool")))
    months = found.tables["residual_value_months"]
    figures = months.drop(columns="month").sum().to_dict() | {"loans": int(months["loans"].sum())}
    figures["negative_equity"] = found.tables["residual_value_loans"]["negative_equity"].mean()
    for name, value in figures.items():
        step.summary(f"residual_value.{name}", value, f"residual_value_months.{name}")
    step.metric("residual_value_months", "hand_back_loss", figures["hand_back_loss"])
