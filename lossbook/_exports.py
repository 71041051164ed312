"""Tables as CSV, for other tools."""

import pandas as pd


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy()
    for column in table.select_dtypes(["object", "string"]):
        safe[column] = (
            table[column].astype("string").str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
        )
    return safe


def csv_bytes(table: pd.DataFrame) -> bytes:
    return without_formulas(table).to_csv(index=False, lineterminator="\n").encode()
