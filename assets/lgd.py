"""Realised loss on each default, the book's mean, and the models of it."""

from functools import partial

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.cash import CASH_READS, CASH_SETTINGS, event_cash
from lossbook.assets.collateral import COLLATERAL_TABLES, values_of
from lossbook.collateral.index import log_prices
from lossbook.errors import ConfigError
from lossbook.lgd import LossGivenDefault
from lossbook.lgd.collectors import model_collectors
from lossbook.lgd.conservatism import book_lgd
from lossbook.lgd.drivers import VALUE_COLUMNS, choose_drivers, drivers_at_default, own_drivers
from lossbook.lgd.league import SAMPLES, ranked_league
from lossbook.lgd.realised import realised_losses


@stage(
    group="lgd",
    reads=("loans", "collateral_index", *CASH_READS),
    settings=(*CASH_SETTINGS, "assumptions"),
    tables={
        "workouts": "Each default's discounted recoveries and costs, and its LGD to date and "
        "when completed.",
        "lgd_recovery_curve": "Net recovery as a share of exposure, by month since default.",
        "lgd_outlook": "The recovery, cost and chance of cure still to come, by default reason, "
        "state and month since default.",
        "lgd_best_estimates": "The expected loss on each loan that is in default and on the book.",
        "lgd_in_default": "Those best estimates by default reason and months in default.",
    },
    checks={
        "cash_has_an_event": Check("workouts", "Every cash flow belongs to a default or a VT."),
        "no_hidden_refinancing": Check("workouts", "No near-total loss looks like a refinancing."),
    },
)
def workouts(step: Step) -> None:
    settings, watch = step.config.workout, step.config.events.redefault_months
    named = settings.borrower_column
    if named and not step.has_values("loans", named):
        raise ConfigError(f"[workout] borrower_column is {named!r}, which loans does not have.")
    borrowers = None
    for name in [named] if named else ["borrower_id", "customer_id"]:
        if borrowers is None and step.has_values("loans", name):
            loans = step.frame("loans", ["loan_id", "origination_date", name])
            borrowers = loans.set_axis(["loan_id", "origination_date", "borrower"], axis=1)
    defaults = step.sql("workout_defaults", as_of=step.month)
    _, flows, panel = event_cash(step, "default")
    assumed = step.config.assumptions.lgd
    prices = None
    if step.has("collateral_index") and len(index := step.frame("collateral_index")):
        prices = log_prices(index, "price_index")
    found = realised_losses(defaults, flows, panel, borrowers, settings, watch, assumed, prices)
    step.keep(found)
    if reason := found.omitted.get("lgd_best_estimates"):
        step.omit("lgd_in_default", reason)
    else:
        step.write_sql("lgd_in_default")
        loss = found.tables["lgd_best_estimates"]["expected_loss"].sum()
        step.metric("lgd_best_estimates", "expected loss", loss)


@stage(
    group="lgd",
    reads=("workouts", "lgd_recovery_curve", "loan_months"),
    settings=("lgd", "assumptions"),
    tables={
        "lgd_parameters": "The mean LGD and cure rate, the margin of conservatism, the downturn "
        "factor and the implied historical LGD.",
        "lgd_periods": "Mean LGD and cure rate by period of default.",
        "lgd_distribution": "The share of defaults in each band of LGD.",
    },
    checks={
        "workouts_seen_for_a_year": Check(
            "lgd_parameters", "Some workouts have been followed for at least 12 months."
        ),
        "mean_lgd_is_plausible": Check("lgd_parameters", "The mean LGD lies between 0 and 1."),
    },
    summary=("lgd",),
)
def mean_lgd(step: Step) -> None:
    if (assumed := step.config.assumptions.lgd) is not None:
        step.note("assumption", f"Every loan's LGD is {assumed:.1%}, as set under [assumptions].")
    curve = step.frame("lgd_recovery_curve")
    expected = step.sql("lgd_expected_default_exposure")["exposure"].iloc[0]
    found = book_lgd(step.frame("workouts"), curve, expected, step.config.lgd)
    step.keep(found)
    figures = found.tables["lgd_parameters"].iloc[0]
    step.summary("lgd.mean_realised", figures["mean_lgd"], "lgd_parameters.mean_lgd")
    for name in ("mean_unweighted", "cure_rate", "margin", "downturn_factor"):
        step.summary(f"lgd.{name}", figures[name], f"lgd_parameters.{name}")
    step.metric("lgd_parameters", "mean LGD", figures["mean_lgd"])
    step.metric("lgd_parameters", "cure rate", figures["cure_rate"])


