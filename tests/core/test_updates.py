"""Writes, on a local sketch and through a real server."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from sketchcore import IncompatibleSketchError, InputError, Sketch, SketchError, UnknownColumnError
from tests.support import reference

NAMES = ["clicks", "visits", "spend"]
TABLE = np.array([[1.0, 0, 2.5], [0, 0, 0], [-3, 4, 1e-9], [5, 6, 7]])


@pytest.mark.parametrize("precision", ["exact", "float64"])
@pytest.mark.parametrize("embedding", ["osnap", "countsketch", "fjlt-ose"])
def test_entries_and_rows_land_under_one_dense_matrix(make, precision, embedding):
    # The rows cover ragged edges and whole tiles, which take the butterflies in float64.
    options = {"tile": 64} if embedding == "fjlt-ose" else {}
    sketch = make(NAMES, size=48, precision=precision, embedding=embedding, seed=4, **options)
    random = np.random.default_rng(0)
    table, keys = random.normal(size=(300, 3)), range(37, 337)
    sketch.add_rows(keys, table)
    sketch.add_rows(keys[:5], table[:5])
    sketch.remove_rows(keys[:5], table[:5])
    rows, columns, values = (
        random.integers(0, 300, 900),
        random.integers(0, 3, 900),
        random.random(900),
    )
    assert sketch.update(rows + 37, columns, values) == 900
    np.add.at(table, (rows, columns), values)
    np.testing.assert_allclose(
        sketch.matrix(), reference.dense(sketch.config, keys) @ table, atol=1e-12
    )


def test_a_huge_value_that_is_taken_back_leaves_no_trace(make):
    sketch, one = make(["x"]), Sketch(["x"])
    for value in (1, 1e17, -1e17):
        sketch.update(0, "x", value)
    one.update(0, "x", 1)
    assert sketch.to_bytes() == one.to_bytes()


def test_values_that_cancel_leave_zeros_and_rank_zero(make):
    sketch = make(["x", "y"])
    for value in (2.06, 0.888889, -2.06, -0.888889):
        sketch.update(0, "x", value)
    assert not sketch.matrix().any()
    assert not sketch.low_rank(2).singular_values.any()
    sketch.update(0, "y", 1)
    assert sketch.regress("y").rank == 0


def test_keys_that_careless_hashing_confuses_are_different_rows(make):
    sketch = make(6, intercept="tracked")
    sketch.update([0, 2**32, 2**53, 2**53 + 1, -1, 7], range(6), 1)
    assert sketch.n_rows == np.linalg.matrix_rank(sketch.matrix()) == 6


def test_a_far_row_takes_no_more_room_than_row_zero(make):
    near, far = make(1), make(1)
    near.update(0, 0, 1)
    far.update(10**15, 0, 1)
    assert len(far.to_bytes()) == len(near.to_bytes()) < 100_000


@pytest.mark.parametrize(
    "keys",
    [
        ["42", "-1"],
        [42, 2**64 - 1],
        [42.0, "18446744073709551615"],
        (np.int8(42), decimal.Decimal(-1)),
        np.array([42, 2**64 - 1], np.uint64),
        np.array([42, 0, -1], ">i4")[::2],
        np.array([42, -1], np.float32),
        np.array(["42", "-1"]),
        pd.Series([42, -1], dtype="Int64"),
        pd.Series(["42", "-1"], dtype="category"),
        pd.Series(["42", "-1"], index=[5, 0]),
        pl.Series(["42", "-1"]),
        pl.Series([42, 2**64 - 1], dtype=pl.Int128),
        pl.Series(["42", "-1"], dtype=pl.Categorical),
        pa.chunked_array([["42"], ["-1"]]),
        pa.array(["x", "42", "-1"])[1:],
        range(42, -2, -43),
    ],
    ids=lambda keys: type(keys).__name__,
)
def test_every_spelling_of_a_key_is_the_same_row(make, keys):
    sketch = make(["x"], size=64)
    sketch.update(keys, "x", [1, 2])
    sums = reference.exact_sums(sketch.config, [(42, "x", 1), (-1, "x", 2)])
    assert sketch.digest() == reference.digest(sketch.config, sums)


@pytest.mark.parametrize(
    "columns",
    [
        [2, 0] * 50,
        ["spend", "clicks"] * 50,
        ["spend", 0] * 50,
        np.array([2.0, 0.0] * 50),
        pd.Categorical(["spend", "clicks"] * 50, categories=["unused", "clicks", "spend"]),
        pl.Series(["spend", "clicks"] * 50),
    ],
    ids=lambda columns: type(columns).__name__,
)
def test_a_column_is_a_name_or_a_position(make, columns):
    sketch = make(NAMES, size=64)
    sketch.update("ann", columns, [1, 2] * 50)
    expected = reference.dense(sketch.config, ["ann"]) @ [[100, 0, 50]]
    np.testing.assert_allclose(sketch.matrix(), expected)


@pytest.mark.parametrize(
    ("values", "columns"),
    [
        (TABLE.tolist(), None),
        (np.asfortranarray(TABLE), None),
        (TABLE[:, ::-1], NAMES[::-1]),
        (TABLE[:, ::-1], [2, 1, 0]),
        (sparse.csr_array(TABLE), None),
        (sparse.csc_matrix(TABLE), NAMES),
        (sparse.dok_array(TABLE), None),
        (pa.table(pd.DataFrame(TABLE, columns=NAMES, index=[7, 1, 2, 9])), None),
        (pd.DataFrame(TABLE, columns=NAMES)[NAMES[::-1]], None),
        (pd.DataFrame(TABLE, columns=NAMES).assign(note="text"), NAMES),
        (pl.DataFrame(TABLE, schema=NAMES, orient="row"), None),
        (pa.table(list(TABLE.T), names=NAMES), None),
        (dict(zip(NAMES, TABLE.T, strict=True)), None),
    ],
    ids=lambda given: type(given).__name__,
)
def test_rows_come_in_any_container(make, values, columns):
    sketch, keys = make(NAMES, size=64, intercept="declared"), ["a", "b", "c", "d"]
    empty = sketch.digest()
    assert sketch.add_rows(keys, values, columns) == 4
    updates = [(keys[i], NAMES[j], value) for (i, j), value in np.ndenumerate(TABLE)]
    sums = reference.exact_sums(sketch.config, updates)
    assert (sketch.digest(), sketch.n_rows) == (reference.digest(sketch.config, sums, keys), 4)
    sketch.remove_rows(keys, values, columns)
    assert (sketch.digest(), sketch.n_rows) == (empty, 0)


BAD_CALLS = [
    ("update", ([1, 2, 3], "clicks", [1, np.nan, 2]), "update 1: the value is NaN"),
    ("update", (1, "clicks", np.inf), "update 0: the value is inf"),
    ("update", (1, "clicks", [0, -1e291]), "update 1: .* larger in size than 1e"),
    ("update", (1, "clicks", [10**400]), "update 0: .* larger in size"),
    ("update", (1, "clicks", [1, "2"]), 'update 1: the value "2" is not a real number'),
    ("update", (1, "clicks", np.array([1j])), "update 0: .* not a real number"),
    ("update", (1, "clicks", pa.array([1, None])), "update 1: the value is null"),
    ("update", (1, "clicks", np.ma.array([1, 2], mask=[0, 1])), "update 1: the value is masked"),
    ("update", ([1, 2], [0, 1], [1.0]), "2 keys, 2 columns, 1 values"),
    ("update", ([1, 2], ["spend", "clikcs"], 1), 'update 1: no column "clikcs" .* mean "clicks"'),
    ("update", ([1, 2], ["new", 0], 1), 'update 0: no column "new"'),
    ("update", ([1, 2], np.array([0, 3]), 1), "update 1: no column 3"),
    ("update", (1, -1, 1), "update 0: no column -1"),
    ("update", (1, True, 1), "update 0: the column True"),
    ("update", ([1, 1.5], 0, 1), "update 1: the row key 1.5"),
    ("update", ([1, True], 0, 1), "update 1: the row key True"),
    ("update", ([1, None], 0, 1), "update 1: the row key None"),
    ("update", (np.array([1, 2.0**53]), 0, 1), "update 1: .* may have been rounded"),
    ("update", (np.array([2**24], np.float32), 0, 1), "update 0: .* may have been rounded"),
    ("update", (pd.Series([1, None], dtype="Int64"), 0, 1), "update 1: the row key is null"),
    ("update", (2**64, 0, 1), "does not fit in 64 bits"),
    ("update", (["a", "\ud800"], 0, 1), "update 1: .* not valid Unicode"),
    ("update", (b"ann", 0, 1), "update 0: the row key b'ann'"),
    ("update", ({1, 2}, 0, [1, 2]), "not a set"),
    ("update", (np.zeros((2, 2), int), 0, 1), "one dimension"),
    ("update", (np.array(["2020-01-01"], "datetime64[ns]"), 0, 1), "cannot be a date"),
    ("retract", ([1, 2], 0, [1, None]), "update 1: the value is null"),
    ("add_rows", ([1, 2], [[1, 2, 3], [4, np.nan, 6]]), "row 1, column 1: the value is NaN"),
    ("add_rows", ([1, 2], [[1, 2, 3], [4, "5", 6]]), 'row 1, column 1: the value "5"'),
    ("add_rows", ([1, 2], [[1, 2, 3], [4, 5]]), "row 1: it has 2 values"),
    ("add_rows", ([1], sparse.csr_array([[0, 0, np.inf]])), "row 0, column 2"),
    ("add_rows", ([1], pd.DataFrame({"spend": ["x"]})), 'row 0, column "spend"'),
    ("add_rows", ([1], pd.DataFrame({"spned": [1]})), 'did you mean "spend"'),
    ("add_rows", ([1], TABLE), "1 keys, 4 rows"),
    ("add_rows", ([1], [[1, 2]]), "2 values, and .* 3 columns"),
    ("add_rows", ([1], [[1, 2]], ["spend", 2]), 'column "spend" is named twice'),
    ("add_rows", (None, [[1, 2, 3]]), "row 0: the row key None"),
    ("add_columns", (["ok", ""],), "non-empty string"),
    ("merge", (3,), "only a Sketch"),
]


@pytest.mark.parametrize(
    ("method", "arguments", "message"), BAD_CALLS, ids=[c[2] for c in BAD_CALLS]
)
def test_bad_input_is_named_and_changes_nothing(make, method, arguments, message):
    sketch = make(NAMES, size=16, intercept="tracked")
    sketch.update("ann", "spend", 1)
    before = sketch.to_bytes()
    with pytest.raises(InputError, match=message) as caught:
        getattr(sketch, method)(*arguments)
    assert isinstance(caught.value, ValueError | SketchError)
    assert isinstance(caught.value, UnknownColumnError) == ("no column" in str(caught.value))
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 100}, "not a multiple of sparsity 8; try 104"),
        ({"size": 64.0}, "size"),
        ({"seed": 2**53}, "seed"),
        ({"embedding": "srht"}, "embedding"),
        ({"embedding": "countsketch", "sparsity": 2}, "has sparsity 1"),
        ({"embedding": "fjlt-ose", "sparsity": 3, "size": 9}, "power of two"),
        ({"tile": 8192}, "tile applies only"),
        ({"intercept": True}, "intercept"),
        ({"columns": ["a", "a"]}, "named twice"),
        ({"columns": -1}, "columns"),
    ],
)
def test_bad_settings_are_named(make, options, message):
    with pytest.raises(InputError, match=message):
        make(**options)


def test_columns_appear_on_first_use_and_only_with_their_batch(make):
    sketch = make(size=16)
    sketch.update([1, 2], ["b", "a"], [1, 0])
    sketch.update([1, 2, 3], [10**12, 7, -1], 1)
    with pytest.raises(InputError):
        sketch.update([1, 2], ["c", "d"], [1, np.nan])
    sketch.add_columns(["a", "e"])
    assert sketch.columns == ["b", "a", "-1", "7", "1000000000000", "e"]
    with pytest.raises(InputError, match="name its columns"):
        sketch.add_rows([1], np.ones((1, 6)))


def test_a_frames_integer_labels_are_names_and_not_positions(make):
    sketch = make(["2", "0", "2020"], size=16)
    sketch.add_rows(range(4), pd.DataFrame(TABLE, columns=[2, 0, 2020]))
    expected = reference.dense(sketch.config, range(4)) @ TABLE
    np.testing.assert_allclose(sketch.matrix(), expected, atol=1e-15)
    with pytest.raises(UnknownColumnError, match='write "2020" for the name'):
        sketch.update(1, 2020, 1)


def test_empty_calls_change_nothing(make):
    sketch = make(NAMES, size=16, intercept="declared")
    before = sketch.to_bytes()
    assert sketch.update([], [], []) == sketch.update([], "spend", 1) == 0
    assert sketch.add_rows([], []) == sketch.add_rows([], TABLE[:0]) == sketch.declare_rows([]) == 0
    assert sketch.to_bytes() == before


def test_a_refund_keeps_its_row_and_a_retraction_takes_it(make):
    sketch = make(["spend"], intercept="tracked")
    sketch.update(["ann", "bob"], "spend", 5)
    sketch.update("ann", "spend", -5)
    sketch.retract("bob", "spend", 5)
    assert sketch.n_rows == 1
    assert sketch.digest() == reference.digest(sketch.config, {}, rows=["ann"])


def test_declared_rows_are_the_callers_to_count(make):
    sketch = make(["a", "b"], intercept="declared")
    sketch.add_rows([1, 2], [[1], [2]], ["a"])
    sketch.add_rows([1, 2], [[3], [4]], ["b"], declare=False)
    sketch.update(3, "a", 1)
    assert sketch.n_rows == 2
    without = make(["a"])
    assert without.n_rows is None
    with pytest.raises(InputError, match="declared only with"):
        without.declare_rows([1])


def test_merging_matches_columns_by_name_and_counts_shared_rows_once(make):
    total, part, whole = (maker(size=64, intercept="tracked") for maker in (make, Sketch, Sketch))
    total.update([1, 2], ["a", "b"], [1, 2])
    before = total.digest()
    part.update([2, 3], ["c", "a"], [3, 4])
    whole.update([1, 2, 2, 3], list("abca"), [1, 2, 3, 4])
    total.merge(part)
    assert (total.columns, total.n_rows, total.digest()) == (list("abc"), 3, whole.digest())
    total.subtract(part)
    assert total.digest() == before == (whole - part).digest()
    assert (whole - part + part).digest() == whole.digest()


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 2},
        {"size": 32},
        {"precision": "float64"},
        {"intercept": "tracked"},
        {"sparsity": 4},
    ],
)
def test_a_merge_names_the_setting_that_differs(make, options):
    with pytest.raises(IncompatibleSketchError, match=f"differ in {next(iter(options))} "):
        make(size=16, seed=1).merge(Sketch(**{"size": 16, "seed": 1, **options}))
