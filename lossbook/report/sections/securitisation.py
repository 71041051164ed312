"""What the securitised pool can lose, and what that means for its tranches."""

from collections.abc import Iterator

import pandas as pd

from lossbook.report.sections import (
    Block,
    Bullets,
    Figure,
    Figures,
    Fold,
    Paragraph,
    Results,
    Section,
    Table,
    charts,
    part,
    show,
)
from lossbook.report.sections.stress import reverse_stress

TITLE = "Securitisation"
ORDER = 65

Columns = dict[str, str | tuple[str, str]]
_MODELS = {"loan_level": "Loan-level", "subgroup": "Subgroup"}
_LOSSES = {"total": "with VT", "credit": "without VT"}
_STEPS = {
    "stock_share": "Subgroup Vasicek on the stock share Q, as published",
    "subgroup": "Subgroup Vasicek over the pool's life",
    "subgroup_at_engine_correlation": "The same, with the engine's correlation and one factor",
    "loan_level": "Loan-level engine",
}
_SOURCES = {"own": "own history", "book": "whole book", "fallback": "fallback"}


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def _compared(results: Results, table: str) -> pd.DataFrame:
    """The two models' rows, labelled. With no VT loss, credit loss alone."""
    losses = results.frame("securitisation_losses")
    has_vt = losses.groupby("model")["expected_loss"].nunique().max() > 1
    frame = results.frame(table)
    frame = frame[has_vt | (frame["loss"] == "credit")]
    frame = frame.sort_values(["loss", "model"], ascending=[False, True], kind="stable")
    basis = frame["loss"].map(_LOSSES) if has_vt else "credit loss"
    return frame.assign(name=frame["model"].map(_MODELS), basis=basis)


def build(results: Results) -> Section:
    pool = results.frame("securitisation_pool").iloc[0]
    losses = _compared(results, "securitisation_losses")
    widest = losses[losses["loss"] == losses["loss"].iloc[0]]
    level = _percent(results.config.securitisation.tail_level)

    first = widest.iloc[0]
    challenger = " The subgroup model is shown beside it as a challenger." * (len(widest) > 1)
    return Section(
        TITLE,
        [
            Paragraph(
                f"Over its remaining {pool['months']:.0f} months, the securitised pool of "
                f"{show(pool['loans'], 'count')} performing loans is expected to lose "
                f"{show(first['expected_loss'], 'percent')}. With {level} confidence it loses no "
                f"more than {show(first['tail_loss'], 'percent')}. Losses are shares of today's "
                f"balance{', and include VT' * (len(widest) < len(losses))}. These figures are the "
                f"{first['name'].lower()} model's.{challenger}"
            ),
            Figures(
                [
                    Figure("Pool balance", pool["balance"], "short"),
                    *(
                        Figure(
                            f"{level} loss, {row['name'].lower()}",
                            row["tail_loss"],
                            "percent",
                            f"expected {show(row['expected_loss'], 'percent')}",
                        )
                        for _, row in widest.iterrows()
                    ),
                    Figure(
                        "Herfindahl index",
                        pool["herfindahl"],
                        "number:3",
                        "of balance by subgroup; 1 is a single subgroup",
                    ),
                ]
            ),
            Paragraph(
                "This allocates lifetime losses to tranches from the bottom up. It is not a "
                "cash-flow waterfall: it has no excess spread, reserve, triggers, fees, interest "
                "or timing.",
                "note",
            ),
            *_distributions(results),
            *part("Tranches and enhancement", _tranches, results, losses, level),
            *(
                part("Why the models differ", _bridge, results, level, folded=True)
                if len(widest) > 1
                else ()
            ),
            *part("Reverse stress test", reverse_stress, results, "securitisation_reverse_stress"),
            *part("Subgroups", _subgroups, results, level, folded=True),
            *part("Vectors for a waterfall", _vectors, results, folded=True),
        ],
    )


def _distributions(results: Results) -> Iterator[Block]:
    bins = _compared(results, "securitisation_distribution")
    tranches = results.frame("securitisation_tranches").drop_duplicates("tranche")
    near = tranches["attachment"] <= 2 * bins["high"].max()
    markers = {
        f"{row['tranche']} from {_percent(row['attachment'])}": row["attachment"]
        for _, row in tranches[near].iterrows()
    }
    beyond = f" Too far right to draw: {', '.join(tranches['tranche'][~near])}." * (not near.all())
    for basis, own in bins.groupby("basis", sort=False):
        yield charts.histogram(
            f"Lifetime loss of the pool, {basis}",
            own,
            low="low",
            high="high",
            y="probability",
            by="name",
            markers=markers,
            x_label="Loss, % of today's balance",
            x_format="percent",
            y_label="Share of scenarios",
            read=f"A tranche loses in the scenarios to the right of its line.{beyond}",
            wide=bins["basis"].nunique() == 1,
        )


