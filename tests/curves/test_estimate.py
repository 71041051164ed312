import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

from lossbook.curves import cumulative_incidence, estimate_curves
from lossbook.curves._bands import band_labels, band_loans
from lossbook.errors import ConfigError, InputError

PLAIN = {"credibility_events": 0, "min_at_risk": 0}
CUMULATIVE = ["cum_pd", "cum_vt", "cum_settled"]


def counts_from(entry, exit, outcome):
    """Loans are at risk from `entry` to `exit`, both included."""
    ages = np.arange(exit.max() + 1)
    ends = {"defaults": "D", "vts": "V", "settled": "R"}
    return pd.DataFrame(
        {
            "age": ages,
            "at_risk": [((entry <= age) & (age <= exit)).sum() for age in ages],
            **{
                name: np.bincount(exit[outcome == code], minlength=len(ages))
                for name, code in ends.items()
            },
        }
    )


def drawn(random, loans, default, vt=0.0, settled=0.0, ages=36):
    rows = []
    for age in range(1, ages + 1):
        defaults = random.binomial(loans, default)
        vts = random.binomial(loans - defaults, vt)
        settlements = random.binomial(loans - defaults - vts, settled)
        rows.append((age, loans, defaults, vts, settlements))
        loans -= defaults + vts + settlements
    return pd.DataFrame(rows, columns=["age", "at_risk", "defaults", "vts", "settled"])


def at(curves, name, month):
    return curves[(curves["curve"] == name) & (curves["month"] == month)].iloc[0]


def test_published_incidence_of_real_auto_loans(shared_data):
    loans = pd.read_csv(shared_data / "survival" / "auto-loans.csv.gz")
    outcome = np.select([loans["D"] == 1, loans["R"] == 1], ["D", "R"], "C")
    counts = counts_from(loans["Y"].to_numpy(), loans["Z"].to_numpy(), outcome)
    published = [[0.117427, 0.060790], [0.227507, 0.179883], [0.364224, 0.338926]]
    for settings in (PLAIN, {}):
        incidence = cumulative_incidence(estimate_curves(counts, **settings)).set_index("month")
        found = incidence.loc[[12, 24, 48], ["default", "settled"]]
        np.testing.assert_allclose(found, published, atol=5e-7)


def test_default_curve_and_its_band_are_kaplan_meier_with_late_entry():
    random = np.random.default_rng(1)
    entry = random.integers(1, 10, 3000)
    exit = entry + random.geometric(0.04, 3000) - 1
    outcome = random.choice(list("DVRC"), 3000)
    curve = estimate_curves(counts_from(entry, exit, outcome), **PLAIN).set_index("month")
    fitted = KaplanMeierFitter().fit(exit, outcome == "D", entry=entry - 0.5)
    ages = [5, 12, 24, 48]
    np.testing.assert_allclose(curve.loc[ages, "cum_pd"], 1 - fitted.predict(ages), rtol=1e-10)
    theirs = 1 - fitted.confidence_interval_.loc[ages].to_numpy()[:, ::-1]
    np.testing.assert_allclose(curve.loc[ages, ["cum_pd_low", "cum_pd_high"]], theirs, rtol=1e-6)


def test_ties_go_to_default_then_vt():
    counts = pd.DataFrame({"age": [1], "at_risk": 100, "defaults": 20, "vts": 8, "settled": 36})
    curves = estimate_curves(counts, **PLAIN)
    assert list(at(curves, "all", 1)[CUMULATIVE]) == pytest.approx([0.2, 0.1, 0.5])
    assert list(cumulative_incidence(curves).iloc[1, 1:]) == pytest.approx([0.2, 0.08, 0.36])


def test_additive_sums_the_marginal_rates_and_stops_at_one():
    counts = pd.DataFrame({"age": [1, 2, 3], "at_risk": 10, "defaults": 4, "vts": 1, "settled": 0})
    curves = estimate_curves(counts, additive=True, **PLAIN)
    assert list(curves["cum_pd"]) == pytest.approx([0, 0.4, 0.8, 1])
    assert list(curves["cum_vt"]) == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(("rule", "rate"), [("flat", 0.02), ("zero", 0)])
def test_ages_past_the_data_follow_the_rule(rule, rate):
    counts = pd.DataFrame({"age": range(1, 25), "at_risk": 1000, "vts": 0, "settled": 0})
    counts["defaults"] = [5] * 12 + [20] * 12
    curves = estimate_curves(counts, last_age=40, extrapolation=rule).set_index("month")
    assert list(curves.loc[25:, "hazard_pd"]) == pytest.approx([rate] * 16)
    assert curves.loc[25:, "extrapolated"].all() and not curves.loc[1:24, "extrapolated"].any()


def test_ages_before_the_data_have_a_rate_only_where_a_forecast_needs_one():
    counts = pd.DataFrame(
        {"age": range(6, 30), "at_risk": 1000, "defaults": 5, "vts": 0, "settled": 0}
    )
    assert list(estimate_curves(counts)["hazard_pd"][:7]) == [0] * 6 + [0.005]
    assert list(estimate_curves(counts, first_age=4)["hazard_pd"][:7]) == [0] * 4 + [0.005] * 3


