"""Works some loans' provisions out again from a published version, for `lossbook trace`."""

from functools import partial
from typing import NamedTuple

import pandas as pd

from lossbook.assets._runtime import Results
from lossbook.assets.lgd_pool import pool_lgd
from lossbook.assets.provisions import basis_of
from lossbook.charts.losses import REASONS
from lossbook.core.ids import is_in
from lossbook.errors import Skipped
from lossbook.pipelines._printing import print_rows, shown
from lossbook.provisions import workings
from lossbook.provisions._ecl import discount_rates
from lossbook.provisions._staging import FLAGS, days_past_due

_PENNY = 0.01


class Reperformed(NamedTuple):
    loans: pd.DataFrame
    terms: pd.DataFrame

    @property
    def disagreement(self) -> str | None:
        # Exposures are held in single precision.
        allowed = _PENNY + 1e-7 * self.loans["ecl"].abs()
        off = (self.loans["reperformed"] - self.loans["ecl"]).abs() > allowed
        if not off.any():
            return None
        return (
            f"The workings of {', '.join(self.loans['loan_id'][off][:5])} do not add up to the "
            "published provision. `lossbook verify --recompute` will say whether a file was "
            "altered, or whether other software published this version."
        )


def reperform(results: Results, loan_ids: pd.Series) -> Reperformed:
    """Raises `Skipped` if these loans have no provision, or the version predates its workings."""
    provided = results.frame("provision_loans")
    loans = provided[is_in(provided["loan_id"], loan_ids)].reset_index(drop=True)
    if loans.empty:
        raise Skipped(f"The loan is not on the book in {results.month:%Y-%m}.")
    if not results.has("provision_booked"):
        raise Skipped(
            f"An earlier release published {results.month:%Y-%m}, without what the workings need."
        )
    terms = [workings.defaulted_terms(loans[loans["stage"] == 3])]
    pool, forecast = basis_of(results)
    pool = pool[is_in(pool["loan_id"], loan_ids)].reset_index(drop=True)
    if len(pool):
        lgd = partial(pool_lgd, results, pool, int(forecast.life(pool).max()))
        terms.append(workings.performing_terms(forecast, pool, lgd))
    table = workings.with_losses(pd.concat(terms), loans, results.config.provisions.standard)
    today = f"SELECT loan_id, {', '.join(FLAGS)} FROM {results.scan('performance')} WHERE month = ?"
    for more in (
        pool[["loan_id"]].assign(
            days_past_due=days_past_due(pool), monthly_rate=discount_rates(pool)
        ),
        results.connection.execute(today, [results.month]).df(),
        results.frame("provision_booked", ["loan_id", "overlays", "booked"]),
        table.groupby("loan_id", as_index=False).agg(reperformed=("adds", "sum")),
    ):
        loans = loans.merge(more, "left", "loan_id")
    return Reperformed(loans.fillna(dict.fromkeys(FLAGS, False)), table)


def print_sample(found: Reperformed) -> None:
    amounts = ["balance", "reperformed", "ecl", "overlays"]
    rows = [
        [loan["loan_id"], REASONS[loan["reason"]], *(f"{loan[name]:,.2f}" for name in amounts)]
        for loan in found.loans.sort_values(["stage", "loan_id"]).to_dict("records")
    ]
    print_rows(rows, ["loan", "stage", "balance", "reperformed", "published", "overlays"], left=2)


def print_workings(results: Results, found: Reperformed) -> None:
    [loan] = found.loans.to_dict("records")
    print(f"\n{REASONS[loan['reason']]}")
    if loan["stage"] == 3:
        print("  Its provision is its balance times the best estimate of LGD, discounted to today.")
    else:
        tests = workings.staging_tests(loan, results.config.provisions)
        print_rows(tests, ["test", "this loan", "stage 2 at"], left=3)
    counted = found.terms[found.terms["counted"]]
    if len(counted) < len(found.terms):
        print("  In stage 1, only the defaults of the next 12 months count.")
    totals = []
    for scenario, rows in counted.groupby("scenario", sort=False):
        weight = f"{100 * rows['weight'].iloc[0]:g}%"
        print(f"\nScenario {shown(scenario)}, with a weight of {weight}")
        forms = {"months_ahead": "d", "pd": ".6%", "exposure": ",.2f", "lgd": ".4%"}
        forms |= {"discount_factor": ".6f", "loss": ",.4f"}
        cells = [
            [f"{row[c]:{form}}" for c, form in forms.items()] for row in rows.to_dict("records")
        ]
        cells.append(["sum", "", "", "", "", f"{rows['loss'].sum():,.4f}"])
        print_rows(cells, ["month", "PD", "exposure", "LGD", "discount factor", "loss"], left=0)
        label = f"{shown(scenario)}: {weight} of {rows['loss'].sum():,.4f}"
        totals.append((label, f"{rows['adds'].sum():,.4f}"))
    totals.append(("Model's provision, reperformed", f"{loan['reperformed']:,.2f}"))
    totals.append(("Model's provision, published", f"{loan['ecl']:,.2f}"))
    shares = results.frame("overlay_loans")
    for share in shares[shares["loan_id"] == loan["loan_id"]].to_dict("records"):
        totals.append((f"Overlay: {share['overlay']}", f"{share['amount']:,.2f}"))
    print("\nProvision")
    print_rows([*totals, ("Provision, as booked", f"{loan['booked']:,.2f}")])
