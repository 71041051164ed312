"""Loans that are repaid by level monthly instalments, with any balloon owed beside the last.

`rate` is monthly, and `months` counts the instalments still to pay. The functions take numbers or
arrays. Numba can compile `first_principal` and `balance_after`, which call nothing but NumPy.
`sql/macros/amortisation.sql` has the same functions for queries.
"""

from typing import Any

import numpy as np

# A power of two this small gives the interest-free figures exactly, with no branch.
_NO_INTEREST = 2.0**-200


def first_principal(balance: Any, rate: Any, months: Any, balloon: Any) -> Any:
    """The principal in the next instalment. It grows by `rate` with each later one."""
    rate = np.maximum(rate, _NO_INTEREST)
    return (balance - balloon) / (np.expm1(months * np.log1p(rate)) / rate)


def level_instalment(balance: Any, rate: Any, months: Any, balloon: Any) -> Any:
    """The monthly payment that leaves only the balloon owing."""
    return balance * rate + first_principal(balance, rate, months, balloon)


def balance_after(balance: Any, rate: Any, months: Any, balloon: Any, paid: Any) -> Any:
    """What is owed once `paid` instalments are paid. After the last, that is the balloon."""
    growth = np.log1p(np.maximum(rate, _NO_INTEREST))
    return balance - (balance - balloon) / np.expm1(growth * months) * np.expm1(growth * paid)


def carried_forward(
    balance: Any, rate: Any, months: Any, balloon: Any, ahead: Any, cpr: float
) -> Any:
    """The balance `ahead` months on, but before the last instalment. `cpr` is annual."""
    paid = np.minimum(ahead, months - 1)
    unprepaid = (1 - cpr) ** (np.arange(paid.max(initial=0) + 1) / 12)
    return balance_after(balance, rate, months, balloon, paid) * unprepaid[paid]
