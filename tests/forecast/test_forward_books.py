"""The forecast, out of time, on books that were made forwards."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from forward_book import month, write_forward_book
from support import compute

from lossbook.errors import ConfigError, InputError
from lossbook.forecast import ForecastModel
from lossbook.forecast._drivers import Candidates, Experience
from lossbook.forecast._memory import _even_sample
from lossbook.forecast.sources import MultiState
from lossbook.simulation import expect

AS_OF = 40


def book_of(folder, size, months=AS_OF + 13, **options):
    results = compute(write_forward_book(folder, size, months, **options), "events")
    return SimpleNamespace(**{t: results.frame(t) for t in ("loans", "loan_months", "events")})


def fitted(book, as_of=AS_OF, **settings):
    return ForecastModel(**settings).fit(book.loans, book.loan_months, as_of=month(as_of))


def outcomes(book, model, as_of=AS_OF):
    """Each performing loan's state, its forecast for a year, and what followed."""
    loans = model.tables["forecast_loans"].assign(lgd=1.0, lgvt=1.0)
    expected = expect(MultiState(model.tables).pool(loans, 12)).by_loan
    later = book.events[book.events["month"].between(month(as_of + 1), month(as_of + 12))]
    for event in ("default", "vt"):
        seen = later[later["event"] == event].set_index("loan_id")["exposure"]
        expected[f"seen_{event}_exposure"] = expected["loan_id"].map(seen)
        expected[f"seen_{event}s"] = expected["loan_id"].isin(seen.index)
    return expected.drop(columns="loan_id").assign(state=loans["state"])


def within_chance(expected, seen):
    return np.all(np.abs(seen - expected) < 3 * np.sqrt(expected))


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    return book_of(tmp_path_factory.mktemp("forward"), 30_000, accrues=True)


@pytest.fixture(scope="module")
def model(book):
    return fitted(book)


@pytest.fixture(scope="module")
def small(book):
    loans = book.loans[book.loans["loan_id"].astype(int) < 5000]
    months = book.loan_months[book.loan_months["loan_id"].isin(loans["loan_id"])]
    return SimpleNamespace(loans=loans, loan_months=months, events=book.events)


def test_each_state_of_arrears_gets_its_defaults_and_their_exposure(book, model):
    by_state = outcomes(book, model).groupby("state").sum()
    assert {"1_overdue", "1_overdue_steady", "2_overdue", "recently_behind"} < set(by_state.index)
    assert within_chance(by_state["defaults"], by_state["seen_defaults"])
    total = by_state.sum()
    assert within_chance(total["vts"], total["seen_vts"])
    assert total["default_exposure"] / total["defaults"] == pytest.approx(
        total["seen_default_exposure"] / total["seen_defaults"], rel=0.05
    )


def test_it_finds_the_drivers_and_leaves_out_noise_and_protected_traits(model):
    drivers = model.tables["forecast_drivers"].query("event == 'default'").set_index("driver")
    assert drivers.index[0] == "credit_score"
    assert not drivers.loc[["branch", "amount_financed", "borrower_age"], "used"].any()
    assert "protected" in drivers.loc["borrower_age", "reason"]
    assert any("does not use borrower_age" in note for note in model.notes)


def test_a_named_driver_is_used_and_a_column_that_knows_the_ending_is_not(small):
    given = fitted(small, drivers=["borrower_age"]).tables["forecast_driver_effects"]
    effects = given.query("event == 'default'")["effect"]
    assert set(given["driver"]) == {"borrower_age"}
    assert effects.iloc[0] > effects.iloc[-1] + 2

    ended = small.loans["loan_id"].isin(small.events.query("event == 'default'")["loan_id"])
    loans = small.loans.assign(code=ended.astype(int), x=np.where(ended, "M", "F"))
    table = ForecastModel().fit(loans, small.loan_months).tables["forecast_drivers"]
    reasons = table.query("event == 'default'").set_index("driver")["reason"]
    assert "what became of the loan" in reasons["code"] and "protected" in reasons["x"]
    with pytest.raises(ConfigError, match="drivers has scroe"):
        fitted(small, drivers=["scroe"])


