"""SQL that reads one number, with its separators, currency sign, percent sign or brackets."""

CURRENCY = r"(?:US|A|C|NZ)?\p{Sc}|GBP|USD|EUR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|ZAR"
_UNIT = r"%|months?|mths?|days?"
_TYPESET, _TYPED = "−–\xa0\u202f\u2009\t’０１２３４５６７８９．，", "--    ''0123456789.,"
SIGNS = {"£": "GBP", "€": "EUR", "$": "USD", "US$": "USD"}


def bare(text: str) -> str:
    """The number without its unit, and with any minus sign in front."""
    sql = f"trim(translate({text}, '{_TYPESET}', '{_TYPED}'))"
    for pattern, replacement in (
        (rf"(?i)^([-+(]?) *(?:{CURRENCY}) *", r"\1"),
        (rf"(?i) *(?:{CURRENCY}|{_UNIT}) *([-)]?)$", r"\1"),
        (r"^\((.*)\)$|^(.*\d) ?-$", r"-\1\2"),
    ):
        sql = f"regexp_replace({sql}, '{pattern}', '{replacement}')"
    return sql


def valid(bare_text: str, mark: str) -> str:
    """Whether a bare number is well formed with this decimal mark."""
    group = "," if mark == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '']\d{{3}})+"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    pattern = rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return f"regexp_full_match({bare_text}, '{pattern}')"


def plain(bare_text: str, mark: str) -> str:
    """A bare number as SQL would write it, or null if it is not well formed."""
    swap = "', ''', ''" if mark == "." else "',. ''', '.'"
    return f"CASE WHEN {valid(bare_text, mark)} THEN translate({bare_text}, {swap}) END"
