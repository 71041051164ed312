import numpy as np
import pandas as pd
import pytest
from support import compute
from tapes import write_histories

from lossbook.store import step

HISTORIES = {
    "plain": "0" * 24,
    "default": "00001234W",
    "cured": "0012300000",
    "relapse_in_probation": "00123001000",
    "redefault": "00123000" + "000000123",
    "new_default": "00123000" + "0000000123",
    "vt": "00000===V",
    "vt_in_default": "00123V",
    "written_off": "0000W",
    "settled": "000S",
    "stays_after_closing": "000SSS",
    "removed": "000R",
    "late": "      0000",
    "late_in_default": "      45",
    "gap": "00  00",
    "gap_in_probation": "0012300 000",
    "event_after_gap": "000 S",
    "matured": "000000S",
    "first_row_at_age_one": " 000",
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    terms = [6 if loan == "matured" else 48 for loan in HISTORIES]
    tape = write_histories(tmp_path_factory.mktemp("tape"), HISTORIES, term_months=terms)
    return compute(tape, ["defaults", "book_months"])


def rows(results, table, loan):
    frame = results.frame(table)
    return frame[frame["loan_id"] == loan]


@pytest.mark.parametrize(
    ("loan", "events"),
    [
        ("plain", []),
        ("default", [(6, "default")]),
        ("cured", [(4, "default"), (7, "cure")]),
        ("relapse_in_probation", [(4, "default"), (10, "cure")]),
        ("redefault", [(4, "default"), (7, "cure"), (16, "redefault")]),
        ("new_default", [(4, "default"), (7, "cure"), (17, "default")]),
        ("vt", [(8, "vt")]),
        ("vt_in_default", [(4, "default")]),
        ("written_off", [(4, "default")]),
        ("stays_after_closing", [(3, "settled")]),
        ("removed", [(3, "removed")]),
        ("gap_in_probation", [(4, "default"), (10, "cure")]),
        ("matured", [(6, "matured")]),
    ],
)
def test_events(results, loan, events):
    found = rows(results, "events", loan)
    assert list(zip(found["age"], found["event"], strict=True)) == events


@pytest.mark.parametrize(
    ("loan", "ages"),
    [
        ("default", [0, 1, 2, 3, 4, 5, 6]),
        ("cured", [0, 1, 2, 3, 4, 8, 9]),
        ("stays_after_closing", [0, 1, 2, 3]),
        ("late", [7, 8, 9]),
        ("late_in_default", []),
        ("gap", [0, 1, 5]),
        ("event_after_gap", [0, 1, 2]),
        ("first_row_at_age_one", [1, 2, 3]),
    ],
)
def test_months_at_risk(results, loan, ages):
    found = rows(results, "loan_months", loan)
    assert list(found["age"][found["at_risk"]]) == ages


@pytest.mark.parametrize(
    ("loan", "exposure", "lag"), [("default", 4500, 2), ("vt", 4400, 3), ("written_off", 4500, 0)]
)
def test_exposure_is_the_balance_after_age_less_lag_less_one_instalments(
    results, loan, exposure, lag
):
    event = rows(results, "events", loan).iloc[0]
    assert (event["exposure"], event["lag"]) == (exposure, lag)
    assert exposure == 4800 - 100 * (event["age"] - lag - 1)


def test_a_redefault_continues_the_first_default(results):
    [one] = rows(results, "defaults", "redefault").itertuples()
    assert one.redefaults == 1 and pd.isna(one.cure_month)
    first, second = rows(results, "defaults", "new_default").itertuples()
    assert first.cure_month == pd.Timestamp("2020-08-01")
    assert first.next_default_month == second.default_month == pd.Timestamp("2021-06-01")
    assert rows(results, "defaults", "vt_in_default")["closing_status"].item() == "vt"
    assert rows(results, "defaults", "late_in_default")["at_entry"].item()


def test_gaps_and_vanished_loans_are_reported(results):
    said = " ".join(note.text for note in results.notes)
    assert "3 gaps, of 4 months in all" in said
    assert "2 events fall on a seasoned loan's first row or just after a gap" in said
    assert "9 loans leave the tape without a closing status" in said


def test_thresholds_are_configurable(tmp_path):
    tape = write_histories(tmp_path, {"a": "00123400", "b": "00123000"})
    rules = {"events": {"default_instalments": 4, "probation_months": 2}}
    events = compute(tape, "events", rules).frame("events")
    assert events[["loan_id", "age", "event"]].to_numpy().tolist() == [
        ["a", 5, "default"],
        ["a", 7, "cure"],
    ]


def test_without_statuses_a_balance_that_ends_at_zero_is_a_settlement(tmp_path):
    tape = write_histories(tmp_path, {"a": "000S", "b": "0000"})
    performance = pd.read_csv(tape / "performance.csv")
    performance.drop(columns="status").to_csv(tape / "performance.csv", index=False)
    results = compute(tape, "events")
    assert results.frame("events")[["loan_id", "event"]].to_numpy().tolist() == [["a", "settled"]]
    assert any("marks no settlements" in note.text for note in results.notes)


def one_loan_at_a_time(history):
    """The definitions as a plain state machine: (age, at risk, event) for each row."""
    state, clean, cured_at, seen = "performing", 0, None, False
    for age, mark in enumerate(history):
        if mark == " ":
            clean = 0
            continue
        at_risk = state == "performing" and (history[age - 1] != " " if seen else age <= 1)
        event, seen = None, True
        clean = clean + 1 if mark == "0" else 0
        if state == "performing" and (mark in "DW" or (mark.isdigit() and int(mark) >= 3)):
            soon = cured_at is not None and age - cured_at <= 9
            state, event = "default", "redefault" if soon else "default"
        elif state == "performing":
            event = {"S": "settled", "V": "vt", "R": "removed"}.get(mark)
        elif state == "default" and clean >= 3:
            state, event, cured_at = "performing", "cure", age
        if mark in "SVWR":
            state = "closed"
        yield age, at_risk, event


def test_the_sql_agrees_with_a_state_machine_on_random_histories(tmp_path):
    random, histories = np.random.default_rng(3), {}
    for loan in range(400):
        history, overdue = " " * random.choice([0, 0, 1, 5]) + "0", 0
        while len(history) < 40 and history[-1] not in "SVWR":
            overdue = min(overdue + 1, 9) if random.random() < (0.7 if overdue else 0.2) else 0
            other = random.choice(list(" DSVWR"), p=[0.6, 0.2, 0.05, 0.05, 0.05, 0.05])
            history += other if random.random() < 0.08 else str(overdue)
            overdue = overdue if history[-1].isdigit() else 0
        histories[f"L{loan:03d}"] = history
    panel = compute(write_histories(tmp_path, histories), "loan_months").frame("loan_months")
    expected = [row for history in histories.values() for row in one_loan_at_a_time(history)]
    events = panel["event"].astype(object).where(panel["event"].notna(), None)
    assert list(zip(panel["age"], panel["at_risk"], events, strict=True)) == expected
    assert {"redefault", "cure", "vt", "removed"} <= set(events)


@pytest.mark.parametrize("size", [8, 200])
def test_a_panel_made_a_range_of_loans_at_a_time_is_the_same(size, tmp_path, monkeypatch):
    histories = {
        start + loan: history
        for start in ("", "O'", "Ž", "0")
        for loan, history in HISTORIES.items()
    }
    tape = write_histories(tmp_path, histories)
    whole = compute(tape, "events")
    monkeypatch.setattr(step, "SLICE_LOAN_MONTHS", size)
    sliced = compute(tape, "events")
    assert whole.stored("loan_months").rows >= 2 * size
    for table in ("loan_months", "events"):
        pd.testing.assert_frame_equal(sliced.frame(table), whole.frame(table))
        assert sliced.stored(table).lineage == whole.stored(table).lineage
