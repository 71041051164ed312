"""The last gate, on results."""

import datetime as dt

import pytest
from support import compute
from tapes import write_histories

from lossbook.config import parse_config
from lossbook.errors import ConfigError, QualityError
from lossbook.validation._settings import ResultSettings
from lossbook.validation.result_gate import Outcome, judge_results

SOUND = Outcome({"credit_loss": 90.0, "vt_loss": 9.0}, {"lgd": 0.4}, 1e4, 5, 2.0, frozenset())


@pytest.mark.parametrize(
    ("changes", "rules"),
    [
        ({}, []),
        ({"losses": {}, "severities": {}}, []),
        ({"losses": {"credit_loss": 90, "vt_loss": -9}}, ["negative_loss"]),
        ({"severities": {"lgd": 2.1, "lgvt": -2.0}}, ["impossible_severity"] * 2),
        ({"losses": {"credit_loss": 0}}, ["no_loss"]),
        ({"losses": {"credit_loss": 0}, "past_defaults": 0}, []),
        ({"losses": {"credit_loss": 0}, "set_by_hand": {"lgd"}}, []),
        (
            {"losses": {"credit_loss": 0}, "set_by_hand": {"lgd"}, "expected_defaults": 0},
            ["no_loss"],
        ),
    ],
)
def test_rules(changes, rules):
    found = judge_results(SOUND._replace(**changes), dt.date(2025, 12, 1), ResultSettings())
    assert found.tables["result_faults"]["rule"].tolist() == rules
    assert found.checks["results_are_possible"].passed == (not rules)


def test_only_a_reason_for_that_month_lets_impossible_results_through(tmp_path):
    histories = {f"L{n}": "00123W" if n < 5 else "0" * 8 for n in range(40)}
    sales = [(f"L{n}", "2020-06-15", 7000, "sale") for n in range(5)]
    tape = write_histories(tmp_path / "tape", histories, sales)

    def run(month, reason="Classic cars."):
        overrides = [{"month": month, "reason": reason}]
        config = {"simulation": {"scenarios": 100}, "results": {"overrides": overrides}}
        return compute(tape, "result_faults", parse_config(config), out=tmp_path / "out")

    with pytest.raises(QualityError, match=r"mean LGD is -48.9%. More is recovered.*\"2020-08\""):
        run("2020-07")
    with pytest.raises(ConfigError, match="reason"):
        run("2020-08", " ")
    results = run("2020-08")
    assert set(results.frame("result_faults")["reason"]) == {"Classic cars."}
    assert any("Classic cars." in n.text for n in results.notes if n.kind == "warning")
