"""The chart of payment spells that both the collections model and the report draw."""

import pandas as pd

from lossbook.charts import Chart, lines

FEWEST_AT_RISK = 20


def spell_chances(curves: pd.DataFrame, paying: bool, spell: str) -> Chart:
    """One kind of spell from `recovery_spell_curves`."""
    rows = well_seen(curves[(curves["paying"] == paying) & (curves["spell"] == spell)])
    verb, state = ("stopping", "paid") if paying else ("starting", "without a payment")
    return lines(
        f"The chance of {verb} " + ("for the first time" if spell == "first" else "again"),
        rows,
        x="duration",
        y={"fitted": "Fitted", "observed": "Observed"},
        points=["observed"],
        x_label=f"Months in a row {state}",
        y_label=f"Chance of {verb} next month",
        y_format="percent",
        read=f"Dots are rates seen on {FEWEST_AT_RISK} debts or more. The line is the model's "
        "for the same debtors and months.",
    )


def well_seen(curves: pd.DataFrame) -> pd.DataFrame:
    return curves[(curves["duration"] <= 36) & (curves["at_risk"] >= FEWEST_AT_RISK)]
