import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from lossbook.errors import InputError
from lossbook.lgd import CureSegments, CureTrees, MeanLgd, TwoStage, league_table, load_model
from lossbook.lgd import _completion as chain
from lossbook.lgd._equation import Equation
from lossbook.lgd._terms import candidates
from lossbook.lgd._two_stage import SECOND_STAGES
from lossbook.lgd.collectors import cutoff_curve
from lossbook.lgd.conservatism import bootstrap_means, by_period, downturn_factor
from lossbook.lgd.league import holdout_by_loan, latest

DRIVERS = ["ltv", "kind", "exposure", "noise"]
MODELS = {
    "trees": lambda: CureTrees(DRIVERS),
    "segments": lambda: CureSegments(DRIVERS),
    "by size": lambda: TwoStage(DRIVERS, size_bands=[5000]),
    **{second: lambda second=second: TwoStage(DRIVERS, second) for second in SECOND_STAGES},
}


def defaults(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    ltv, van = rng.lognormal(0, 0.3, n), rng.random(n) < 0.3
    cure, loss = expit(-0.5 - 1.5 * np.log(ltv) - van), expit(2 * np.log(ltv) + 0.5 * van)
    cured = rng.random(n) < cure
    return pd.DataFrame(
        {
            "ltv": ltv,
            "kind": np.where(van, "van", "car"),
            "exposure": rng.lognormal(8.5, 0.5, n),
            "noise": np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
            "month": rng.integers(48, size=n),
            "cured": cured,
            "lgd": np.where(cured, 0, rng.beta(4 * loss, 4 * (1 - loss))),
            "truth": (1 - cure) * loss,
        }
    )


@pytest.mark.parametrize("name", MODELS)
def test_each_model_finds_the_planted_lgd_and_survives_storage(name):
    train, new = defaults(), defaults(seed=1)
    model = MODELS[name]().fit(train, cured="cured", weight="exposure")
    assert model.predict(train) @ train["exposure"] == pytest.approx(
        train["lgd"] @ train["exposure"]
    )
    assert np.abs(model.predict(new) - new["truth"]).mean() < (0.05 if name == "trees" else 0.03)
    new.loc[:9, "kind"], new.loc[10:19, "ltv"], new.loc[20:29, "kind"] = "bus", np.nan, None
    again = load_model(model.to_json())
    assert np.isfinite(again.predict(new)).all()
    np.testing.assert_array_equal(again.predict(new), model.predict(new))
    pd.testing.assert_frame_equal(again.table(), model.table())


@pytest.mark.parametrize("second", ["beta", "log_normal", "box_cox"])
def test_transforming_back_is_unbiased_before_any_rescaling(second):
    terms = TwoStage(DRIVERS, second).fit(defaults()).table().set_index("term")["coefficient"]
    assert terms["scale"] == pytest.approx(1, abs=0.02)


def test_segments_have_no_cliffs():
    model = CureSegments(DRIVERS).fit(defaults())
    line = pd.DataFrame(
        {"ltv": np.linspace(0.6, 2, 500), "kind": "car", "exposure": 5e3, "noise": 0}
    )
    steps = np.diff(model.predict(line))
    assert 0 < steps.min() < steps.max() < 0.005


@pytest.mark.parametrize("logistic", [True, False])
def test_equations_agree_with_statsmodels(logistic):
    import statsmodels.api as sm

    frame = defaults().assign(x=lambda f: f["ltv"].clip(0.6, 1.6))
    y, w = frame["lgd"].to_numpy(), frame["exposure"].to_numpy()
    straight = [term for term in candidates(frame, ["x", "kind"]) if term.strictness == 1]
    ours = Equation.fit(straight, y, w, logistic, 0.05)
    design = np.column_stack([np.ones(len(y)), frame["x"], frame["kind"] == "van"])
    family = sm.families.Binomial() if logistic else sm.families.Gaussian()
    theirs = sm.GLM(y, design, family, var_weights=w).fit(cov_type="HC0")
    assert ours.predict(frame) == pytest.approx(theirs.fittedvalues, abs=1e-3)
    assert np.log(ours.terms[1].p_value) == pytest.approx(np.log(theirs.pvalues[2]), rel=0.01)


def test_the_spike_is_at_the_collectors_end():
    frame = defaults()
    flipped = frame.assign(lgd=1 - frame["lgd"])
    in_house = TwoStage(DRIVERS, collector="in_house").fit(frame)
    agency = TwoStage(DRIVERS, collector="third_party").fit(flipped)
    assert agency.predict_spike(frame) == pytest.approx(in_house.predict_spike(frame))
    assert agency.predict(frame) == pytest.approx(1 - in_house.predict(frame), abs=0.01)


def test_separation_falls_back_to_a_tree_and_says_so():
    frame = defaults(600).assign(ltv=lambda f: np.where(f["cured"], 0.5, 1.2) + f["ltv"] / 10)
    model = CureSegments(["ltv"]).fit(frame)
    assert "separate the outcomes" in model.notes[0]
    assert np.abs(model.predict_cure(frame) - frame["cured"]).mean() < 0.1


def test_no_convergence_falls_back_to_a_tree_and_says_so(monkeypatch):
    monkeypatch.setattr("lossbook.core.regression._MOST_STEPS", 1)
    assert "did not converge" in CureSegments(["ltv"]).fit(defaults(600)).notes[0]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("lgd", [[0.4], [0, 0], [1, 1], [-0.2, 0, 1.4], [1.2, 1.3], [0, 1]])
@pytest.mark.parametrize("copies", [1, 100])
def test_degenerate_samples_give_their_mean(name, lgd, copies):
    frame = defaults(len(lgd) * copies).assign(lgd=lgd * copies)
    assert MODELS[name]().fit(frame).predict(frame).mean() == pytest.approx(np.mean(lgd))


def test_misuse_is_named():
    frame = defaults(100)
    for call, words in (
        (lambda: CureTrees(["lgd"]).fit(frame), "is an outcome"),
        (lambda: CureTrees(["colour"]).fit(frame), "no column 'colour'"),
        (lambda: MeanLgd().predict(frame), "not fitted"),
        (lambda: MeanLgd().fit(frame.assign(w=0), weight="w"), "must be positive"),
        (lambda: TwoStage(DRIVERS, "cubic"), "second_stage is one of"),
        (lambda: load_model("{}"), "not a stored LGD model"),
        (lambda: load_model('{"format": 9}'), "format 9"),
        (lambda: league_table(frame[:12], DRIVERS), "too few"),
    ):
        with pytest.raises(InputError, match=words):
            call()


def test_the_league_picks_the_true_form_and_the_mean_on_noise():
    frame = defaults()
    league = league_table(frame, DRIVERS, cured="cured", month="month")
    assert len(league) == 16
    assert set(league.loc[league["champion"], "model"]) == {"cure_segments"}
    league = league_table(frame, ["noise", "exposure"], month="month")
    assert set(league.loc[league["champion"], "model"]) == {"mean"}


def test_samples_keep_loans_and_months_whole():
    frame = defaults()
    loans = pd.Series(np.arange(4000) // 2)
    held = holdout_by_loan(loans, 0.3, 0)
    assert (held[::2] == held[1::2]).all()
    assert held.mean() == pytest.approx(0.3, abs=0.03)
    assert (holdout_by_loan(loans[:100], 0.3, 0) == held[:100]).all()
    late = latest(frame["month"], 0.3)
    assert frame["month"][late].min() > frame["month"][~late].max()
    assert 0.27 < late.mean() <= 0.3


def test_the_champion_beats_the_mean_on_housing_defaults(shared_data):
    frame = pd.read_csv(shared_data / "lgd" / "housing-defaults.csv")
    codes = ["COD_OR_REC", "COD_tp_garantia"]
    frame = frame.astype(dict.fromkeys(codes, "category"))
    champion = league_table(frame, ["bs", "pz_amor", "EAD", *codes]).query("champion").iloc[0]
    assert champion["r_squared"] > 0.1
    assert champion["z_score"] > 10


def test_the_bootstrap_matches_the_normal_approximation():
    frame = defaults()
    lgd, w = frame["lgd"].to_numpy(), (frame["exposure"] / frame["exposure"].sum()).to_numpy()
    error = np.linalg.norm(w * (lgd - w @ lgd))
    upper = np.quantile(bootstrap_means(lgd, w, 0), 0.95)
    assert upper - w @ lgd == pytest.approx(1.645 * error, rel=0.1)


def test_the_downturn_is_the_worst_consecutive_pair():
    periods = pd.DataFrame(
        {
            "period": pd.date_range("2018", periods=6, freq="YS"),
            "defaults": [50, 50, 50, 50, 50, 3],
            "completed_lgd": [0.6, 0.2, 0.5, 0.46, 0.3, 1.0],
        }
    )
    periods["standard_error"] = 0.0
    assert downturn_factor(periods, 12, 0.4) == pytest.approx(1.2)
    assert downturn_factor(periods, 12, 0.5) == 1
    assert downturn_factor(periods[:2], 12, 0.4) is None


@pytest.mark.parametrize(("size", "planted", "within"), [(25, 1.0, 0.05), (400, 1.3, 0.03)])
def test_the_downturn_factor_tells_a_downturn_from_noise(size, planted, within):
    rng, year, found = np.random.default_rng(0), np.arange(8).repeat(size), []
    chance = 0.4 * np.where(np.isin(year, (3, 4)), planted, (8 - 2 * planted) / 6)
    for _ in range(60):
        lgd, exposure = 1.0 * (rng.random(len(year)) < chance), rng.lognormal(9, 0.5, len(year))
        workouts = pd.DataFrame(
            {"default_month": (year + 45).astype("datetime64[Y]").astype("datetime64[s]")}
            | {"exposure": exposure, "realised_lgd": lgd, "completed_lgd": lgd}
        ).assign(closed=True, cure_probability=0.0)
        found.append(
            downturn_factor(by_period(workouts, 12), 12, np.average(lgd, weights=exposure))
        )
    assert np.mean(found) == pytest.approx(planted, abs=within)


def test_the_cutoff_curve_is_a_confusion_matrix():
    chance, cash = np.array([0.9, 0.7, 0.4, 0.1]), np.array([30.0, 0, 10, 0])
    row = cutoff_curve(chance, cash > 0, cash).set_index("cutoff").loc[0.5]
    assert row[["pursued_paid", "pursued_unpaid", "left_paid", "left_unpaid"]].tolist() == [1] * 4
    assert row["share_of_cash"] == 0.75


def test_one_old_lump_sum_does_not_set_the_rate_for_every_open_workout():
    exposure, observed = np.array([100.0] + [1000.0] * 20), np.array([24] + [6] * 20)
    recovered, flags = np.zeros((25, 21)), np.ones(21, bool)
    recovered[20, 0] = 100
    state = np.full((25, 21), chain.WRITTEN_OFF, np.int8)
    paths = chain.Paths(
        exposure, recovered, 0 * recovered, state, observed, ~flags, 0 * observed, flags
    )
    further, _, _ = chain.still_to_come(paths, chain.outlook(paths))
    assert 0 < further[1] < 0.02
