"""Fits the multi-state model to a history, and says what it had to assume."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from lossbook.collateral.values import Values
from lossbook.core.amortisation import carried_forward, level_instalment
from lossbook.core.blocks import blocks, by_block
from lossbook.core.model import Findings
from lossbook.core.threads import in_threads
from lossbook.curves.inputs import origination_ltv
from lossbook.errors import ConfigError
from lossbook.forecast import _drivers, _memory, _moves
from lossbook.forecast._fitted import Effects, effect_rows
from lossbook.forecast._hazard import fit_hazard
from lossbook.forecast._history import LOOK_BACK, History, Months
from lossbook.forecast._settings import ForecastSettings
from lossbook.forecast._states import BEHIND, DEFAULT, EXITS, Floats, Ints, overdue_in, state_names

# What the contract's terms already say, and so are not offered as drivers of their own.
_NOT_DRIVERS = ("loan_id", "origination_date", "instalment", "deposit", "balloon")
_FEW_DEFAULTS = 30
_LONG_HISTORY = 20_000_000


def contract_terms(loans: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each loan's monthly `rate`, its `balloon`, and the age at which half of the total is paid."""
    numbers = loans.reindex(
        columns=["amount_financed", "apr", "term_months", "balloon", "deposit", "instalment"]
    ).astype(float)
    financed, apr, term, balloon, deposit, stated = numbers.fillna(0).to_numpy().T
    instalment = np.where(stated > 0, stated, level_instalment(financed, apr / 12, term, balloon))
    halves = (instalment * term + balloon - deposit) / 2 / np.maximum(instalment, 0.01)
    halves = np.ceil(halves.clip(0, term).round(6)).astype(np.int16)
    return {"rate": apr / 12, "balloon": balloon.copy(), "halves": halves}


def value_equity(
    months: Months, loans: pd.DataFrame, terms: Mapping[str, Floats], cpr: float, values: Values
) -> None:
    """Fills in `months.equity`, from the balance that was foreseen `LOOK_BACK` months before.

    A balance stands still on the way to a VT. Fitted on the balance itself, that would pass for a
    steep effect of equity, which a forecast that follows the schedule would never meet again.
    """
    rows = values.rows(loans["loan_id"])

    def classify(block: slice) -> None:
        first = max(block.start - LOOK_BACK, 0)
        some = months[first : block.stop]
        then = _looking_back(some)
        balance, left = some.balance[then].astype(float), np.maximum(some.left[then] + 1, 1)
        rate, balloon = (terms[name].take(some.loan) for name in ("rate", "balloon"))
        ahead = np.arange(len(some)) - then
        owed = carried_forward(balance, rate, left, np.minimum(balloon, balance), ahead, cpr)
        value = values.log_value(rows.take(some.loan).astype(np.intp), some.month)
        months.equity[block] = _moves.equity_class(np.log(owed) - value)[block.start - first :]

    list(in_threads(classify, blocks(len(months))))


def _looking_back(months: Months) -> Ints:
    """The row `LOOK_BACK` months before each, or as far back as the loan was at risk unbroken."""
    row = np.arange(len(months))
    follows = (np.diff(months.loan, prepend=-1) == 0) & (np.diff(months.month, prepend=0) == 1)
    # A new loan's first row has no opening balance of its own, so it is passed over.
    starts = np.maximum.accumulate(np.where(follows & (months.age > 2), 0, row))
    return np.maximum(row - LOOK_BACK, starts)


def _side_by_side(months: Months) -> Callable:
    """A `map` for work that holds arrays as long as the history."""
    return in_threads if len(months) < _LONG_HISTORY else map


