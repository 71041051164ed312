"""The public model, on plain frames."""

import numpy as np
import pandas as pd
import pytest

from lossbook.errors import ConfigError, InputError
from lossbook.securitisation import SubgroupModel, vasicek_quantile

MONTHS = pd.date_range("2024-01", periods=12, freq="MS")
COUNTS = pd.concat(
    pd.DataFrame({"month": MONTHS, "age": 20, "at_risk": 1000}).assign(
        subgroup=name, default=defaults, settled=20
    )
    for name, defaults in (("a", 10), ("b", 30))
)


def test_predictions_are_those_of_competing_constant_hazards():
    model = SubgroupModel().fit(COUNTS)
    loans = pd.DataFrame(
        {"subgroup": ["b", "a", "new", "a"], "age_months": [5, 30, 5, 40], "term_months": 36}
    )
    hazard, months = np.array([0.03, 0.01, 0.02, 0.01]), np.array([12, 6, 12, 1])
    exact = hazard / (hazard + 0.02) * (1 - (0.98 - hazard) ** months)
    assert model.predict(loans, 12).to_numpy() == pytest.approx(exact)
    assert "<svg" in model.plot().svg
    assert "annual_default_rate" in repr(model)


def test_a_deal_from_given_parameters_has_vasiceks_tail():
    given = {"subgroup": ["all"], "annual_default_rate": 0.05, "lifetime_correlation": 0.1}
    loans = pd.DataFrame({"loan_id": range(10), "subgroup": "all", "balance": 1000.0, "apr": 0.1})
    loans = loans.assign(term_months=36, age_months=12, lgd=0.5, lgvt=0.0)
    model = SubgroupModel.from_parameters(pd.DataFrame(given))
    deal = model.deal(loans, finite_pool=False, scenarios=20_000)
    credit, chance = deal.tables["securitisation_losses"].iloc[0], 1 - 0.95**2
    multiple = vasicek_quantile(chance, 0.1, 0.99) / chance
    assert credit["tail_loss"] / credit["expected_loss"] == pytest.approx(multiple, rel=0.005)
    with pytest.raises(ConfigError, match="pool_filter is for a run"):
        model.deal(loans, pool_filter="apr > 0.2")


@pytest.mark.parametrize("change", [{"default": 2000}, {"age": -1}, {"subgroup": None}])
def test_impossible_counts_are_refused(change):
    with pytest.raises(InputError, match="row 1"):
        SubgroupModel().fit(COUNTS.assign(**change))
