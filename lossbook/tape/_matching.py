"""Which column is which field. A name suggests it, and the values must bear it out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from lossbook.tape import _guesses
from lossbook.tape._sample import Values
from lossbook.tape._schema import NUMERIC, OUTCOMES, Field

MOST_CODES = 40
BY_VALUES = 0.3  # the score of a column whose name says nothing
_FLAGS = {"y", "yes", "t", "true", "1", "n", "no", "f", "false", "0"}
_AT_ORIGINATION = re.compile(
    r"grade|rating|purpose|income|dealer|broker|channel|branch|employment|owner|dti|ltv|make"
    r"|manufacturer|occupation"
)
_LATER = re.compile(r"\b(last|latest|current|now|remaining|final|hardship|behavio\w*|estimated)\b")


@dataclass
class Match:
    at: int
    values: Values
    score: float
    rival: str | None = None
    borne_out: bool = False  # by the other columns


def match(columns: Sequence[Values], fields: Sequence[Field]) -> dict[Field, Match]:
    """The required fields and the status are settled first, since the rest are tested on them."""
    found: dict[Field, Match] = {}
    first = [each for each in fields if each.required or each.name in ("loan_id", "status")]
    ranked = sorted(_named(columns, fields), key=lambda pair: -pair[1].score)
    # A vague name does not take a column that another field has by its usual one.
    for least, group in ((_guesses.USUAL, first), (_guesses.EXACT, fields), (0, first)):
        _take([(f, m) for f, m in ranked if f in group and m.score >= least], found, ranked)
    claimed = {m.at for _, m in ranked if m.score >= _guesses.USUAL}
    needed = [each for each in first if each.required or each.kind == "code"]
    _take(list(_unnamed(columns, needed, claimed)), found, ())
    known = {each.name: found[each] for each in found}
    ended = _ended(found)
    rest = []
    for target, one in ranked:
        if target not in found:
            verdict = _agrees(target, one.values, known, ended)
            one.borne_out = bool(verdict)
            rest += [(target, one)] * (verdict is not False)
    _take(sorted(rest, key=lambda pair: -pair[1].score - 0.2 * pair[1].borne_out), found, rest)
    return found


def _take(
    pairs: Sequence[tuple[Field, Match]],
    found: dict[Field, Match],
    others: Sequence[tuple[Field, Match]],
) -> None:
    for target, one in pairs:
        if target not in found and all(one.at != taken.at for taken in found.values()):
            close = (m for f, m in others if f == target and m.score >= one.score - 0.04)
            one.rival = next((m.values.header for m in close if m.at != one.at), None)
            found[target] = one


def _named(columns: Sequence[Values], fields: Sequence[Field]) -> Iterator[tuple[Field, Match]]:
    listed = OUTCOMES[0] in fields
    for score, target, at in _guesses.candidates([each.header for each in columns], fields):
        values = columns[at]
        too_late = (
            listed and target not in OUTCOMES and _LATER.search(_guesses.words(values.header))
        )
        # Many a count has "account" or "loan" in its name.
        doubted = target.kind == "id" and score < _guesses.WILD
        possible = _can_be(values, target) and (not doubted or _looks_like(values, target, at))
        if score == _guesses.EXACT or (possible and not too_late):
            # Of two like names, the fuller column.
            fuller = 0.05 * (1 - values.filled) * (score < _guesses.USUAL)
            yield target, Match(at, values, score - fuller)


def _can_be(values: Values, target: Field) -> bool:
    # A closed loan may have no balance.
    needed = (target.required or target.kind == "id") and target.name != "balance"
    if not values.filled or (needed and values.filled < 0.8):
        return False
    if target.kind in ("date", "month"):
        return values.is_date
    if target.kind in NUMERIC:
        return values.is_numeric and _in_range(values.numbers.abs().median(), target)
    if target.kind == "flag":
        return set(values.given.str.lower()) <= _FLAGS
    if target.kind == "code":
        return values.distinct <= MOST_CODES
    if target.kind == "id":
        single = target.required or values.distinct > 0.9 * len(values.given)  # as in a list
        return single and not values.given.str.contains(r"^\d+\.\d*[1-9]$").any()
    return values.distinct <= max(MOST_CODES, len(values.given) / 5)


def _in_range(typical: float, target: Field) -> bool:
    low, high = {"term_months": (1, 600), "amount_financed": (20, 1e12), "apr": (0, 10_000)}.get(
        target.name, (0, float("inf"))
    )
    return low <= typical <= high


def _unnamed(
    columns: Sequence[Values], fields: Sequence[Field], claimed: set[int]
) -> Iterator[tuple[Field, Match]]:
    """The columns that look like each field, the likeliest first."""
    for target in sorted(fields, key=lambda each: each.kind == "money"):
        alike = [
            Match(at, values, BY_VALUES)
            for at, values in enumerate(columns)
            if at not in claimed and _can_be(values, target) and _looks_like(values, target, at)
        ]
        if target.name == "origination_date":
            alike.sort(key=lambda one: one.values.months.mean())
        yield from ((target, one) for one in alike)


def _looks_like(values: Values, target: Field, at: int) -> bool:
    # An amount such as 40000 is also a day in Excel's count.
    dated = values.is_date and not values.given.str.fullmatch(r"\d{5}([.,]\d+)?").any()
    if target.kind in ("date", "month") or dated:
        return dated and target.kind in ("date", "month")
    if target.kind == "id":
        lengths = values.given.map(len)
        alike = lengths.min() >= lengths.max() - 1 > 1 and values.distinct > len(lengths) / 200
        return bool(values.given.str.contains(r"\d").all() and (alike or at == 0))
    if target.kind == "code":
        known = [_guesses.code_for(text, target)[1] for text in values.given.unique()]
        return sum(known) >= max(2, len(known) / 2)
    numbers = values.numbers.dropna()
    if target.name == "term_months":
        return bool(numbers.between(1, 600).all() and (numbers % 6 == 0).mean() > 0.6)
    if target.name == "apr":
        return bool(0.005 < numbers.median() < 60 and (numbers % 1 > 0).any())
    return bool(numbers.max() > 900)


def _ended(found: dict[Field, Match]) -> pd.Series | None:
    """Each listed loan's status, as far as it can be guessed."""
    if (status := found.get(OUTCOMES[0])) is None:
        return None
    codes = {text: _guesses.code_for(text, OUTCOMES[0])[0] for text in status.values.given.unique()}
    return status.values.texts.astype(object).map(codes).fillna("")


