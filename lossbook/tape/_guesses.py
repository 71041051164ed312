"""Guesses, from names alone, at what a lender's files, columns and codes are."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from functools import lru_cache

from lossbook.tape._schema import TABLES, Field, fold, snake

EXACT, USUAL, NEARLY, VAGUE, WILD, SIMILAR = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5
# Usual names that as often mean something else.
_VAGUE = {"id", "date", "rate", "score", "principal", "value", "type", "state", "reason", "paid"}
_VAGUE |= {"reference", "account", "channel", "agency", "category", "condition", "area"}
_VAGUE |= {"amount", "interest", "closed", "loan", "end date"}
_FILLERS = {"loan", "borrower", "customer", "account", "agreement", "contract", "total", "lp"}
_UNITS = re.compile(r"_(gbp|usd|eur|pct|percent|pence|cents|bps?|years|yrs|months|mths)$")
_SHORT = {
    "agmt": "agreement",
    "agr": "agreement",
    "acct": "account",
    "acc": "account",
    "amt": "amount",
    "bal": "balance",
    "curr": "current",
    "cur": "current",
    "amnt": "amount",
    "d": "date",
    "dt": "date",
    "int": "interest",
    "nbr": "number",
    "num": "number",
    "no": "number",
    "orig": "original",
    "pmt": "payment",
    "prncp": "principal",
    "pymnt": "payment",
    "rpt": "report",
}
_FILE_WORDS = {
    "loans": "loan|agreement|contract|account|origination|static",
    "performance": "perf|history|month|snapshot|balance|tape",
    "cashflows": "cash|transaction|recover|collection|receipt",
}
_CODES = {
    "in_arrears": "arrears, delinquent, late, past due, overdue",
    "active": "live, open, current, performing, up to date, issued, in grace period, repaying,"
    " final payment in progress",
    "default": "defaulted, in default, def, dflt, non performing, repossessed, repo",
    "vt": "voluntary termination, voluntarily terminated, vol term",
    "handed_back": "hand back, returned, vehicle returned",
    "settled": "paid, paid off, paid in full, pif, redeemed, matured, prepaid, early settlement,"
    " settled early, repaid, completed, fully paid, es",
    "written_off": "write off, wo, woff, charged off, charge off, co, chgoff, bad debt",
    "removed": "sold, repurchased, transferred, bought back, cancelled, canceled",
    "payment": "pay, pmt, receipt, recovery, collection, customer payment",
    "sale": "vehicle sale, auction, sale proceeds, proceeds, disposal, auction proceeds",
    "debt_sale": "debt sold, portfolio sale",
    "cost": "costs, expense, legal, legal cost, repossession cost, repo fee",
    "in_house": "internal, own, house",
    "third_party": "external, agency, dca, 3rd party",
}


def words(name: str) -> str:
    """A header's words in lower case, with spaces between them."""
    return snake(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)).replace(
        "_", " "
    )


@lru_cache(maxsize=4096)
def _spelt_out(name: str) -> list[str]:
    return [_SHORT.get(w, w) for w in _UNITS.sub("", words(name).replace(" ", "_")).split("_")]


@lru_cache(maxsize=65_536)
def likeness(header: str, target: Field) -> float:
    names = (target.name, *target.aliases)
    if fold(header) in map(fold, names):
        return EXACT
    own, best = _spelt_out(header), 0.0
    bare = [word for word in own if word not in _FILLERS]
    for name in (*names, *filter(None, map(str.strip, target.hints.split(",")))):
        usual, vague = _spelt_out(name), name in _VAGUE
        if "".join(own) == "".join(usual):
            best = max(best, VAGUE if vague else USUAL)
        elif bare == usual:
            best = max(best, (VAGUE if vague else USUAL) - 0.05)
        elif set(usual) <= set(own) or _nearly_spelt(fold(header), fold(name)):
            best = max(best, SIMILAR + 0.1 * min(len(usual) / len(own), 1) - 0.1 * vague)
    return best


def _nearly_spelt(one: str, other: str) -> bool:
    return abs(len(one) - len(other)) < 4 and SequenceMatcher(None, one, other).ratio() > 0.85


def candidates(headers: Sequence[str], fields: Sequence[Field]) -> list[tuple[float, Field, int]]:
    """Each field with each column that might be it, the likeliest first."""
    scored = [(likeness(h, each), each, at) for each in fields for at, h in enumerate(headers) if h]
    return sorted(
        (match for match in scored if match[0]), key=lambda m: (-m[0], not m[1].required, m[2])
    )


def table_fit(name: str, headers: Sequence[str], table: str) -> float:
    """About 1 if the header seems to have all the table's required columns."""
    required = [each for each in TABLES[table] if each.required]
    best: dict[str, float] = {}
    used = set()
    for score, each, at in candidates(headers, required):
        if each.name not in best and at not in used:
            best[each.name] = score
            used.add(at)
    return sum(best.values()) / len(required) + 0.1 * suggests(name, table)


def suggests(name: str, table: str) -> bool:
    return bool(re.search(_FILE_WORDS[table], name.lower()))


def code_for(text: str, target: Field) -> tuple[str | None, bool]:
    """The code that the text seems to stand for, and whether that is sure."""
    # "Late (31-120 days)", and "Does not meet the policy. Status: Fully Paid".
    for spelt in (fold(text), fold(re.sub(r".*:|\(.*|[-+>\d]+ *(days)?", "", text))):
        for code, others in _CODES.items():
            meant = "active" if code == "in_arrears" and code not in target.codes else code
            if meant in target.codes and spelt in map(fold, (code, *others.split(","))):
                return meant, len(spelt) > 2 or spelt == fold(code)
    begun = [code for code in target.codes if fold(text) and fold(code).startswith(fold(text))]
    return (begun[0] if len(begun) == 1 else None), False
