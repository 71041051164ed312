"""The movement, overlays, the journal and reperformance, across published months."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from lxml import html
from small_book import change_a_balance, edit
from support import compute

import lossbook

CHANGES = """\
[provisions]
stage_2_ratio = 50
backstop_days = 60
probation_months = 0

[[provisions.overlays]]
name = "Diesel"
reason = "<b>Prices</b> are falling"
until = "2025-11"
amount = 1000.01
where = { fuel_type = "diesel" }

[[provisions.overlays]]
name = "Large loans"
reason = "Thin data"
until = "2026-06"
multiplier = 1.5
where = "balance > 15000 AND stage < 3"

[report]
commentary = "notes.txt"

[simulation]"""


def moved(results):
    return results.frame("provision_movement").set_index("cause")["ecl"]


def test_changed_settings_and_overlays_are_told_apart_from_the_book(book):
    was = lossbook.open_results(book.out)
    (book.tape / "notes.txt").write_text("All <i>well</i>.")
    edit(book.config, "[simulation]", CHANGES)
    now = book.publish()
    ecl, change = now.summary["ecl"], moved(now) - moved(was)
    assert change["settings"] == pytest.approx(ecl["total"] - was.summary["ecl"]["total"])
    assert change["settings"] < 0 and set(change.index[change != 0]) == {"settings", "closing"}
    report = book.out / "reports" / "2025-11"
    first, committee = (
        html.fromstring((report / name).read_bytes()) for name in ("index.html", "committee.html")
    )
    for text in (first.xpath("//section")[0].text_content(), committee.text_content()):
        assert "[provisions] stage_2_ratio from 2 to 50" in text and "That lowers the" in text
    assert "All <i>well</i>." in text and "<b>Prices</b> are falling" in text

    loans = now.frame("provision_booked").merge(now.frame("loans", ["loan_id", "fuel_type"]))
    large = (loans["balance"] > 15000) & (loans["stage"] < 3)
    assert ecl["overlays"] == pytest.approx(1000.01 + loans["ecl"][large].sum() / 2, abs=0.011)
    assert not loans["overlays"][~large & (loans["fuel_type"] != "diesel")].any()
    assert ecl["booked"] == pytest.approx(ecl["total"] + ecl["overlays"])
    journal = pd.read_csv(report / "provision_journal.csv")
    posted = journal.groupby("account")["credit"].sum() - journal.groupby("account")["debit"].sum()
    rise = ecl["booked"] - moved(now)["opening"]
    assert posted.to_dict() == pytest.approx({"Loss allowance": rise, "Impairment charge": -rise})
    assert ecl["charge"] == pytest.approx(rise + ecl["write_offs"] - (ecl["recoveries"] or 0))


@pytest.mark.long
def test_restated_data_and_new_software_move_the_opening_provision(book, monkeypatch):
    opening = lossbook.open_results(book.out, "2025-10").summary["ecl"]["total"]
    change_a_balance(
        book.tape / "performance" / "2025-10.csv", lambda was: f"{float(was) * 1.3:.2f}"
    )
    monkeypatch.setattr("lossbook.provisions._ecl.discount_rates", lambda x: np.zeros(len(x)))
    for module in ("lossbook.store.run", "lossbook.audit._causes"):
        own = lossbook.store.code.code_version
        monkeypatch.setattr(
            f"{module}.code_version",
            lambda graph, stage, own=own: own(graph, stage) + "new" * (stage.name == "provisions"),
        )
    now = compute(
        book.tape, ["provision_movement", "restated_months"], book.config, "2025-11", book.out
    )
    again = compute(book.tape, "provision_loans", book.config, "2025-10", book.out)
    causes = moved(now)
    assert causes["software"] > 0 and causes["restated_data"] and not causes["settings"]
    assert opening + causes["software"] + causes["restated_data"] == pytest.approx(
        again.summary["ecl"]["total"]
    )
    restated = now.frame("restated_months")
    assert restated[["table", "month"]].values.tolist() == [
        ["performance", pd.Timestamp("2025-10")]
    ]


def test_a_new_loans_pd_at_origination_is_recalled_and_an_older_ones_rebuilt(book):
    first, second = (lossbook.open_results(book.out, month) for month in ("2025-10", "2025-11"))
    recorded = first.frame("provision_origination")
    recorded = recorded[recorded["month"] == "2025-11-01"]
    loans = second.frame("provision_loans").merge(second.frame("pool", ["loan_id", "age_months"]))
    recalled = loans.merge(recorded, on="loan_id", suffixes=("_now", ""))
    assert len(recalled) > 5 and (recalled["origination_recorded_in"] == "2025-10-01").all()
    assert recalled["pd_lifetime_origination"].equals(recalled["pd_lifetime"])
    assert (loans["origination_recorded_in"].isna() == (loans["age_months"] > 2)).all()


def calculated(book, sheet, cell):
    """A cell's value, from its formula and never from the value saved beside it."""
    value = book[sheet][cell].value
    if not str(value).startswith("="):
        return value or 0

    def reference(found):
        at = found[1] or sheet
        rows = range(int(found[3]), int(found[4] or found[3]) + 1)
        values = [calculated(book, at, f"{found[2]}{row}") for row in rows]
        return repr(values if found[4] else values[0])

    text = re.sub(r"(?<![<>])=", "==", value[1:]).replace("^", "**")
    text = re.sub(r"(?:(\w+)!)?\$?\b([A-Z])\$?(\d+)(?::[A-Z](\d+))?", reference, text)
    functions = {"IF": lambda test, yes, no: yes if test else no, "SUM": sum, "ROUND": round}
    return eval(text, functions | {"OR": lambda *x: any(x), "AND": lambda *x: all(x)})