def _agrees(
    target: Field, values: Values, known: dict[str, Match], ended: pd.Series | None
) -> bool | None:
    """Whether a column is what the loan's terms and its status imply. None if they cannot say."""
    if not known.keys() >= {"amount_financed", "term_months", "origination_date"}:
        return None
    if target.name == "credit_score":
        return _mostly(values.numbers.dropna().between(250, 1000)) or None
    share = values.numbers / known["amount_financed"].values.numbers
    if target.name == "instalment":
        repaid = (share * known["term_months"].values.numbers).dropna()
        return _mostly(repaid[repaid > 0].between(0.5, 4)) or None
    if target not in OUTCOMES or ended is None:
        return None
    bad, settled = ended.isin(("default", "written_off", "vt")), ended == "settled"
    live = ended.isin(("active", "in_arrears"))
    if target.kind == "date":
        age = values.months - known["origination_date"].values.months
        whose = {"default_date": ~settled, "closed_date": ~live}.get(target.name, age.notna())
        dated = [age[settled].notna()] if target.name == "closed_date" else []
        return _mostly(age.dropna() >= -11, whose[age.notna()], *dated, floor=0.6)
    some = values.numbers.fillna(0) != 0
    if target.name == "balance":
        return _mostly(~some[settled], share[live].between(0.001, 2))
    if target.name == "principal_repaid":
        return _mostly(share[settled].between(0.95, 1.05), share[bad] < 0.99)
    if target.name == "days_past_due":
        return _mostly(~some[settled], some[ended == "in_arrears"], ~some[ended == "active"])
    return _mostly(~settled[some], floor=0.6)  # the sums that follow a default


def _mostly(*tests: pd.Series, floor: float = 0.8) -> bool | None:
    shares = [test.mean() for test in tests if len(test)]
    return bool(min(shares) >= floor) if shares else None


def known_at_origination(values: Values, found: dict[Field, Match]) -> bool:
    """Whether a list's own column is safe to keep: by its name, and as it foretells nothing."""
    name, ended = _guesses.words(values.header), _ended(found)
    if not values.filled or not _AT_ORIGINATION.search(name) or _LATER.search(name):
        return False
    if ended is None or values.distinct > MOST_CODES:
        return True
    bad = ended.isin(("default", "written_off"))
    rates = bad.groupby(values.texts.fillna("")).transform("mean")
    return not (rates[bad] > 0.9).mean() > 0.5
