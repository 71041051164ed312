"""`lossbook simulate`: the engine alone, for users who bring their own curves."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(text: str, panel: str | None = None, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, **settings)


_EXPOSURE, _COPULA, _WHERE = "Exposure", "Correlation", "Where it runs (changes no result)"


def command(
    pool: Annotated[
        Path,
        typer.Argument(
            help="A table of loan_id, balance, apr, term_months, age_months, lgd, lgvt, curve."
        ),
    ],
    curves: Annotated[Path, _option("A table of curve, month, cum_pd, cum_vt.")],
    out: Annotated[Path, _option("Folder for index.html, summary.json and the tables.")],
    scenarios: Annotated[int, _option("Equally likely scenarios.")] = 10_000,
    seed: Annotated[int, _option("Seed of the random numbers.")] = 0,
    horizon: Annotated[int, _option("Months to simulate.")] = 60,
    segment: Annotated[
        list[str] | None,
        _option("A column of POOL to split loss by. Repeatable.", metavar="COLUMN"),
    ] = None,
    stratify: Annotated[bool, _option("Stratify the systematic factor.")] = True,
    additive: Annotated[bool, _option("Season curves by subtraction, as the paper does.")] = False,
    subsample: Annotated[
        int | None, _option("Simulate samples of this size. Overstates the tail.", metavar="LOANS")
    ] = None,
    subruns: Annotated[int | None, _option("Samples to average; 100 unless given.")] = None,
    cpr: Annotated[float, _option("Annual rate of partial prepayment.", _EXPOSURE)] = 0.15,
    clean_lag: Annotated[float, _option("Months of lag in a clean event.", _EXPOSURE)] = 3,
    dirty_lag: Annotated[float, _option("Months of lag in a dirty event.", _EXPOSURE)] = 8,
    dirty_share: Annotated[float, _option("Share of events that are dirty.", _EXPOSURE)] = 0.4,
    schedules: Annotated[
        Path | None, _option("Own amortisation: loan_id, month (from now), balance.", _EXPOSURE)
    ] = None,
    correlation: Annotated[float, _option("Asset correlation of defaults.", _COPULA)] = 0.05,
    persistence: Annotated[
        float | None, _option("Give the factor a monthly path with this autocorrelation.", _COPULA)
    ] = None,
    vt_correlation: Annotated[float, _option("Asset correlation of VTs.", _COPULA)] = 0,
    vt_default_correlation: Annotated[
        float, _option("Correlation of the VT and default factors.", _COPULA)
    ] = 0,
    factor_matrix: Annotated[
        Path | None, _option("Correlations between the values of POOL's factor column.", _COPULA)
    ] = None,
    loan_matrix: Annotated[Path | None, _option("Correlations between loans.", _COPULA)] = None,
    repair_matrix: Annotated[bool, _option("Use the nearest valid matrix.", _COPULA)] = False,
    degrees_of_freedom: Annotated[
        float | None, _option("Makes the copula of defaults a Student-t.", _COPULA)
    ] = None,
    lgd_volatility: Annotated[float, _option("Standard deviation of LGD.", _COPULA)] = 0,
    lgd_correlation: Annotated[
        float, _option("Share of LGD's variance from the default factor.", _COPULA)
    ] = 0,
    threads: Annotated[int | None, _option("Threads; every core unless given.", _WHERE)] = None,
    scheduler: Annotated[
        str | None, _option("A dask.distributed scheduler.", _WHERE, metavar="ADDRESS")
    ] = None,
    shards: Annotated[int | None, _option("Parts to divide the pool into.", _WHERE)] = None,
) -> None:
    """Simulate a pool on your own curves."""
    from lossbook.errors import InputError
    from lossbook.pipelines import _simulate
    from lossbook.simulation import Dependence, Exposure, build_pool
    from lossbook.simulation._pool import require_between
    from lossbook.tape.side_files import CURVES, SCHEDULES, read_file, read_matrix

    if subruns is not None and subsample is None:
        raise InputError("--subruns needs --subsample, the number of loans in each.")
    if subsample is not None and segment:
        raise InputError("--segment needs the whole pool: leave out --subsample.")
    terms = {"clean_lag": clean_lag, "dirty_lag": dirty_lag, "dirty_share": dirty_share}
    for name, value in terms.items():
        require_between(f"--{name.replace('_', '-')}", value, 0, 1200 if "lag" in name else 1)
    by_event = {f"{event}_{name}": terms[name] for event in ("default", "vt") for name in terms}
    exposure = Exposure(cpr=cpr, **by_event)
    dependence = Dependence(
        correlation=correlation,
        factor_matrix=read_matrix(factor_matrix) if factor_matrix else None,
        loan_matrix=read_matrix(loan_matrix) if loan_matrix else None,
        vt_correlation=vt_correlation,
        vt_default_correlation=vt_default_correlation,
        degrees_of_freedom=degrees_of_freedom,
        lgd_volatility=lgd_volatility,
        lgd_correlation=lgd_correlation,
        repair=repair_matrix,
        persistence=persistence,
    )
    notes: list[str] = []
    loans, legend = _simulate.read_loans(pool, segment, notes)
    built = build_pool(
        loans,
        read_file(curves, CURVES, notes),
        horizon=horizon,
        exposure=exposure,
        schedules=read_file(schedules, SCHEDULES, notes) if schedules else None,
        additive=additive,
    )
    _simulate.run(
        built,
        dependence,
        legend,
        notes,
        out,
        None if subsample is None else (subsample, 100 if subruns is None else subruns),
        scenarios=scenarios,
        seed=seed,
        stratify=stratify,
        threads=threads,
        scheduler=scheduler,
        shards=shards,
    )
