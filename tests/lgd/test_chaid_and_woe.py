import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossbook.errors import InputError
from lossbook.lgd import Chaid, weight_of_evidence
from lossbook.lgd._chaid import bin_groups, bonferroni, p_value

# Moore's Tables 6.3, 6.4 and 6.14: bad and good debtors in each bin, and the information value.
MOORE = [
    ([982, 714, 494, 1307, 473], [226, 167, 132, 371, 134], 0.90),
    (
        [331, 790, 807, 610, 606, 346, 175, 262, 43],
        [29, 77, 123, 162, 180, 144, 92, 157, 66],
        45.31,
    ),
    ([1190, 892, 806, 461, 621], [340, 132, 124, 112, 322], 20.89),
]


@pytest.mark.parametrize(("bad", "good", "published"), MOORE)
def test_moores_information_values(bad, good, published):
    bins = list("abcdefghi"[: len(bad)])
    frame = pd.DataFrame(
        {"x": np.repeat(bins * 2, bad + good), "good": np.repeat([0, 1], [sum(bad), sum(good)])}
    )
    table = weight_of_evidence(frame, "good", ["x"])
    assert 100 * table["information_value"].iloc[0] == pytest.approx(published, abs=0.005)


def test_missing_values_have_a_bin_and_a_one_class_bin_is_finite():
    frame = pd.DataFrame({"x": ["a"] * 4 + ["b"] * 2 + [None] * 2, "y": [0, 0, 0, 1, 1, 1, 0, 1]})
    woe = weight_of_evidence(frame, "y", ["x"]).set_index("bin")["woe"]
    assert woe.to_dict() == pytest.approx({"a": -np.log(3), "b": np.log(5), "(missing)": 0})


def test_the_tests_are_scipys():
    rng = np.random.default_rng(0)
    codes, ones = rng.integers(3, size=300), np.ones(300)
    y = rng.normal(codes * 0.1)
    expected = stats.f_oneway(*(y[codes == i] for i in range(3))).pvalue
    assert p_value(bin_groups(codes, y, ones), False) == pytest.approx(expected)
    expected = stats.chi2_contingency(pd.crosstab(codes, y > 0), correction=False).pvalue
    assert p_value(bin_groups(codes, 1.0 * (y > 0), ones), True) == pytest.approx(expected)


def test_bonferroni_multipliers_count_the_merges():
    assert bonferroni(5, 3, ordered=True, floating=False) == 6
    assert bonferroni(5, 3, ordered=False, floating=False) == 25
    # 1|2|3 and a floating bin in two groups: alone, or with either side of two cuts.
    assert bonferroni(4, 2, ordered=True, floating=True) == 5


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("kind", ["nominal", "ordinal", "continuous"])
def test_groups_with_means_of_two_and_seven_tenths_are_split(kind, binary):
    rng = np.random.default_rng(1)
    level = rng.permutation(np.arange(2000) // 200)
    high = level % 2 == 1 if kind == "nominal" else level >= 6
    mean = np.where(high, 0.7, 0.2)
    x = {
        "nominal": level.astype(str),
        "ordinal": pd.Categorical(level, ordered=True),
        "continuous": level + rng.random(2000),
    }[kind]
    y = rng.random(2000) < mean if binary else rng.normal(mean, 0.1)
    frame = pd.DataFrame({"x": x, "noise": rng.random(2000), "y": y})
    tree = Chaid(["noise", "x"], alpha=0.01).fit(frame, "y")
    assert tree.table()["split_on"].dropna().tolist() == ["x"]
    assert tree.predict(frame) == pytest.approx(mean, abs=0.04)


@pytest.mark.parametrize("drivers", [["number"], ["kind"], ["number", "kind", "gappy"]])
@pytest.mark.parametrize("weight", [None, "w"])
def test_noise_splits_no_more_often_than_alpha(drivers, weight):
    rng, trials, splits = np.random.default_rng(2), 300, 0
    frame = pd.DataFrame({"number": rng.random(600), "w": rng.lognormal(0, 0.7, 600)})
    frame["kind"] = pd.Categorical(rng.choice(list("abcde"), 600))
    frame["gappy"] = np.where(rng.random(600) < 0.2, np.nan, rng.random(600))
    for trial in range(trials):
        frame["y"] = rng.random(600) if trial % 2 else rng.random(600) < 0.3
        tree = Chaid(drivers, max_depth=1, min_leaf=20).fit(frame, "y", weight)
        splits += tree.apply(frame).any()
    assert splits <= 0.05 * trials


def test_missing_values_join_the_bin_they_resemble_and_unseen_ones_take_the_parent():
    rng = np.random.default_rng(3)
    x = np.tile([1.0, 2.0, 3.0, np.nan], 200)
    y = rng.normal(np.where(np.isnan(x) | (x == 1), 0.7, 0.2), 0.1)
    frame = pd.DataFrame({"x": x, "kind": np.where(y > 0.45, "a", "b"), "y": y})
    tree = Chaid(["x"]).fit(frame, "y")
    assert tree.table()["rule"].tolist() == ["all", "x: up to 1, (missing)", "x: over 1"]
    assert "x: over 1 -> 0.20" in str(tree)
    new = pd.DataFrame({"kind": ["z", None]})
    assert Chaid(["kind"]).fit(frame, "y").predict(new) == pytest.approx([y.mean()] * 2)


def test_leaves_keep_their_size_and_the_mean():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"a": rng.exponential(size=500), "b": rng.choice(list("xyz"), 500)})
        frame["y"] = frame["a"] + (frame["b"] == "x") + rng.normal(size=500)
        frame.loc[rng.random(500) < 0.05, "a"] = np.nan
        tree = Chaid(["a", "b"], min_leaf=40).fit(frame, "y")
        assert tree.table()["rows"].min() >= 40
        assert tree.table()["split_on"].isna().to_numpy()[tree.apply(frame)].all()
        assert tree.predict(frame).mean() == pytest.approx(frame["y"].mean())


def test_a_missing_target_is_refused():
    with pytest.raises(InputError, match="missing or infinite in 1 rows"):
        Chaid(["x"]).fit(pd.DataFrame({"x": [1, 2], "y": [0, np.nan]}), "y")
