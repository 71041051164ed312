import datetime as dt

import numpy as np
import pandas as pd
import pytest

from lossbook.config import parse_config
from lossbook.errors import ConfigError
from lossbook.provisions.overlays import allocate, share_out

LOANS = pd.DataFrame({"loan_id": list("abc"), "balance": 1000.0, "ecl": [10.0, 20.0, 70.0]})
MONTH = dt.date(2025, 12, 1)


def allocated(*overlays):
    given = [
        {"name": f"n{place}", "reason": "why", "until": "2025-12"} | overlay
        for place, overlay in enumerate(overlays)
    ]
    settings = parse_config({"provisions": {"overlays": given}}).provisions
    return allocate(settings.overlays, LOANS, MONTH, lambda o: LOANS.eval(o.where).to_numpy())


def test_shares_are_whole_pence_that_add_up_and_are_each_within_a_penny():
    rng = np.random.default_rng(1)
    for total in rng.integers(-(10**12), 10**12, 50).tolist():
        weights = rng.integers(0, 10**7, 500) * (rng.random(500) < 0.8)
        shares = share_out(total, weights)
        assert shares.sum() == total and not shares[weights == 0].any()
        assert np.abs(shares - total * (weights / weights.sum())).max() < 1.01


def test_each_overlay_works_on_the_models_figure_of_its_own_loans():
    found = allocated({"amount": 300, "where": "ecl < 50"}, {"multiplier": 0.9})
    assert found.tables["provision_overlays"]["amount"].tolist() == [300, -10]
    assert found.tables["overlay_loans"]["amount"].tolist() == [100, 200, -1, -2, -7]
    assert not found.notes


def test_an_overlay_applies_only_in_its_months_and_lapses_with_a_warning():
    later = {"since": "2026-01", "until": "2026-03"}
    found = allocated({"amount": 5, "until": "2025-11"}, {"amount": 5, **later})
    assert found.tables["provision_overlays"]["state"].tolist() == ["lapsed", "not_started"]
    assert found.tables["overlay_loans"].empty
    assert [(kind, "“n0” expired" in text) for kind, text in found.notes] == [("warning", True)]


@pytest.mark.parametrize(
    ("overlay", "cause"),
    [
        ({"amount": -101}, "below zero"),
        ({"amount": 5, "where": "ecl > 100"}, "no loan"),
        ({"amount": 5, "multiplier": 2}, "either an amount or a multiplier"),
        ({"amount": 5, "reason": " "}, "reason"),
    ],
)
def test_an_overlay_that_cannot_be_booked_is_refused(overlay, cause):
    with pytest.raises(ConfigError, match=cause):
        allocated(overlay)
