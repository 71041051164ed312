"""Changed contracts, and the ways in which loans leave, on tapes with known answers."""

import pandas as pd
import pytest
from support import compute
from tapes import month_at, write_histories

from lossbook.core.amortisation import level_instalment
from lossbook.curves.leavers import chance_of_default
from lossbook.curves.lgvt import lgvt_by_fuel
from lossbook.errors import ConfigError

LENT, RATE, AGE = 12_000, 0.01, 36
OVER_36, OVER_60, TO_BALLOON = (
    level_instalment(LENT, RATE, *terms) for terms in ((36, 0), (60, 0), (36, 6000))
)
HOLIDAY, INTEREST, MISSED = "holiday", "interest", "missed"

# Each loan: its stated terms, what it does each month, and its term and balloon after the last.
CONTRACTS = {
    "as agreed": ({"term_months": 60}, [OVER_60] * 36, 60, 0),
    "extended": ({"instalment": OVER_60}, [OVER_60] * 36, 60, 0),
    "extended, no instalment": ({}, [OVER_60] * 36, 60, 0),
    "extended, then behind": ({}, [OVER_60] * 34 + [MISSED] * 2, 60, 0),
    "holiday": ({}, [OVER_36] * 12 + [HOLIDAY] * 6 + [OVER_36] * 18, 42, 0),
    "in its last month": ({}, [OVER_36] * 12 + [HOLIDAY] * 6 + [OVER_36] * 23, 42, 0),
    "interest only": ({"term_months": 48, "instalment": 120}, [INTEREST] * 36, 48, LENT),
    "interest only, no instalment": ({"term_months": 48}, [INTEREST] * 36, 48, LENT),
    "interest only, past its term": ({"term_months": 30}, [INTEREST] * 36, 42, LENT),
    "last instalment overdue": ({}, [OVER_36] * 35 + [MISSED] * 2, 36, 0),
    "balloon overdue": ({"balloon": 6000}, [TO_BALLOON] * 36 + [MISSED] * 2, 36, 6000),
    "balloon by instalments": ({"balloon": 6000}, [TO_BALLOON] * 40, 63, 0),
    "balloon after a holiday": (
        {"balloon": 6000},
        [HOLIDAY] * 4 + [TO_BALLOON] * 34,
        40,
        6000,
    ),
    "stated term": ({"current_term_months": 72}, [OVER_36] * 12, 72, 0),
    "stated date": ({"maturity_date": "2027-01-15"}, [OVER_36] * 12, 48, 0),
}


def contract_rows(loan, months):
    balance, overdue, first = LENT, 0, 48 - len(months)
    yield loan, month_at(first), balance, 0
    for age, paid in enumerate(months, 1):
        overdue += paid == MISSED
        balance = balance if isinstance(paid, str) else balance * (1 + RATE) - paid
        yield loan, month_at(first + age), round(balance, 2), overdue


