"""The cars that came back, and those that might have: what the history says of each kind."""

import numpy as np
import pandas as pd

from lossbook.collateral._depreciation import indicators
from lossbook.collateral._fit import Fit, fit_values, fit_vt_proceeds
from lossbook.collateral._option import Option
from lossbook.collateral._settings import CollateralSettings
from lossbook.collateral.index import at_months
from lossbook.collateral.values import Values
from lossbook.core.ids import is_in
from lossbook.core.model import Findings
from lossbook.core.months import month_number
from lossbook.core.regression import Floats
from lossbook.errors import ConfigError

FEW_CASES = 30
_AMOUNTS = ("exposure", "balloon", "months_left", "sale", "months_to_sale", "net_proceeds")
NO_CASES = pd.DataFrame(
    {"loan_id": [""], "event": "", "month": pd.Timestamp(0), "closed": False}
    | dict.fromkeys(_AMOUNTS, 0.0)
)[:0]
_PCP = r"\bpcp\b|personal.contract.(?:purchase|plan)"
# A measured ratio that rests on this many cases has half the weight.
_CREDIBLE_CASES = 3
# Of a balloon: more than the first is rounding, and with less than the second no car comes back.
_WHOLE, _LEAST_KEPT = 0.999, 0.5


def can_hand_back(loans: pd.DataFrame, cases: pd.DataFrame, given: bool | None) -> np.ndarray:
    columns = loans.reindex(columns=["balloon", "product"])
    balloon = columns["balloon"].astype(float).gt(0).to_numpy()
    product = columns["product"].astype("string").fillna("").str.casefold().str.replace("_", " ")
    seen = is_in(loans["loan_id"].astype(str), cases["loan_id"][cases["event"] == "handed_back"])
    if seen.any() and given is False:
        raise ConfigError(
            f"[collateral] hand_back is false, but {seen.sum():,} loans were handed back."
        )
    if given is not None:
        return balloon & given
    return balloon & (product.str.contains(_PCP) | product.isin(product[seen])).to_numpy(bool)


def _placed(values: Values, cases: pd.DataFrame) -> pd.DataFrame:
    """The cases that tell of values, with the logs of each one's `value`, `gap` and `price`.

    `move` is the change in the index while the car waited to be sold.
    """
    cases = cases.assign(row=values.rows(cases["loan_id"]), month=month_number(cases["month"]))
    returned = cases["event"] == "handed_back"
    # Some hand the car back a little early, and those who settle that early chose not to.
    earliest = (
        max(cases["months_left"][returned].quantile(0.9, "lower"), 0) if returned.any() else 0
    )
    ending = (returned | (cases["event"] == "kept") & (cases["months_left"] <= earliest)).to_numpy()
    ending = ending & values.can_hand_back[cases["row"]] & (cases["balloon"] > 0) & returned.any()
    sold = cases["event"].isin(["default", "vt"]) & (cases["sale"] > 0) & (cases["exposure"] > 0)
    cases, ending = cases[ending | sold], ending[ending | sold]
    rows, month = cases["row"].to_numpy(), cases["month"].to_numpy()
    value, owed = (
        values.log_value(rows, month),
        np.log(cases["balloon"].where(ending, cases["exposure"])),
    )
    sale_month = month + cases["months_to_sale"].fillna(0).to_numpy(int)
    move = at_months(values.prices, sale_month) - at_months(values.prices, month)
    # With no values at all, a balloon is the best guide to what the car was expected to fetch.
    if ending.any() and np.isnan(value[ending]).all():
        value = np.where(ending, owed, value)
    price = np.log(cases["sale"].where(cases["sale"] > 0)) - value - move
    cases = cases.assign(value=value, gap=owed - value, price=price, move=move, earliest=earliest)
    return cases.dropna(subset="value")


def fit_cases(values: Values, cases: pd.DataFrame, basis: Floats) -> Fit:
    """`basis` is what each effect would add to `values`, by segment and age."""
    cases, oldest = _placed(values, cases), basis.shape[1] - 1
    rows, month = cases["row"].to_numpy(), cases["month"].to_numpy()
    (known, then), segment = values.anchor(rows, month), values.segment[rows]
    then = np.broadcast_to(then, len(rows))
    design = basis[segment, (month - values.opened[rows]).clip(0, oldest)]
    design = design - (then >= 0)[:, None] * basis[segment, then.clip(0, oldest)]
    return fit_values(cases, design * np.isfinite(known)[:, None])


def _ratio(seen: pd.Series, expected: pd.Series, prior: float) -> float:
    weight = len(seen) / (len(seen) + _CREDIBLE_CASES)
    return prior + weight * (seen.sum() / expected.sum() - prior) if len(seen) else prior


