"""`lossbook backtest`: its dates, baselines and scores, and that it sees nothing of the future."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from forward_book import month, write_forward_book

import lossbook
from lossbook.core.months import add_months
from lossbook.errors import InputError
from lossbook.pipelines.cli import main
from lossbook.simulation import Exposure
from lossbook.validation._settings import BacktestSettings
from lossbook.validation.baselines import Baseline
from lossbook.validation.track_record import forecast_dates, score_table

THEN, MONTHS = month(23), 36
QUICK = "[simulation]\nscenarios = 1000\n"

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    folder = write_forward_book(tmp_path_factory.mktemp("book"), 2500, MONTHS)
    (folder / "lossbook.toml").write_text(QUICK)
    return folder


@pytest.fixture(scope="module")
def out(tape, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    with pytest.raises(SystemExit, match="0"):
        main(["backtest", str(tape), "--as-of", THEN, "--out", str(folder)])
    return folder


def forecasts(summary):
    return pd.DataFrame(summary["forecasts"]).set_index(["measure", "model"])


def test_every_model_forecasts_events_on_a_tape_with_no_recoveries(tape, out):
    summary = json.loads((out / "summary.json").read_text())
    table, rows = forecasts(summary), pd.read_parquet(tape / "performance.parquet")
    live = rows.query("month == @THEN and status == 'active'")["loan_id"]
    since = rows[(rows["month"] > THEN) & rows["loan_id"].isin(live)]
    for measure, status in (("defaults", "default"), ("vts", "vt")):
        assert set(table.loc[measure, "realised"]) == {(since["status"] == status).sum()}
    defaults = table.loc["defaults"]
    assert len(defaults) == 7 and set(defaults["loans"]) == {len(live)}
    assert (defaults["forecast"] / defaults["realised"]).between(0.5, 2).all()
    assert defaults.loc["multi_state", "gini"] > BacktestSettings().min_gini
    assert defaults.loc["last_year", "gini"] == 0
    assert defaults.dropna(subset="low").index.tolist() == ["multi_state"]
    assert table.loc["credit_loss", "forecast"].isna().all()
    page = (out / "index.html").read_text("utf-8")
    assert "<svg" in page and "Losses need an LGD" in page


def test_another_future_changes_no_forecast_and_nor_does_a_cluster(out, tmp_path):
    distributed = pytest.importorskip("distributed")
    slump = np.where(np.arange(MONTHS) > 23, 4.0, 1.0)
    other = write_forward_book(tmp_path, 2500, MONTHS, cycle=slump)
    (other / "lossbook.toml").write_text(QUICK)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        record = lossbook.backtest(other, dates=THEN, scheduler=cluster.scheduler_address)
    before, after = map(forecasts, (json.loads((out / "summary.json").read_text()), record.summary))
    columns = ["forecast", "low", "high"]
    pd.testing.assert_frame_equal(before[columns], after[columns], check_exact=True)
    assert (after.loc["defaults", "realised"] > 2 * before.loc["defaults", "realised"]).all()


def test_a_model_that_cannot_be_fitted_leaves_the_others_on_a_real_book(shared_data):
    origins = pd.read_csv(shared_data / "real" / "origins.csv").set_index(["tape", "as_of"])
    given = origins.loc["ally-2017", "2018-06"]
    record = lossbook.backtest(shared_data / "ally-2017", dates="2018-06", models="emv,curves")
    table = forecasts(record.summary)
    assert record.not_run["model"].tolist() == ["emv"]
    assert set(table.loc["defaults", "realised"]) == {given["defaults"]}
    for name in ("age_curve", "last_year"):
        assert table.loc[("defaults", name), "forecast"] == pytest.approx(given[name], rel=0.02)
    assert 0.3 < table.loc[("lgd", "curves"), "realised"] < 0.6


def test_the_baselines_meet_their_closed_forms():
    counts = pd.DataFrame(
        {"age": [1, 2], "last_year": [False, True], "at_risk": 1500, "defaults": [15, 45]}
    ).assign(vts=0, closures=150)
    loan = pd.DataFrame({"age_months": [0]})
    [flat] = Baseline("last_year", counts, Exposure()).exits(loan, 12, [None])
    assert flat[0].sum() == pytest.approx(0.03 * (1 - 0.87**12) / 0.13)
    [curve] = Baseline("age_curve", counts, Exposure()).exits(loan, 3, [None])
    assert curve[0, 0] == pytest.approx([0.0125, 0.8875 * 0.0275, 0.8875 * 0.8725 * 0.02])


def test_scores_are_as_defined_even_where_nothing_happened():
    rows = pd.DataFrame({"forecast": [20, 10, 1], "realised": [10, 20, 0], "low": [5, 5, 0]})
    rows = rows.assign(measure="defaults", model="m", events=rows["realised"], high=15, gini=0.4)
    [score] = score_table(rows).itertuples()
    assert (score.miss, score.bias, score.coverage, score.band_ratio) == pytest.approx(
        (np.log(2), 1 / 30, 2 / 3, 3)
    )


def test_dates_have_a_whole_outcome_and_are_months_that_the_tape_shows():
    seen = [add_months(dt.date(2020, 1, 1), n) for n in range(37)]
    assert forecast_dates(seen, 12, 12) == [seen[12], seen[24]]
    assert forecast_dates(seen[::3], 12, 4) == seen[6:25:6]
    assert forecast_dates(seen[:14], 12, 6) == [seen[1]]
    for months, named, words in (
        (seen[:13], [], "longer tape"),
        (seen, [seen[25]], "not from 2022-02"),
        (seen[::3], [seen[4]], "not from 2020-05"),
    ):
        with pytest.raises(InputError, match=words):
            forecast_dates(months, 12, 6, named)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"every": 0}, "every is 0"), ({"models": "best"}, "no model"), ({"dates": "May"}, "YYYY-MM")],
)
def test_a_bad_argument_is_named(tape, options, words):
    with pytest.raises(InputError, match=words):
        lossbook.backtest(tape, **options)
