"""Runs a pool's defaults through a CCruncher 2.6.1 binary, for its time and its distribution."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from plain_loop import CLEAN_LAG, CORRELATION, DIRTY_LAG, DIRTY_SHARE, HORIZON, balances, seasoned
from scipy.cluster.vq import kmeans2

# CCruncher allows 255 ratings, and one of them is default itself.
GROUPS = 254


def grouped(loans: pd.DataFrame, curves: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pool with no VTs and at most GROUPS seasoned curves, for both programs to simulate."""
    cum_pd = seasoned(loans, curves, "cum_pd")
    distinct, row = np.unique(cum_pd, axis=0, return_inverse=True)
    if len(distinct) > GROUPS:
        row = kmeans2(np.sqrt(distinct), GROUPS, minit="++", seed=0)[1][row]
    row = np.unique(row, return_inverse=True)[1]
    means = pd.DataFrame(cum_pd, columns=range(1, HORIZON + 1)).groupby(row).mean()
    means += 1e-7 * means.columns.to_numpy()  # CCruncher inverts a curve, so it must keep rising
    table = means.rename_axis(index="curve", columns="month").stack().rename("cum_pd").reset_index()
    left = loans["term_months"] - loans["age_months"]
    return loans.assign(curve=row, term_months=left, age_months=0), table.assign(cum_vt=0.0)


def _xml(loans: pd.DataFrame, curves: pd.DataFrame, scenarios: int) -> Iterator[str]:
    dates = (
        pd.date_range("2020-01-01", periods=HORIZON + 1, freq="MS").strftime("%d/%m/%Y").tolist()
    )
    settings = {
        "time.0": dates[0],
        "time.T": dates[-1],
        "maxiterations": scenarios,
        "maxseconds": 0,
        "copula": "gaussian",
        "rng.seed": 1,
        "antithetic": "$antithetic",
        "blocksize": 128,
    }
    yield '<?xml version="1.0" encoding="UTF-8"?><ccruncher><parameters>'
    yield from (f'<parameter name="{name}" value="{value}"/>' for name, value in settings.items())
    yield '</parameters><interest type="compound"><rate t="0D" r="0"/><rate t="10Y" r="0"/>'
    yield "</interest><ratings>"
    names = [f"R{curve}" for curve in curves["curve"].unique()]
    yield from (f'<rating name="{name}" description="{name}"/>' for name in [*names, "D"])
    yield '</ratings><dprobs><dprob rating="D" t="0M" value="1"/>'
    yield from (f'<dprob rating="{name}" t="0M" value="0"/>' for name in names)
    for curve, month, value in curves[["curve", "month", "cum_pd"]].itertuples(index=False):
        yield f'<dprob rating="R{curve}" t="{month}M" value="{value:.12f}"/>'
    yield f'</dprobs><factors><factor name="Z" loading="{CORRELATION**0.5:.12f}" description="Z"/>'
    yield '</factors><correlations/><segmentations><segmentation name="portfolio"/>'
    yield "</segmentations><portfolio>"
    owed, month = balances(loans), np.arange(HORIZON)
    clean, dirty = (owed[:, (month - lag).clip(0)] for lag in (CLEAN_LAG, DIRTY_LAG))
    exposures = clean + DIRTY_SHARE * (dirty - clean)
    for number, loan in enumerate(loans.itertuples()):
        values = "".join(
            f'<values t="{date}" ead="{exposure:.2f}" lgd="{loan.lgd}"/>'
            for date, exposure in zip(
                dates[1 : loan.term_months + 1], exposures[number].tolist(), strict=False
            )
        )
        yield (
            f'<obligor rating="R{loan.curve}" factor="Z" id="o{number}">'
            f'<asset date="{dates[0]}" id="a{number}"><data>{values}</data></asset></obligor>'
        )
    yield "</portfolio></ccruncher>"


def run(
    binary: Path, loans: pd.DataFrame, curves: pd.DataFrame, scenarios: int, threads: int
) -> dict[bool, tuple[float, np.ndarray]]:
    """Its own simulation time, which leaves out parsing, and its losses, by antithetic mode."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "pool.xml")
        with source.open("w") as file:
            file.writelines(f"{line}\n" for line in _xml(loans, curves, scenarios))
        for antithetic in (False, True):
            define = f"antithetic={str(antithetic).lower()}"
            command = [binary, "-w", "-o", folder, "-D", define, f"--threads={threads}", source]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            clock = re.search(r"simulations realized.*?elapsed time\D*([\d:.]+)", done.stdout, re.S)
            if done.returncode or not clock:
                raise SystemExit(f"CCruncher failed:\n{done.stdout}\n{done.stderr}")
            losses = pd.read_csv(Path(folder, "portfolio.csv"), comment="#").iloc[:, 0].to_numpy()
            results[antithetic] = pd.Timedelta(clock[1]).total_seconds(), losses
    return results
