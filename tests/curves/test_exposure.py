import pytest
from support import compute
from tapes import write_histories

from lossbook.errors import ConfigError

LIVE = {"live": "0" * 24}
VTS = {f"d{n}": "0000==V" for n in range(5)} | {"p": "000" + "=" * 8 + "V"}
FUELS = ["petrol", *["Diesel"] * 5, "petrol"]


def test_lags_split_into_clean_and_dirty_and_standstills_are_not_prepayment(tmp_path):
    histories = LIVE | VTS | {"slow": "0000===V", "default": "000123"}
    found = compute(write_histories(tmp_path, histories), "exposure_parameters")
    assert found.frame("exposure_parameters").iloc[0].to_dict() == pytest.approx(
        {
            "cpr": 0,
            "default_clean_lag": 2,
            "default_dirty_lag": 2,
            "default_dirty_share": 0,
            "vt_clean_lag": 13 / 6,
            "vt_dirty_lag": 8,
            "vt_dirty_share": 1 / 7,
        },
        abs=1e-4,
    )
    prepayments = found.frame("prepayments").sum(numeric_only=True)
    assert prepayments["actual_balance"] == prepayments["scheduled_balance"]


def test_lgvt_leaves_open_cases_out_and_thin_fuels_take_the_mean(tmp_path):
    histories = LIVE | VTS | {"unsold": "0000==V", "recent": "0" * 22 + "V"}
    flows = [(f"d{n}", "2020-08-20", 3700, "sale") for n in range(5)]
    flows += [(f"d{n}", "2020-09-20", 100, "cost") for n in range(5)]
    # Sold during the standstill, before the VT was booked.
    flows += [("p", "2020-10-20", 2300, "sale"), ("recent", "2021-11-20", 10, "sale")]
    tape = write_histories(tmp_path, histories, flows, fuel_type=[*FUELS, "Diesel", "Diesel"])
    results = compute(tape, "pool")
    assert results.summary["lgvt"] == pytest.approx({"Diesel": 0.2, "petrol": (5 * 0.2 + 0.5) / 6})
    assert results.frame("pool")["lgvt"].item() == pytest.approx(0.25)
    assert any("1 of 7 VTs have no sale" in note.text for note in results.notes)


def test_vts_without_proceeds_ask_for_an_lgvt(tmp_path):
    tape = write_histories(tmp_path, LIVE | VTS)
    with pytest.raises(ConfigError, match=r"set lgvt under \[assumptions\]"):
        compute(tape, "simulation_losses", {"assumptions": {"lgd": 0.5}})
    results = compute(tape, "pool", {"assumptions": {"lgvt": 0.3}})
    assert results.frame("pool")["lgvt"].item() == 0.3


def test_the_window_and_the_months_after_entry_leave_loan_months_out(tmp_path):
    tape = write_histories(tmp_path, {"new": "0" * 12, "late": "    000123"})

    def totals(**curves):
        counts = compute(tape, "event_counts", {"curves": curves}).frame("event_counts")
        return counts["at_risk"].sum(), counts["defaults"].sum()

    assert totals() == (12 + 5, 1)
    assert totals(skip_months_after_entry=2) == (12 + 3, 1)
    assert totals(start="2020-07", exclude=[{"start": "2020-10", "end": "2020-11"}]) == (4 + 3, 0)
    with pytest.raises(ConfigError, match="No month of the tape"):
        totals(start="2030-01")
    with pytest.raises(ConfigError, match="colour"):
        totals(bands=["colour"])


def test_a_pool_that_starts_clean_draws_a_warning(tmp_path):
    histories = {f"ok{n}": " " * 12 + "0" * 12 for n in range(200)}
    histories |= {f"bad{n}": " " * 12 + "0" * 8 + "123" for n in range(15)}
    results = compute(write_histories(tmp_path, histories), "curves")
    assert any("skip_months_after_entry = 6" in note.text for note in results.notes)
    assert [c.passed for c in results.checks if c.name == "no_late_entry_effect"] == [False]