def fit_scores(
    loans: pd.DataFrame,
    months: Months,
    halves: np.ndarray,
    settings: ForecastSettings,
    found: Findings,
) -> dict[str, Floats]:
    """Each loan's score for each event, and the tables of the drivers behind them."""
    columns = loans
    if "ltv" not in loans:
        terms = loans.reindex(columns=["amount_financed", "deposit", "asset_value"]).astype(float)
        columns = loans.assign(ltv=origination_ltv(terms))
    for key in ("drivers", "exclude"):
        if unknown := [name for name in getattr(settings, key) or () if name not in columns]:
            raise ConfigError(
                f"[forecast] {key} has {unknown[0]}, which is not ltv or a column of loans: "
                f"{', '.join(loans)}."
            )
    columns = columns.drop(columns=[name for name in columns if columns[name].isna().all()])
    if settings.drivers is None:
        columns = columns.drop(columns=list(_NOT_DRIVERS), errors="ignore")
    elif empty := [name for name in settings.drivers if name not in columns]:
        raise ConfigError(f"[forecast] drivers has {empty[0]}, which is empty on this tape.")
    candidates = _drivers.Candidates(columns, settings.drivers, settings.exclude)

    def experience(event: str) -> _drivers.Experience | None:
        # To reach the end of the contract is not to settle early.
        hit = (months.outcome == EXITS[event]) & ((months.left > 0) | (event != "settled"))
        if not hit.any():
            return None

        # A driver must not take the credit for what the halves point and equity explain.
        def band(rows: slice) -> np.ndarray:
            if event == "vt":
                return np.clip(months.age[rows] - halves[months.loan[rows]], -24, 24) // 2 + 12
            return np.sqrt(2 * np.maximum(months.age[rows], 0))

        clocks = [by_block(len(months), np.int8, band), months.month - months.month.min()]
        clocks += [months.equity] * (event != "default")
        return _drivers.Experience.of(len(loans), months.loan, months.month, clocks, hit)

    def choose(event: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        seen = experience(event)
        return candidates.choose(seen) if seen else (_drivers.NO_VERDICTS, _drivers.NO_EFFECTS)

    verdicts, effects = (
        dict(zip(EXITS, tables, strict=True))
        for tables in zip(*_side_by_side(months)(choose, EXITS), strict=True)
    )
    for name, tables, empty_table in (
        ("forecast_drivers", verdicts, _drivers.NO_VERDICTS),
        ("forecast_driver_effects", effects, _drivers.NO_EFFECTS),
    ):
        parts = [table.assign(event=event) for event, table in tables.items() if len(table)]
        table = pd.concat(parts or [empty_table.assign(event="")], ignore_index=True)
        found.tables[name] = table[["event", *empty_table]]
    _note_drivers(found.tables["forecast_drivers"], found)
    return {event: _drivers.score(table, columns) for event, table in effects.items()}


def _note_drivers(table: pd.DataFrame, found: Findings) -> None:
    used = table["driver"][table["used"] & (table["event"] == "default")]
    if used.empty:
        found.note(
            "fallback",
            "No column of loans ranks defaults out of time, so the forecast tells loans apart "
            "only by their age and arrears.",
        )
    for reason in _drivers.BARRED:
        if len(names := table["driver"][table["reason"] == reason].unique()):
            found.note(
                "assumption",
                f"The forecast does not use {', '.join(names)}, as {reason}. "
                "[forecast] drivers can name any column.",
            )


def fit_moves(
    history: History,
    months: Months,
    span: range,
    loans: Mapping[str, np.ndarray],
    default_instalments: int,
    fallen: Floats | None,
    found: Findings,
) -> list[str]:
    """The tables of the moves' effects and destinations. Returns the names of the states."""
    deepest = max(default_instalments - 1, 1)
    seen = (months.state, months.outcome, history.today.state)
    depth = max(int(overdue_in(each.max(initial=BEHIND))) for each in seen)
    names = state_names(max(depth, deepest) if history.arrears_from == "tape" else depth)
    states = len(names)
    priors = _moves.priors(states, len(span), deepest, fallen)
    sizes = {term.clock: len(term.basis) for terms in priors.values() for term in terms.values()}
    sizes.setdefault("equity", 1)

    def fit(counted: tuple[str, pd.DataFrame]) -> list[pd.DataFrame]:
        move, cells = counted
        # What has never happened on this book is not forecast, unless arrears lead to it.
        if not (cells["events"].any() or _moves.MOVES[move].behind or move == "mature"):
            return []
        clocks = {clock: cells[clock].to_numpy() for clock in _moves.MOVES[move].clocks}
        counts = (cells[column].to_numpy() for column in ("trials", "events"))
        effects = fit_hazard(priors[move], clocks, *counts)
        return list(effect_rows(move, priors[move], effects, cells, names, span))

    parts = chain(*_side_by_side(months)(fit, _moves.count_moves(months, loans, span, sizes)))
    found.tables["forecast_effects"] = pd.concat(parts, ignore_index=True)
    shares = _moves.destinations(months, states)
    index = pd.MultiIndex.from_product(
        [list(shares), names, [*names, "settled"]], names=["kind", "from_state", "to_state"]
    )
    table = pd.DataFrame({"share": np.ravel(list(shares.values()))}, index)
    found.tables["forecast_destinations"] = table.reset_index()
    return names


def standardise_behaviour(months: Months, today: Months, risk: Floats) -> None:
    """Standardises the behaviour scores of the months at risk and of today's loans, in place."""
    if np.isfinite(today.behaviour).any():
        # Today's scores are those with which next month opens.
        _memory.standardise([months, replace(today, month=today.month + 1)], risk)
    else:
        months.behaviour[:] = today.behaviour[:] = np.nan


def fit_memory(
    months: Months,
    states: list[str],
    span: range,
    loans: Mapping[str, np.ndarray],
    risk: Floats,
    found: Findings,
) -> None:
    """The table `forecast_shifts`."""
    effects = Effects(found.tables["forecast_effects"])

    def log_odds(move: str, some: Months) -> Floats:
        return effects.log_odds(move, _moves.history_clocks(some, loans, span), risk[some.loan])

    found.tables["forecast_shifts"] = _memory.measure_shifts(months, states, log_odds)


def note_assumptions(
    history: History, months: Months, balloon: np.ndarray, found: Findings
) -> None:
    today, defaults = history.today, int((months.outcome == DEFAULT).sum())
    oldest, joined = int(months.age.max()), months.entry > 0
    beyond = int((today.age + np.minimum(today.left, 12) > oldest).sum())
    due = balloon[today.loan].any() and not balloon[months.loan[months.left == 0]].any()
    none = (
        "so its chance of default from arrears is an assumption"
        if history.behind
        else "so none is forecast"
    )
    for applies, kind, text in (
        (
            history.arrears_from == "balance",
            "fallback",
            "The tape has no arrears, so the forecast takes each month in which a balance fails "
            "to fall for a missed instalment. [forecast] infer_arrears turns this off.",
        ),
        (
            history.arrears_from == "none",
            "fallback",
            "The tape has no arrears, and the forecast does not infer them from balances. It "
            "cannot tell which loans have already stopped paying.",
        ),
        (
            history.unreported,
            "fallback",
            f"{history.unreported:,} months of performing loans have no arrears. The forecast "
            "takes each loan's last figure, or none overdue if it has no earlier one.",
        ),
        (
            defaults < _FEW_DEFAULTS,
            "warning",
            f"The forecast rests on {defaults} defaults, "
            + ("too few to rely on." if defaults else f"{none}."),
        ),
        (
            beyond,
            "assumption",
            f"Within a year, {beyond:,} of the {len(today):,} performing loans will be older than "
            f"any that the forecast has seen, {oldest} months. It holds the last age's rates.",
        ),
        (
            joined.mean() > 0.2,
            "assumption",
            "Many loans joined the tape seasoned. The forecast allows for their having been "
            "chosen because they were up to date, an advantage that fades over two years.",
        ),
        (
            due,
            "assumption",
            "No balloon has fallen due yet, so the forecast takes one to be missed no more often "
            "than any other instalment. If it is missed more often, the forecast is too low.",
        ),
    ):
        if applies:
            found.note(kind, text)  # type: ignore[arg-type]