def write_contracts(folder):
    loans = pd.DataFrame(
        {"loan_id": loan, "origination_date": f"{month_at(48 - len(months))}-15"}
        | {"term_months": AGE, "amount_financed": LENT, "apr": 12 * RATE, **terms}
        for loan, (terms, months, *_) in CONTRACTS.items()
    )
    rows = [row for loan, case in CONTRACTS.items() for row in contract_rows(loan, case[1])]
    rows = pd.DataFrame(rows, columns=["loan_id", "month", "balance", "instalments_overdue"])
    stated = ["current_term_months", "maturity_date"]
    rows.merge(loans[["loan_id", *stated]]).to_csv(folder / "performance.csv", index=False)
    loans.drop(columns=stated).round(2).to_csv(folder / "loans.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def contracts(tmp_path_factory):
    tape = write_contracts(tmp_path_factory.mktemp("contracts"))
    return tape, compute(tape, "pool")


@pytest.mark.parametrize("loan", CONTRACTS)
def test_the_pool_has_each_contract_as_it_now_stands(contracts, loan):
    row = contracts[1].frame("pool").set_index("loan_id").loc[loan]
    assert (row["term_months"], row["balloon"]) == pytest.approx(CONTRACTS[loan][2:], abs=0.5)


def test_changed_contracts_are_counted_and_no_row_looks_ahead(contracts):
    tape, now = contracts
    said = [note.text.split(", owing")[0] for note in now.notes if ", owing" in note.text]
    assert said == [f"{count} performing loans" for count in (8, 2, 2)]
    then = compute(tape, "loan_months", as_of="2023-06").frame("loan_months")
    later = now.frame("loan_months").query("month <= '2023-06-01'")
    pd.testing.assert_frame_equal(then, later.reset_index(drop=True))


PAYING = [(5000 - 100 * age, "active", 0, 100) for age in range(4)]
BEHIND = [(4700, "active", overdue, 0) for overdue in (1, 2)]
DEFAULTED = [*BEHIND, (4700, "default", 3, 0)]
# Each loan: its rows after `PAYING`, its cash flows, its first event, and the loss on that.
ENDINGS = {
    "settled": ([(0, "settled", 0, 4700)], [], "settled", None),
    "left active": ([(0, "active", 0, None)] * 3, [], "settled", None),
    "small change left": ([(0.4, "active", 0, 4699.6)] * 3, [], "settled", None),
    "marked late": ([(0, "active", 0, None), (0, "settled", 0, 0)], [], "settled", None),
    "payoff not shown": ([(0, "settled", 0, 100)], [], "settled", None),
    "a fee after it": ([(0, "settled", 0, None)], [(5, 10, "payment")], "settled", None),
    "discount": ([(0, "settled", 0, 3000)], [], "default", 1700),
    "discount in cash flows": ([(0, "settled", 0, None)], [(4, 3000, "payment")], "default", 1700),
    "discount in default": ([*DEFAULTED, (0, "settled", 0, 2000)], [], "default", 2700),
    "sold cheap": ([*BEHIND, (0, "removed", 2, 0)], [(6, 700, "debt_sale")], "default", 4000),
    "zero in default": ([*DEFAULTED, (0, "default", 4, None)], [(7, 700, "sale")], "default", 4000),
    "charged off unmarked": ([*DEFAULTED, (0, "default", 4, None)], [], "default", 4700),
    "written off net": ([(1700, "written_off", 0, None)], [(4, 3000, "sale")], "default", 1700),
    "vt": ([(4700, "vt", 0, 0)], [(5, 3000, "sale")], "vt", 1700),
    "vt, net": ([(1700, "vt", 0, None)], [(4, 3000, "sale")], "vt", 1700),
    "vt, net, cash later": ([(1700, "vt", 0, None)], [(5, 3000, "sale")], "vt", 1700),
    "sold, vt": ([(1700, "active", 0, None), (0, "vt", 0, 0)], [(4, 3000, "sale")], "vt", 1700),
    "vt, sale as payment": ([(0, "vt", 0, 3000)], [(4, 3000, "sale")], "vt", 1700),
    "vt, top-up": ([(4200, "vt", 0, None)], [(4, 500, "payment"), (5, 3000, "sale")], "vt", 1200),
    "vt, paid in performance": ([(0, "vt", 0, 500)], [(6, 3000, "sale")], "vt", 1200),
}  # fmt: skip


@pytest.fixture(scope="module")
def endings(tmp_path_factory):
    folder = write_histories(tmp_path_factory.mktemp("endings"), dict.fromkeys(ENDINGS, "0"))
    pd.read_csv(folder / "loans.csv").assign(amount_financed=5000, term_months=50).to_csv(
        folder / "loans.csv", index=False
    )
    rows, flows = [], []
    for loan, (months, cash, *_) in ENDINGS.items():
        rows += [(loan, month_at(age), *row) for age, row in enumerate(PAYING + months)]
        flows += [(loan, f"{month_at(age)}-15", *flow) for age, *flow in cash]
    names = ["loan_id", "month", "balance", "status", "instalments_overdue", "payment"]
    pd.DataFrame(rows, columns=names).to_csv(folder / "performance.csv", index=False)
    names = ["loan_id", "date", "amount", "kind"]
    pd.DataFrame(flows, columns=names).to_csv(folder / "cashflows.csv", index=False)
    return compute(folder, ["workouts", "lgvt"])


@pytest.mark.parametrize("loan", ENDINGS)
def test_the_opening_balance_is_cash_plus_loss_however_the_ending_is_booked(endings, loan):
    *_, kind, loss = ENDINGS[loan]
    [event] = endings.frame("events").query("loan_id == @loan").itertuples()
    assert event.event == kind
    if kind == "settled":
        assert event.age == 4
        return
    table, cash, share = {
        "default": ("workouts", "net_cash", "realised_lgd"),
        "vt": ("vt_cases", "net_proceeds", "realised_lgvt"),
    }[kind]
    case = endings.frame(table).set_index("loan_id").loc[loan]
    assert case["exposure"] == event.exposure == pytest.approx(case[cash] + loss)
    assert case["exposure"] * case[share] == pytest.approx(loss)


@pytest.mark.parametrize("paid", [4100, 100], ids=["interest is rebated", "payoffs are not shown"])
def test_a_tapes_habits_do_not_make_settlements_into_losses(tmp_path, paid):
    tape = write_histories(tmp_path, {f"L{loan}": "000S" for loan in range(12)} | {"late": "001S"})
    rows = pd.read_csv(tape / "performance.csv")
    rows["payment"] = rows["status"].map({"active": 100, "settled": paid})
    rows.to_csv(tape / "performance.csv", index=False)
    assert set(compute(tape, "events").frame("events")["event"]) == {"settled"}


def test_a_default_settled_for_nothing_is_written_off_if_the_tape_shows_payoffs(tmp_path):
    tape = write_histories(tmp_path, {f"L{n}": "000S" for n in range(12)} | {"bad": "00123S"})
    rows = pd.read_csv(tape / "performance.csv")
    rows["payment"] = rows.eval("status == 'settled' and loan_id != 'bad'") * 4600
    rows.to_csv(tape / "performance.csv", index=False)
    assert compute(tape, "defaults").frame("defaults")["closing_status"].item() == "written_off"


def test_repaid_loans_that_just_stop_being_listed_are_settled(tmp_path):
    histories = {f"L{n:02}": "0" * (2 + n % 5) + "S" for n in range(25)}
    histories |= {"behind": "001", "live": "0" * 9}
    marked = compute(write_histories(tmp_path / "marked", histories), "events").frame("events")
    tape = write_histories(tmp_path / "not", {k: v.rstrip("S") for k, v in histories.items()})
    pd.testing.assert_frame_equal(compute(tape, "events").frame("events"), marked)
    assert compute(tape, "events", {"events": {"vanished": "censored"}}).frame("events").empty


def test_the_chance_of_default_from_arrears_is_the_gamblers_ruin():
    many = 10**9
    moves = [(1, 0, many), (1, 2, many), (2, 1, many), (2, -1, many)]
    moves = pd.DataFrame(moves, columns=["arrears", "next_arrears", "moves"])
    assert chance_of_default(moves, 2) == pytest.approx([0, 1 / 3, 2 / 3])


@pytest.mark.parametrize(("treatment", "defaults"), [("risk", 40), ("default", 60), ("repaid", 20)])
def test_loans_that_leave_in_arrears_count_as_the_config_says(tmp_path, treatment, defaults):
    """Half of those two instalments behind go on to default."""
    kinds = {"00123W": 20, "001200": 20, "0012R": 40, "000R": 10}
    histories = {f"{kind}-{n}": kind for kind, count in kinds.items() for n in range(count)}
    config = {"events": {"removed_in_arrears": treatment}}
    results = compute(write_histories(tmp_path, histories), "curves", config)
    assert results.frame("event_counts")["defaults"].sum() == defaults
    assert any("40 loans were sold" in n.text for n in results.notes if n.kind == "warning")


def test_a_removal_does_not_hide_the_missed_instalment_that_caused_it(tmp_path):
    kinds = {"00123W": 30, "001000": 30, "0012": 30}
    histories = {f"{kind}-{n}": kind for kind, count in kinds.items() for n in range(count)}
    tape = write_histories(tmp_path, histories)
    rows = pd.read_csv(tape / "performance.csv")
    bought = rows["loan_id"].str.startswith("0012-") & (rows["instalments_overdue"] == 2)
    rows.loc[bought, ["balance", "status"]] = 0, "removed"
    rows.to_csv(tape / "performance.csv", index=False)
    effects = compute(tape, "forecast_effects").frame("forecast_effects")
    roll = effects.query("move == 'roll' and label == '1_overdue'").iloc[0]
    assert (roll["trials"], roll["events"]) == (90, 60)


def test_restructuring_and_litigation_can_trigger_default_and_forbearance_slows_a_cure(tmp_path):
    histories = dict.fromkeys(("restructured", "sued"), "0" * 20) | {"forborne": "00123" + "0" * 15}
    tape = write_histories(tmp_path, histories)
    config = {"events": {"default_on": ["restructuring", "litigation"]}}
    with pytest.raises(ConfigError, match="performance has no forborne"):
        compute(tape, "events", config)
    rows = pd.read_csv(tape / "performance.csv")
    rows["forborne"] = rows.eval("loan_id != 'sued' and month >= '2020-06'")
    rows["in_litigation"] = rows.eval("loan_id == 'sued' and '2020-06' <= month <= '2020-07'")
    rows.to_csv(tape / "performance.csv", index=False)
    ages = compute(tape, "events", config).frame("events").groupby("loan_id")["age"].agg(list)
    assert ages.to_dict() == {"restructured": [5, 17], "sued": [5, 9], "forborne": [4, 17]}


def test_one_odd_vt_does_not_set_a_small_fuel_types_lgvt():
    losses = {"petrol": [0.2, 0.3] * 50, "hybrid": [0.25] * 5 + [-2.0], "diesel": [0.3, 0.4] * 15}
    rows = [(fuel, loss, 1000, 12) for fuel, own in losses.items() for loss in own]
    cases = pd.DataFrame(rows, columns=["fuel_type", "realised_lgvt", "exposure", "months_since"])
    lgvt = lgvt_by_fuel(cases, losses, 6).tables["lgvt"].set_index("fuel_type")["lgvt"]
    assert lgvt[list(losses)].tolist() == pytest.approx([0.25, 0.25, 0.35], abs=0.01)