def test_later_rows_change_nothing(small):
    known = small.loan_months[small.loan_months["month"] <= month(AS_OF)]
    loans = small.loans[small.loans["loan_id"].isin(known["loan_id"])]
    cut = ForecastModel().fit(loans, known.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(cut.predict(), fitted(small).predict())


def test_a_missed_balloon_defaults_after_the_contract_ends(model):
    loans = model.tables["forecast_loans"].query("term_months - age_months == 1")
    loans = loans[loans["state"] == "up_to_date"]
    chances = model.predict(loans["loan_id"]).groupby(loans["balloon"].to_numpy() > 0).mean()
    # 5% fall into hardship at the balloon, which lasts two more months with a chance of 0.8².
    assert chances.loc[True, 3] - chances.loc[False, 3] == pytest.approx(0.05 * 0.64, rel=0.4)
    assert chances[[1, 2]].max().max() < 1e-3


def test_every_loan_leaves_in_the_end(model):
    ids = model.tables["forecast_loans"]["loan_id"][::50]
    total = sum(model.predict(ids, 70, event).sum(axis=1) for event in ("default", "vt", "settled"))
    np.testing.assert_allclose(total, 1)
    assert "<svg" in model.plot().html() and "2_overdue" in repr(model)
    with pytest.raises(InputError, match="nobody is not performing"):
        model.predict(["nobody"])


def test_it_starts_from_the_recent_level(tmp_path):
    cycle = np.where(np.arange(AS_OF + 13) > AS_OF - 9, 2.5, 1.0)
    book = book_of(tmp_path, 10_000, cycle=cycle)
    total = outcomes(book, fitted(book)).sum(numeric_only=True)
    past = book.loan_months[book.loan_months["at_risk"]].query(f"month <= '{month(AS_OF)}'")
    flat = (past["event"] == "default").mean() * 10 * (past["month"] == month(AS_OF)).sum()
    assert flat < 0.7 * total["seen_defaults"]
    assert total["defaults"] == pytest.approx(total["seen_defaults"], rel=0.2)


def test_a_young_book_is_not_flattered_by_ages_too_early_to_default(tmp_path):
    book = book_of(tmp_path, 12_000, months=19, lending=6)
    model = fitted(book, 6)
    total = outcomes(book, model, 6).sum(numeric_only=True)
    assert total["defaults"] == pytest.approx(total["seen_defaults"], rel=0.25)
    assert any("older than any" in note for note in model.notes)


@pytest.mark.parametrize("infer", [True, False])
def test_a_tape_with_no_arrears_still_gets_its_defaults(small, infer):
    book = SimpleNamespace(
        **vars(small) | {"loan_months": small.loan_months.assign(arrears=np.nan)}
    )
    model = fitted(book, infer_arrears=infer)
    by_state = outcomes(book, model).groupby("state").sum()
    assert ("2_overdue" in by_state.index) == infer
    assert within_chance(*by_state.sum()[["defaults", "seen_defaults"]])
    assert any("has no arrears" in note for note in model.notes)


def test_a_history_counted_in_many_chunks_gives_the_same_model(tmp_path, monkeypatch):
    book = book_of(tmp_path, 1500, AS_OF + 1)
    whole = fitted(book).tables
    monkeypatch.setattr("lossbook.forecast._moves._CHUNK", len(book.loan_months) // 20)
    monkeypatch.setattr("lossbook.forecast._fit._LONG_HISTORY", 0)
    for name, table in fitted(book).tables.items():
        pd.testing.assert_frame_equal(table, whole[name], check_exact=True)


@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_sample_that_is_taken_a_block_at_a_time_is_even(share):
    marked = np.random.default_rng(0).random(300_000) < share
    rows, every = _even_sample(marked)
    assert every == (5 if share == 0.9 else 1)
    np.testing.assert_array_equal(rows, np.flatnonzero(marked)[::every])


def test_a_planted_driver_is_found_in_a_book_too_large_to_take_whole(monkeypatch):
    monkeypatch.setattr("lossbook.forecast._drivers._MOST_LOANS", 15_000)
    rng, size = np.random.default_rng(0), 60_000
    loans = pd.DataFrame({"grade": rng.choice(["a", "b"], size), "branch": rng.choice(5, size)})
    events = rng.poisson(np.where(loans["grade"] == "b", 0.2, 0.1), (2, size)).astype(float)
    seen = Experience(events, np.full((2, size), 0.15))
    assert 10_000 < len(seen.sample(size)[0]) <= 15_000
    effects = Candidates(loans, None, ()).choose(seen)[1].set_index("label")["effect"]
    assert effects["b"] - effects["a"] == pytest.approx(np.log(2), abs=0.1)


def test_a_loan_that_is_listed_twice_is_refused(book):
    loans = pd.concat([book.loans, book.loans[:1]])
    with pytest.raises(InputError, match=f"{loans['loan_id'].iloc[0]} is repeated"):
        ForecastModel().fit(loans, book.loan_months)