def _side_by_side(
    frame: pd.DataFrame, keys: list[str], measures: dict[str, tuple[str, str]]
) -> tuple[pd.DataFrame, Columns]:
    """A row for each of `keys`, with each measure's models in adjacent columns."""
    table, columns = frame[keys].drop_duplicates(), Columns()
    for measure, (heading, format) in measures.items():
        for name, own in frame.groupby("name", sort=False):
            label = f"{heading}, {str(name).lower()}"
            table = table.merge(own[keys].assign(**{label: own[measure]}), on=keys)
            columns[label] = (label, format)
    return table, columns


def _tranches(results: Results, losses: pd.DataFrame, level: str) -> Iterator[Block]:
    if not results.config.securitisation.tranches:
        yield Paragraph(
            "These tranches are an example. List a deal's own under [[securitisation.tranches]].",
            "note",
        )
    tranches = _compared(results, "securitisation_tranches")
    for basis, own in tranches.groupby("basis", sort=False):
        table, columns = _side_by_side(
            own.sort_values("attachment", ascending=False, kind="stable"),
            ["tranche", "attachment", "detachment", "sold"],
            {
                "probability_of_loss": ("Chance of loss", "percent:3"),
                "expected_loss": ("Expected loss", "percent:3"),
                "tail_loss": (f"{level} loss", "percent:1"),
            },
        )
        yield Table(
            f"Tranche losses, {basis}",
            table,
            {
                "tranche": "Tranche",
                "attachment": ("From", "percent:1"),
                "detachment": ("To", "percent:1"),
                "sold": ("Sold", "flag"),
                **columns,
            },
            note="Losses are shares of the tranche. A chance of 0 means none of the "
            f"{show(losses['scenarios'].min(), 'count')} or more scenarios, not that loss is "
            "impossible.",
        )
    needed = _compared(results, "securitisation_enhancement")
    table, columns = _side_by_side(
        needed.assign(target=needed["target_probability"].map(_percent)),
        ["basis", "target"],
        {
            "enhancement": ("Enhancement", "percent"),
            "standard_error": ("Standard error", "percent:3"),
        },
    )
    yield Table(
        "Enhancement needed",
        table,
        {"basis": "Loss", "target": "Target chance of loss", **columns},
        note="The share of today's balance that must rank below a tranche. Standard errors cover "
        "simulation error only: the gap between the models is a better guide to the real doubt.",
    )
    table, columns = _side_by_side(
        losses,
        ["basis"],
        {
            "expected_loss_transferred": ("Expected loss", "percent:1"),
            "unexpected_loss_transferred": ("Unexpected loss", "percent:1"),
        },
    )
    yield Table(
        "Share of loss that the sold tranches transfer",
        table,
        {"basis": "Loss", **columns},
        note=f"Unexpected loss is the {level} loss less the expected loss. This is not a "
        "regulatory test of significant risk transfer.",
    )


def _bridge(results: Results, level: str) -> Iterator[Block]:
    bridge = results.frame("securitisation_bridge")
    yield Table(
        "Credit loss, from one model to the other",
        bridge.assign(model=bridge["model"].map(_STEPS)),
        {
            "model": "Model",
            "pd": ("PD", "percent"),
            "correlation": ("Asset correlation", "percent"),
            "expected_loss": ("Expected loss", "percent"),
            "tail_loss": (f"{level} loss", "percent"),
            "tail_multiple": ("÷ expected", "times"),
        },
    )
    reasons = {
        "stock_share": "Horizon. The published model takes Q as its PD. Q is the share of live "
        "loans in default on one date, roughly the monthly default rate times the months that a "
        "defaulted loan stays on the tape. It is no lifetime PD, so the tranche tables do not use "
        "it.",
        "subgroup": "Lifetime. The subgroup model applies each subgroup's default rate to every "
        "month that a loan has left. Good and bad months partly cancel, so a correlation "
        "measured monthly is converted to the one that gives lifetime loss the same variance.",
        "subgroup_at_engine_correlation": "Correlation. The subgroup model has only the cycles in "
        "its history, and lets subgroups diversify. The engine's cycle also has a prior, and "
        "doubt about the forecast. The row between them has the correlation that amounts to.",
        "loan_level": "Detail. The engine gives each loan its own forecast, with today's arrears, "
        "where the subgroup model treats a subgroup's loans alike. Both use the same exposures and "
        "LGDs, so their agreement does not test those.",
    }
    yield Bullets([reasons[model] for model in bridge["model"]])