def test_one_default_among_two_old_loans_does_not_set_the_rate():
    counts = pd.DataFrame({"age": range(1, 26), "vts": 0, "settled": 0})
    counts["at_risk"], counts["defaults"] = [1000] * 24 + [2], [2] * 24 + [1]
    assert 0.002 < at(estimate_curves(counts), "all", 25)["hazard_pd"] < 0.005


def test_large_bands_keep_their_rates_and_thin_ones_borrow():
    random = np.random.default_rng(2)
    bands = {
        "safe": drawn(random, 200_000, 0.002),
        "risky": drawn(random, 200_000, 0.008),
        "thin": drawn(random, 5, 0.0),
        "new": drawn(random, 0, 0.0),
    }
    counts = pd.concat([rows.assign(grade=name) for name, rows in bands.items()])
    curves = estimate_curves(counts, ["grade"])
    safe, risky, thin, new = (at(curves, f"grade {name}", 36) for name in bands)
    whole = at(curves, "all", 36)
    assert safe["cum_pd"] == pytest.approx(1 - 0.998**36, rel=0.03)
    assert risky["cum_pd"] == pytest.approx(1 - 0.992**36, rel=0.02)
    assert thin["thin"] and 0.85 * whole["cum_pd"] < thin["cum_pd"] < whole["cum_pd"]
    assert new["no_history"] and new["cum_pd"] == pytest.approx(whole["cum_pd"])
    assert not safe["thin"] and not thin["no_history"]


def test_an_effect_spread_over_many_thin_bands_is_kept():
    random, rates = np.random.default_rng(5), {"diesel": 0.003, "petrol": 0.001}
    counts = pd.concat(
        drawn(random, 60, rate).assign(region=region, fuel=fuel)
        for region in range(150)
        for fuel, rate in rates.items()
    )
    leaves = estimate_curves(counts, ["region", "fuel"]).query("level == 2 and month == 36")
    found = leaves.groupby(leaves["curve"].str.split().str[-1])["cum_pd"].mean()
    assert leaves["thin"].all()
    assert found.to_dict() == pytest.approx(
        {k: 1 - (1 - r) ** 36 for k, r in rates.items()}, rel=0.12
    )


@pytest.mark.parametrize("seed", range(20))
def test_any_counts_give_sound_curves_that_keep_the_books_events(seed):
    random = np.random.default_rng(seed)
    counts = pd.concat(
        drawn(
            random, random.integers(1, 400), *random.choice([0, 0.01, 0.1, 1], 3), ages=15
        ).assign(a=a, b=b)
        for a in "xy"
        for b in "pqr"
    )
    curves = estimate_curves(counts, ["a", "b"], last_age=30, min_at_risk=0)
    for name in CUMULATIVE:
        low, value, high = (curves[name + suffix] for suffix in ("_low", "", "_high"))
        assert ((low >= 0) & (low <= value) & (value <= high) & (high <= 1)).all()
        assert (value.groupby(curves["curve"]).diff().dropna() >= 0).all()
    leaves = curves[curves["level"] == 2]
    if leaves["hazard_pd"][leaves["at_risk"] > 0].max() < 1:
        assert leaves["hazard_pd"] @ leaves["at_risk"] == pytest.approx(counts["defaults"].sum())


def test_confidence_bands_of_shrunken_bands_cover_the_truth():
    random, covered = np.random.default_rng(4), []
    for _ in range(40):
        rates = 0.004 * random.gamma(10, 0.1, 6)
        sizes = (30, 100, 300, 1000, 3000, 10_000)
        parts = [
            drawn(random, n, rate).assign(band=n) for n, rate in zip(sizes, rates, strict=True)
        ]
        curves = estimate_curves(pd.concat(parts), ["band"])
        last = curves[(curves["level"] == 1) & (curves["month"] == 36)]
        truth = 1 - (1 - rates) ** 36
        covered.append((last["cum_pd_low"] <= truth) & (truth <= last["cum_pd_high"]))
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"defaults": 11}, "more events than loans"),
        ({"at_risk": -1}, "whole numbers"),
        ({"vts": np.nan}, "whole numbers"),
        ({"at_risk": 0, "defaults": 0}, "no loan at risk"),
    ],
)
def test_bad_counts_are_refused(change, cause):
    counts = pd.DataFrame({"age": [1], "at_risk": 10, "defaults": 1, "vts": 0, "settled": 0})
    with pytest.raises(InputError, match=cause):
        estimate_curves(counts.assign(**change))


def test_an_edge_starts_a_band_and_missing_is_its_own():
    labels = band_labels(pd.Series([599, 600, 700, None], dtype="Int32"), [600, 700])
    assert list(labels) == ["under 600", "600 to under 700", "700 and over", "(missing)"]
    with pytest.raises(ConfigError, match="not numeric"):
        band_labels(pd.Series(["a"], name="region"), [1])


def test_different_bands_never_share_a_name():
    loans = pd.DataFrame({"a": ["x | b y", "x"], "b": ["z", "y | b z"]})
    assert band_loans(loans, {})["curve"].nunique() == 2
