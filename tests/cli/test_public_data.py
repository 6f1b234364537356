"""The public data, with only the flags that a user would need, against pandas and LAPACK."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from sklearn.datasets import load_svmlight_file

from tests.support.data import public_data


def air_quality(path):
    return pd.read_csv(path, sep=";", decimal=",").replace(-200, np.nan).drop(columns="Time")


def seoul(path):
    frame = pd.read_csv(path, encoding="cp1252").drop(
        columns=["Date", "Holiday", "Functioning Day"]
    )
    return pd.get_dummies(frame, prefix_sep="=", drop_first=True)


def algeria(path):
    frame = pd.read_csv(path, skiprows=1).rename(columns=str.strip).drop(columns="Classes")
    return frame.apply(pd.to_numeric, errors="coerce")


def auto(path):
    return pd.read_csv(path, na_values="?").drop(columns="name")


def abalone(path):
    features, labels = load_svmlight_file(path)
    return pd.DataFrame(features.toarray(), columns=list("12345678")).assign(label=labels)


@pytest.fixture
def check(sketchctl):
    def run(arguments, exact, rows):
        refined = sketchctl("fit", *arguments, "--refine", "--json")
        assert refined.json["n_rows"] == rows
        terms = refined.terms.drop(refined.terms.index.difference(exact.index))
        pd.testing.assert_series_equal(terms, exact, rtol=1e-8, atol=0)
        intervals = sketchctl("fit", *arguments, "--confidence", 0.99999, "--json").json[
            "intervals"
        ]
        for column, value in exact.drop("(intercept)", errors="ignore").items():
            assert intervals[column][0] <= value <= intervals[column][1]
        return refined

    return run


@pytest.mark.parametrize(
    ("file", "target", "flags", "clean"),
    [
        ("tables/CASP.csv.gz", "y", [], pd.read_csv),
        ("as-saved/AirQualityUCI_trimmed.csv", "C6H6(GT)", ["--na", "-200"], air_quality),
        ("as-saved/SeoulBikeData.csv", "Rented_Bike_Count", ["--one-hot", "Seasons"], seoul),
        ("as-saved/Auto.csv", "mpg", [], auto),
        ("svmlight/abalone_scale.txt", "label", [], abalone),
    ],
)
def test_tables(check, least_squares, file, target, flags, clean):
    frame = clean(public_data(file)).dropna()
    exact = least_squares(frame, target)
    refined = check([public_data(file), "--target", target, *flags], exact, len(frame))
    assert len(refined.terms) == len(exact)


def test_algerian_forest_fires(check, least_squares, sketchctl):
    path = public_data("as-saved/Algerian_forest_fires.csv")
    assert 'line 171, column "DC": "14.6 9"' in sketchctl("fit", path, "-t", "FWI", status=1).err
    # Every row has the same year, which is then the intercept over again.
    exact = least_squares(algeria(path).dropna().drop(columns="year"), "FWI")
    refined = check([path, "--target", "FWI", "--skip-bad-rows"], exact, 243)
    assert '"year"' in refined.json["warnings"][0]


@pytest.mark.parametrize("file", ["illc1033.mtx", "well1850.mtx.gz"])
def test_sparse_least_squares(check, least_squares, file):
    path, rhs = public_data(f"mtx/{file}"), public_data(f"mtx/{file.split('.')[0]}_rhs1.mtx")
    matrix = scipy.io.mmread(path, spmatrix=False).toarray()
    frame = pd.DataFrame(matrix).rename(columns=lambda place: str(place + 1))
    exact = least_squares(frame.assign(rhs=scipy.io.mmread(rhs)), "rhs", intercept=False)
    assert check([path, "--rhs", rhs], exact, len(frame)).json["intercept"] is None


def test_online_retail(check, least_squares):
    wanted = ["CustomerID", "InvoiceDate", "Quantity", "UnitPrice"]
    events = pd.read_csv(public_data("events/online_retail.csv.gz"), usecols=wanted)
    log = events[["CustomerID"]].assign(
        month=events["InvoiceDate"].str[:7], amount=events["Quantity"] * events["UnitPrice"]
    )
    log.to_csv("log.csv", index=False)
    frame = log.pivot_table("amount", "CustomerID", "month", "sum", fill_value=0)
    exact = least_squares(frame.drop(columns="2011-12").rename_axis(columns=None), "2011-11")
    flags = ["--entries", "CustomerID,month,amount", "--target", "2011-11", "--exclude", "2011-12"]
    refined = check(["log.csv", *flags], exact, 4372)
    assert refined.terms.iloc[:2].round(4).tolist() == [70.7625, 0.0401]
    assert "406,829 entries used, 135,080 dropped" in refined.err