def hand_backs(
    values: Values, cases: pd.DataFrame, fit: Fit, settings: CollateralSettings, found: Findings
) -> dict[str, object]:
    """The rule's part of `collateral_parameters`."""
    matured = cases[(cases["event"] == "kept") & (cases["months_left"] <= 0)]
    cases = _placed(values, cases)
    returned, vts = (cases[cases["event"] == event] for event in ("handed_back", "vt"))
    closed = vts[vts["closed"]]
    cost = 1 - min(_ratio(closed["net_proceeds"], closed["sale"], 1.0), 1.0)
    if len(returned):
        sold, dispersion = returned[returned["closed"]], fit.hand_back_scatter
        gross = np.exp(sold["value"] + sold["move"]) * fit.option.proceeds(sold["gap"])
        net = _ratio(sold["net_proceeds"], gross, 1 - cost)
        option = fit.option._replace(recovery=fit.option.recovery * net)
        if len(sold) < FEW_CASES:
            found.note(
                "warning",
                f"Only {len(sold)} of the {len(returned):,} cars that were handed back have a "
                "sale, so the loss on a hand-back rests largely on assumptions.",
            )
    else:
        dispersion = settings.dispersion or fit.vt_scatter
        cost = cost if settings.selling_cost is None else settings.selling_cost
        option = Option.rational(dispersion, cost)
        if values.can_hand_back.any():
            paid = values.can_hand_back[values.rows(matured["loan_id"])].sum()
            found.note(
                "warning",
                "The tape has no hand-backs to learn from, so they follow an option rule: every "
                "car that is worth less than its balloon comes back. Cars' values are taken to "
                f"scatter by {dispersion:.0%}, and selling to cost {cost:.0%}."
                + f" {paid:,} such loans have matured without the status handed_back. If none can "
                "be handed back, set [collateral] hand_back = false." * bool(paid),
            )
    ended = cases[cases["event"].isin(["handed_back", "kept"])]
    waits = pd.concat([returned, vts])["months_to_sale"].dropna()
    return {
        "hand_backs": len(returned),
        "dispersion": dispersion,
        **{f"hand_back_{name}": value for name, value in option._asdict().items()},
        "hand_back_exposure": _ratio(returned["exposure"], returned["balloon"], 1.0),
        "hand_back_months_left": int(ended["earliest"].max()) if len(ended) else 0,
        "usual_gap": ended["gap"].mean() if len(ended) else 0.0,
        "months_to_sale": max(round(waits.mean()), 0) if len(waits) else 0,
    }


def paying_down(values: Values, cases: pd.DataFrame) -> dict[str, float]:
    """How often, and how far, a balloon has shrunk in its last year."""
    due = (cases["event"] == "handed_back") | (cases["event"] == "kept") & (
        cases["months_left"] <= 0
    )
    cases = cases[due.to_numpy() & values.can_hand_back[values.rows(cases["loan_id"])]]
    now, then = cases.reindex(columns=["balloon", "balloon_year_before"]).to_numpy(float).T
    kept = now[then > 0] / then[then > 0]
    falls = -np.log(kept[kept < _WHOLE].clip(_LEAST_KEPT))
    return {
        "paid_down_share": len(falls) / (len(kept) + _CREDIBLE_CASES),
        "paid_down_depth": falls.mean() if len(falls) else 0.0,
    }


def terminations(
    values: Values, cases: pd.DataFrame, segments: pd.DataFrame, found: Findings
) -> dict[str, float]:
    """The VTs' part of the parameters, and each segment's `vt_level`. NaN with too few sales."""
    vts = _placed(values, cases).query("event == 'vt' and closed")
    if len(vts) < FEW_CASES:
        return dict.fromkeys(("vt_gap_slope", "vt_index_slope", "vt_lowest_gap"), np.nan)
    rows, own, gap = vts["row"].to_numpy(), indicators(segments), vts["gap"] - vts["move"]
    index = at_months(values.prices, vts["month"].to_numpy()) + vts["move"]
    index -= at_months(values.prices, values.opened[rows])
    lowest = gap.quantile(0.01)
    recovered, exposure = vts[["net_proceeds", "exposure"]].to_numpy(float).T
    level, by_gap, by_index, *effects = fit_vt_proceeds(
        recovered,
        exposure,
        gap.clip(lower=lowest).to_numpy(),
        index.to_numpy(),
        own[values.segment[rows]],
    )
    found.tables["collateral_segments"]["vt_level"] = level + own @ np.array(effects)
    return {"vt_gap_slope": by_gap, "vt_index_slope": by_index, "vt_lowest_gap": lowest}
