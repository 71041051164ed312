"""Calibration and forecast on a synthetic book with a flat economy, against its own truth."""

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.demo import generate_book, write_book
from lossbook.demo._parameters import CLEAN_LAG, DIRTY_LAG, FUELS

AS_OF = pd.Timestamp("2022-12-01")
YEARS = 2


@pytest.fixture(scope="module")
def book():
    return generate_book(loans=100_000, seed=11, flat_economy=True)


@pytest.fixture(scope="module")
def tape(book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flat")
    write_book(book, folder, format="parquet")
    return folder


@pytest.fixture(scope="module")
def then(tape):
    config = {"simulation": {"scenarios": 200}, "forecast": {"model": "curves"}}
    return compute(tape, "simulation_by_year", config, AS_OF.date())


@pytest.mark.long
def test_everything_planted_is_recovered_and_the_forecast_comes_true(book, tape, then):
    # One test, so that parallel workers do not each make the book.
    curves_are_recovered(book, then)
    lags_cpr_and_lgvt_are_recovered(book, then)
    later = compute(tape, ["workouts", "vt_cases"])
    forecast_matches_the_future(then, later)
    config, tables = {"simulation": {"scenarios": 200}}, ["simulation_by_year"]
    by_default = compute(tape, tables, config, AS_OF.date(), then.store.root)
    forecast_matches_the_future(by_default, later)


def curves_are_recovered(book, then):
    """The truth for a band is the mean true hazard of its loans at risk at each age."""
    rows = then.frame("loan_months", ["loan_id", "age", "at_risk"]).query("at_risk")
    loans = book.loans.astype({"loan_id": str}).set_index("loan_id").loc[rows["loan_id"]]
    true = book.true_hazards(rows["age"].to_numpy(), loans.reset_index())
    bands = then.frame("loan_bands").set_index("loan_id")["curve"].loc[rows["loan_id"]]
    curves = then.frame("curves").set_index(["curve", "month"])
    names = {"default": "cum_pd", "vt": "cum_vt", "settled": "cum_settled"}
    for level, least_inside in ((0, 1), (1, 1), (2, 0.85)):
        curve = bands.str.split(" | ", regex=False).str[:level].str.join(" | ").replace("", "all")
        hazards = true.groupby([curve.to_numpy(), rows["age"].to_numpy()]).mean()
        truth = 1 - (1 - hazards).groupby(level=0).cumprod()
        truth = truth[truth.index.get_level_values(1) == 23]
        found = curves.loc[truth.index]
        for event, column in names.items():
            # The band is at 95%, so half its width is two standard errors.
            error = (found[f"{column}_high"] - found[f"{column}_low"]) / 4
            misses = (found[column] - truth[event].to_numpy()).abs() / error
            assert (misses < 3.5).mean() >= least_inside, (level, event, misses)
            if level == 0:
                assert found[column].item() == pytest.approx(truth[event].item(), rel=0.1)


def lags_cpr_and_lgvt_are_recovered(book, then):
    planted, found = book.parameters, then.frame("exposure_parameters").iloc[0]
    for event, rows in (("default", book.true_defaults), ("vt", book.true_terminations)):
        seasoned = book.loans["loan_id"][book.loans["origination_date"] < "2017-12-01"]
        cut_short = rows["loan_id"].isin(seasoned) & (rows["month"] < "2019-01-01")
        lags = rows["lag"][(rows["month"] <= AS_OF) & ~cut_short]
        assert found[f"{event}_clean_lag"] == pytest.approx(CLEAN_LAG, abs=0.15)
        assert found[f"{event}_dirty_lag"] == pytest.approx(DIRTY_LAG, abs=0.3)
        assert found[f"{event}_dirty_share"] == pytest.approx((lags > 5).mean(), abs=0.015)
    assert found["vt_dirty_share"] == pytest.approx(planted.vt_dirty_share, abs=0.04)
    assert found["cpr"] == pytest.approx(planted.cpr, abs=0.003)
    lgvt = then.frame("lgvt").set_index("fuel_type").loc[list(FUELS)]
    assert (np.abs(lgvt["lgvt"] - np.array(planted.lgvt)) < 3.5 * lgvt["standard_error"]).all()


def forecast_matches_the_future(then, later):
    events = later.frame("events").query("month > @AS_OF and event != 'cure'")
    events = events[events["loan_id"].isin(then.frame("pool")["loan_id"])]
    # The simulation follows each loan to its first event.
    events = events.drop_duplicates("loan_id")
    events = events[events["month"] <= AS_OF + pd.DateOffset(years=YEARS)]
    workouts = later.frame("workouts").rename(columns={"default_month": "month"})
    lost = {
        "default": workouts.assign(rate=workouts["completed_lgd"]),
        "vt": later.frame("vt_cases").rename(columns={"realised_lgvt": "rate"}),
    }
    forecast = then.frame("simulation_by_month").iloc[: 12 * YEARS].sum(numeric_only=True)
    history = then.frame("events")["event"].value_counts()
    for event, names in (
        ("default", ("defaults", "default_exposure", "credit_loss")),
        ("vt", ("vts", "vt_exposure", "vt_loss")),
    ):
        cases = events[events["event"] == event].merge(lost[event][["loan_id", "month", "rate"]])
        outcomes = (np.ones(len(cases)), cases["exposure"], cases["exposure"] * cases["rate"])
        for name, amounts in zip(names, outcomes, strict=True):
            # Chance in what happened, and in the history that the forecast was fitted to.
            error = np.sqrt((amounts**2).sum() * (1 + len(cases) / history[event]))
            assert error < 0.08 * forecast[name]
            assert forecast[name] == pytest.approx(amounts.sum(), abs=3 * error), name