def test_an_audit_samples_formulas_reach_each_published_stage_and_provision(
    demo_out, demo_results, cli, tmp_path
):
    def sample(seed, *more):
        status, printed = cli("trace", "--sample", 9, "--seed", seed, "--out", demo_out, *more)
        assert status == 0, printed
        return set(re.findall(r"L\d{8}", printed))

    drawn = sample(7, "--workbook", tmp_path / "sample.xlsx")
    assert len(drawn) == 9 and drawn == sample(7) != sample(8)
    published = demo_results.frame("provision_loans").set_index("loan_id")
    book, stages = openpyxl.load_workbook(tmp_path / "sample.xlsx"), []
    for row in range(2, 11):
        loan, stage, ecl = (calculated(book, "Loans", f"{column}{row}") for column in "ALN")
        assert [stage, ecl] == pytest.approx(published.loc[loan, ["stage", "ecl"]].tolist())
        stages.append(stage)
    assert sorted(stages) == [1, 1, 1, 2, 2, 2, 3, 3, 3]


def test_a_trace_opens_with_amounts_that_add_up(demo_out, demo_results, cli):
    loan = demo_results.frame("provision_loans").query("reason == 'past_due'").iloc[0]
    found = json.loads(cli("trace", "--loan", loan["loan_id"], "--json", "--out", demo_out)[1])
    terms = pd.DataFrame(found["provision_workings"])
    total = terms[["weight", "pd", "exposure", "lgd", "discount_factor"]].prod(axis=1).sum()
    assert terms["scenario"].nunique() == 3 and total == pytest.approx(loan["ecl"], abs=0.005)
    assert "Stage 2: past due" in cli("trace", "--loan", loan["loan_id"], "--out", demo_out)[1]

    printed = cli("trace", "ecl.total", "--out", demo_out)[1]
    parts = [float(x.replace(",", "")) for x in re.findall(r"Stage \d.* (\S+)\n", printed)]
    assert sum(parts) == pytest.approx(demo_results.summary["ecl"]["total"], abs=0.01)
    assert len(printed.splitlines()) < 30 and "sha256" not in printed
    assert "sha256" in cli("trace", "ecl.total", "--hashes", "--out", demo_out)[1]
