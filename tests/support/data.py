"""The public data sets, which live beside the checkout and are never copied into it."""

import functools
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_data(name):
    """The path of a public data file. Skips the calling test where the data is absent."""
    if not FOLDER.is_dir():
        pytest.skip("the public test data is not at ../shared/data")
    return FOLDER / name


@functools.cache
def online_retail():
    """Online Retail (Chen, Sain and Guo, UCI) as a log of (customer, month, amount)."""
    lines = pd.read_csv(public_data("events/online_retail.csv.gz")).dropna(subset="CustomerID")
    log = {
        "customer": lines.CustomerID.astype("int64"),
        "month": lines.InvoiceDate.str[:7],
        "amount": lines.Quantity * lines.UnitPrice,
    }
    return pd.DataFrame(log)