@stage(
    group="lgd",
    reads=("loans", "macro", "workouts", "lgd_parameters", *COLLATERAL_TABLES),
    settings=("lgd",),
    tables={
        "lgd_defaults": "The workouts that the models use, with their drivers at default and the "
        "samples they are in.",
        "lgd_drivers": "Each candidate driver, with its information value for cure and for loss.",
        "lgd_univariate": "Cure rate and loss given non-cure in each bin of each driver, with WOE.",
        "lgd_valuation": "The depreciation and price index behind loan-to-value.",
    },
)
def lgd_drivers(step: Step) -> None:
    step.stored("lgd_parameters")  # Skips the stage where losses cannot be measured.
    settings, filled = step.config.lgd, partial(step.has_values, "loans")
    drivers = choose_drivers(settings, step.columns("loans"), filled, step.columns("workouts"))
    columns = dict.fromkeys(["loan_id", "term_months", *VALUE_COLUMNS, *own_drivers(drivers)])
    frames = step.frame("workouts"), step.frame("loans", columns), step.frame("macro")
    step.keep(drivers_at_default(*frames, drivers, step.month, settings, values_of(step)))


@stage(
    group="lgd",
    reads=("lgd_defaults", "lgd_drivers", "lgd_valuation", "lgd_parameters", "exposure_parameters"),
    settings=("lgd",),
    tables={
        "lgd_models": "Each fitted model as JSON, with the champion marked and the reason.",
        "lgd_terms": "Each model's constants, coefficients and tree nodes.",
        "lgd_trees": "The nodes of the CHAID trees for cure and for loss given non-cure.",
        "lgd_scores": "Each model's errors on the holdout and out of time.",
    },
    checks={
        "champion_beats_mean": Check("lgd_models", "The champion is no worse than the mean."),
        "stored_champion_scores_alike": Check(
            "lgd_models", "The champion scores the same after it is reloaded.", blocking=True
        ),
    },
    summary=("lgd",),
)
def lgd_models(step: Step) -> None:
    settings = dict(step.config.lgd, drivers=step.frame("lgd_drivers")["driver"].tolist())
    terms = step.frame("exposure_parameters").iloc[0]
    clean, dirty, share = (terms[f"default_{n}"] for n in ("clean_lag", "dirty_lag", "dirty_share"))
    model = LossGivenDefault(**settings).fit(
        step.frame("lgd_defaults"),
        valuation=step.frame("lgd_valuation"),
        lag=clean + share * (dirty - clean),
        cpr=terms["cpr"],
        sale_share=step.frame("lgd_parameters")["sale_share"].iloc[0],
    )
    step.keep(model.findings)
    step.summary("lgd.champion", model.champion, "lgd_models.champion")


@stage(
    group="lgd",
    reads=("lgd_scores", "lgd_models", "lgd_defaults", "recovery_lgd_predictions"),
    tables={"lgd_league": "Every LGD model and the challenger, ranked on each test sample."},
)
def lgd_league(step: Step) -> None:
    scores, challenger = step.frame("lgd_scores"), None
    if reason := step.skipped("recovery_lgd_predictions"):
        step.note("fallback", f"The LGD league has no collections challenger. {reason}")
    else:
        challenger = step.frame("recovery_lgd_predictions")
    champion = step.frame("lgd_models", ["model", "champion"]).query("champion")["model"].iloc[0]
    columns = ["loan_id", "default_number", "exposure", "completed_lgd", "mature", *SAMPLES]
    step.keep(ranked_league(scores, champion, step.frame("lgd_defaults", columns), challenger))


@stage(
    group="lgd",
    reads=("workouts", "defaults", "cashflows", "lgd_defaults", "lgd_drivers"),
    settings=("lgd",),
    tables={
        "lgd_collections": "Each collector's two-stage models of written-off debt, on a holdout, "
        "with the chosen one as JSON.",
        "lgd_cutoffs": "The confusion matrix and share of cash at each cut-off, by collector.",
        "lgd_ranked_debts": "Recently written-off debts, ranked by expected recovery.",
    },
)
def lgd_collections(step: Step) -> None:
    settings, drivers = step.config.lgd, step.frame("lgd_drivers")["driver"].tolist()
    debts = step.sql("lgd_debts", as_of=step.month, months=settings.collection_months)
    step.keep(model_collectors(debts, step.frame("lgd_defaults"), drivers, settings))
