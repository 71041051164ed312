"""A provision is the balance less the value today of the cash to come."""

import pandas as pd
import pytest
from support import compute
from tapes import month_at, write_histories

PAID, MONTHS = range(6, 16), 36


@pytest.mark.parametrize("accrues", [False, True])
def test_interest_missed_before_default_is_lost_once(tmp_path, accrues):
    """At 1% a month, every car sells a year after the default for 70% of the principal."""
    histories = {f"good {n}": "0" * MONTHS for n in range(50)}
    histories |= {"behind": "0" * (MONTHS - 1) + "1", "old": "0" * (MONTHS - 14) + "123" + "D" * 11}
    sales = []
    for n in range(200):
        paid = PAID[n % len(PAID)]
        histories[f"bad {n}"] = "0" * (paid + 1) + "123" + "D" * 11 + "W"
        sales.append((f"bad {n}", f"{month_at(paid + 15)}-15", 0.7 * (4800 - 100 * paid), "sale"))
    tape = write_histories(tmp_path, histories, sales, apr=0.12)
    rows = pd.read_csv(tape / "performance.csv")
    unpaid = (rows["instalments_overdue"] > 0).groupby(rows["loan_id"]).cumsum()
    rows["balance"] = (rows["balance"] * 1.01 ** (unpaid * accrues)).round(2)
    rows.to_csv(tape / "performance.csv", index=False)

    loans = compute(tape, "provision_loans").frame("provision_loans").set_index("loan_id")
    for loan, missed, to_sale in (("behind", 1, 14), ("old", 14, 1)):
        row = loans.loc[loan]
        principal = row["balance"] / 1.01 ** (missed * accrues)
        loss = row["balance"] - 0.7 * principal / 1.01**to_sale
        assert row["ecl"] / row["pd_lifetime"] == pytest.approx(loss, rel=0.015)