def _subgroups(results: Results, level: str) -> Iterator[Block]:
    yield Table(
        "Subgroups of the pool, and their share of the tail",
        results.frame("securitisation_subgroups").sort_values("balance", ascending=False),
        {
            "subgroup": "Subgroup",
            "loans": ("Loans", "count"),
            "annual_default_rate": ("Annual default rate", "percent"),
            "default_pd": ("Lifetime PD", "percent"),
            "default_correlation": ("Lifetime correlation", "percent"),
            "credit_loss": ("Expected credit loss", "money"),
            "balance_share": ("Share of balance", "percent:1"),
            "credit_tail_share": ("Share of tail, without VT", "percent:1"),
            "total_tail_share": ("Share of tail, with VT", "percent:1"),
        },
        note=f"The tail is the mean loss in the scenarios beyond the {level} loss.",
    )
    if not results.has("subgroup_parameters"):
        return
    own = results.frame("subgroup_parameters")
    tables = [
        Table(
            "Rates and correlation within subgroups",
            own.assign(correlation_source=own["correlation_source"].map(_SOURCES)),
            {
                "subgroup": "Subgroup",
                "defaults": ("Defaults", "count"),
                "annual_default_rate_mean": ("Annual rate, mean", "percent"),
                "annual_default_rate_weighted": ("Declining weights", "percent"),
                "annual_default_rate_max_quarter": ("Worst of last four quarters", "percent"),
                "monthly_correlation": ("Monthly correlation", "percent"),
                "monthly_correlation_lower": ("95% low", "percent"),
                "monthly_correlation_upper": ("95% high", "percent"),
                "persistence": ("Persistence", "number"),
                "correlation_source": "Correlation from",
            },
            note="Persistence is the correlation of one month's factor with the next month's.",
        )
    ]
    pairs = results.frame("subgroup_correlations").query("subgroup < other")
    if len(pairs):
        tables.append(
            Table(
                "Correlation between subgroups",
                pairs.assign(source=pairs["source"].map(_SOURCES)),
                {
                    "subgroup": "Subgroup",
                    "other": "With",
                    "correlation": ("Correlation", "number"),
                    "lower": ("95% low", "number"),
                    "upper": ("95% high", "number"),
                    "source": "From",
                },
            )
        )
    cells = results.frame("subgroup_cells")
    if results.config.transitions.clusters:
        members: Columns = {"subgroup": "Cluster", "cell": "Values", "loans": ("Loans", "count")}
        tables.append(Table("Members of each cluster", cells, members))
    unused = " (not used: a file supplies them)" if results.config.securitisation.parameters else ""
    yield Fold(f"Estimates from this book's history{unused}", tables)


def _vectors(results: Results) -> Iterator[Block]:
    vectors = results.frame("securitisation_vectors")
    vectors = vectors.head((vectors["opening_balance"] > 0).sum() + 12)
    yield Paragraph(
        "securitisation_vectors.csv, beside this report, has the loan-level engine's expected "
        "flows for each month. Recoveries are exposure less loss, spread as recoveries have been."
    )
    for title, flows, read in (
        (
            "Principal by month",
            {"scheduled_principal": "Scheduled", "prepayments": "Prepaid"},
            "Prepayments are partial ones and early settlements. Balloons count as scheduled.",
        ),
        (
            "Defaults, VTs and recoveries by month",
            {
                "defaults": "Defaults",
                "default_recoveries": "Default recoveries",
                "vts": "VTs",
                "vt_recoveries": "VT recoveries",
            },
            "The area between a flow and its recoveries is the loss.",
        ),
    ):
        yield charts.lines(
            title,
            vectors,
            x="months_ahead",
            y={name: label for name, label in flows.items() if vectors[name].any()},
            x_label="Months ahead",
            y_label="Expected amount",
            y_format="short",
            read=read,
        )
