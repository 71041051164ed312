"""Small tapes written by hand."""

import pandas as pd

_CLOSED = {"S": "settled", "V": "vt", "W": "written_off", "R": "removed"}


def month_at(offset):
    return f"{2020 + offset // 12}-{offset % 12 + 1:02d}"


def write_histories(folder, histories, cashflows=(), **terms):
    """A tape from one string a loan, with a character a month from its origination in 2020-01.

    A digit is the instalments overdue, `D` is status default, `S` `V` `W` `R` close the loan with a
    zero balance, `=` is a month with no payment and no arrears, and a space is a missing row. The
    balance starts at 4,800 and falls by 100 for each instalment paid. `terms` are columns of loans.
    """
    rows = []
    for loan, history in histories.items():
        balance, overdue = 4900, 0
        for age, mark in enumerate(history):
            now = int(mark) if mark.isdigit() else overdue if mark in "DW" else 0
            if mark.isdigit() or mark == " ":
                balance -= 100 * max(1 + overdue - now, 0)
            overdue = now
            if mark != " ":
                status = _CLOSED.get(mark, "default" if mark == "D" else "active")
                rows.append((loan, month_at(age), 0 if mark in _CLOSED else balance, status, now))
    folder.mkdir(parents=True, exist_ok=True)
    loans = {"loan_id": list(histories), "origination_date": "2020-01-15", "term_months": 48}
    loans |= {"amount_financed": 4800, "apr": 0.0, **terms}
    pd.DataFrame(loans).to_csv(folder / "loans.csv", index=False)
    columns = ["loan_id", "month", "balance", "status", "instalments_overdue"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "performance.csv", index=False)
    if cashflows:
        flows = pd.DataFrame(cashflows, columns=["loan_id", "date", "amount", "kind"])
        flows.to_csv(folder / "cashflows.csv", index=False)
    return folder
