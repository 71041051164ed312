"""Guesses, from names alone, at what a lender's files, columns and codes are."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher

from lossbook.tape._schema import TABLES, Field, fold, snake

EXACT, USUAL, VAGUE, SIMILAR = 1.0, 0.9, 0.7, 0.5
# Usual names that as often mean something else.
_VAGUE = {"id", "date", "rate", "score", "principal", "value", "type", "state", "reason", "paid"}
_VAGUE |= {"reference", "account", "channel", "agency", "category", "condition", "area"}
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
    "dt": "date",
    "int": "interest",
    "nbr": "number",
    "num": "number",
    "no": "number",
    "orig": "original",
    "pmt": "payment",
    "rpt": "report",
}
_FILE_WORDS = {
    "loans": "loan|agreement|contract|account|origination|static",
    "performance": "perf|history|month|snapshot|balance|tape",
    "cashflows": "cash|transaction|recover|collection|receipt",
}
_CODES = {
    "active": "live, open, current, performing, up to date, arrears, in arrears, delinquent, late",
    "default": "defaulted, in default, def, dflt, non performing, repossessed, repo",
    "vt": "voluntary termination, voluntarily terminated, vol term, handed back",
    "settled": "paid, paid off, paid in full, pif, redeemed, matured, prepaid, early settlement,"
    " settled early, repaid, completed, fully paid, es",
    "written_off": "write off, wo, woff, charged off, charge off, co, bad debt",
    "removed": "sold, repurchased, transferred, bought back",
    "payment": "pay, pmt, receipt, recovery, collection, customer payment",
    "sale": "vehicle sale, auction, sale proceeds, proceeds, disposal, auction proceeds",
    "debt_sale": "debt sold, portfolio sale",
    "cost": "costs, expense, legal, legal cost, repossession cost, repo fee",
    "in_house": "internal, own, house",
    "third_party": "external, agency, dca, 3rd party",
}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return [_SHORT.get(word, word) for word in _UNITS.sub("", snake(spaced)).split("_")]


def likeness(header: str, target: Field) -> float:
    names = (target.name, *target.aliases)
    if fold(header) in map(fold, names):
        return EXACT
    words, best = _words(header), 0.0
    for name in (*names, *filter(None, map(str.strip, target.hints.split(",")))):
        usual = _words(name)
        if "".join(words) == "".join(usual):
            best = max(best, VAGUE if name in _VAGUE else USUAL)
        elif (
            set(usual) <= set(words)
            or SequenceMatcher(None, fold(header), fold(name)).ratio() > 0.85
        ):
            best = max(
                best, SIMILAR + 0.1 * min(len(usual) / len(words), 1) - 0.1 * (name in _VAGUE)
            )
    return best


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
    named = bool(re.search(_FILE_WORDS[table], name.lower()))
    return sum(best.values()) / len(required) + 0.1 * named


def code_for(text: str, target: Field) -> tuple[str | None, bool]:
    """The code that the text seems to stand for, and whether that is sure."""
    for code in target.codes:
        if fold(text) in map(fold, (code, *_CODES[code].split(","))):
            return code, fold(text) == fold(code) or len(fold(text)) > 2
    begun = [code for code in target.codes if fold(text) and fold(code).startswith(fold(text))]
    return (begun[0] if len(begun) == 1 else None), False
