"""Amounts, nested members and keys in every format; and columns that are not used."""

import datetime
import decimal
import io
import json
import uuid

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchcore import FormatError, InputError, UnknownColumnError
from sketchcore.tables import EntryReader, EventMapping, ReadOptions, ReadReport


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def parquet(table, **settings):
    return written(lambda file: pq.write_table(table, file, **settings))


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    return written(book.save)


def column_of(cells):
    return "n\tx\n" + "".join(f"1\t{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    "amounts",
    [
        {" $3.00 ": 3, " $-   ": 0, " $4,000.00 ": 4000, "$(5.50)": -5.5, "($ 6)": -6, "7": 7},
        {"-$1.5": -1.5, "$-2": -2, "+$3": 3, "−$4": -4, "$5-": -5, "$.5": 0.5, "- $6": -6},
        {"$4,000": 4000, "$12": 12},
        {"1.234,50 €": 1234.5, "-3,5\xa0€": -3.5, "12,- €": 12, "- €": 0, "(2 €)": -2, "€ 1": 1},
        {"R$ 1.200,00": 1200, "R$ 5": 5},
        {"USD 1,200.5": 1200.5, "3 USD": 3},
        {"CHF 1'200.50": 1200.5, "CHF 5.–": 5},
        {"1 200,5 kr": 1200.5, "3 kr": 3},
        {"₹1,20,000": 120_000, "₹5": 5},
        {"5%": 0.05, "1.1 %": 0.011, "-20%": -0.2, "(3%)": -0.03, "0": 0},
        {"12,5 %": 0.125, "%7": 0.07},
        {"5‰": 0.005},
    ],
    ids=lambda amounts: next(iter(amounts)),
)
def test_amounts_are_read_only_where_they_are_named(read, amounts):
    result = read(column_of(amounts), columns=["x"])
    assert result.columns["x"] == list(amounts.values())
    assert 'read "x" as' in result.notices
    assert list(read(column_of(amounts)).frame) == ["n"]


def test_amounts_in_other_formats_and_in_a_log(read):
    table = pa.table({"k": ["a", "b"], "j": ["c", "c"], "x": ["$1.50", "$2"]})
    lines = "\n".join(map(json.dumps, table.to_pylist()))
    for source in (table, parquet(table), lines, workbook([["n", "x"], [1, "$1.50"], [1, 2]])):
        assert read(source, columns=["x"]).columns == {"x": [1.5, 2]}
    assert [batch.values.tolist() for batch in EntryReader(table, "k", "j", "x")] == [[1.5, 2]]


@pytest.mark.parametrize("other", ["€3", "3%", "CA$3", "3 EUR"])
def test_two_units_in_one_column_are_refused_however_far_apart(read, small_blocks, other):
    text = column_of(["$1"] * 300 + [other])
    with pytest.raises(FormatError, match=r'line 302, column "x": .*two currencies.*--na'):
        read(text, columns=["x"], skip_bad_rows=True)
    assert read(text, columns=["x"], na=[other]).columns["x"] == [1] * 300


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["5%", "6%", "7"], "line 4: 7 .* has no %"),
        (["5", "6", "7%"], '"7%" is not a number'),
        (["$5", "$1.5M"], "is not a number"),
        (["12 MPH"], "is not a number"),
        (["€1.200", "€5"], "could be 1.2 or 1200"),
    ],
)
def test_a_doubtful_amount_is_refused(read, cells, message):
    with pytest.raises(FormatError, match=message):
        read(column_of(cells), columns=["x"])


RECORDS = [
    {"y": n, "props": {"x": n + 0.5, "user": {"id": f"u{n}"}}, "tags": [n]} for n in range(3)
]
RECORDS.append({"y": 3, "props": None, "tags": []})


@pytest.mark.parametrize(
    "source",
    [
        "\n".join(map(json.dumps, RECORDS)),
        parquet(pa.Table.from_pylist(RECORDS)),
        pa.Table.from_pylist(RECORDS),
        pl.DataFrame(RECORDS),
        pd.DataFrame(RECORDS),
    ],
    ids=["json", "parquet", "arrow", "polars", "pandas"],
)
def test_nested_members_are_read_only_where_they_are_named(read, source):
    result = read(source, key="props.user.id", columns=["Props.X"])
    assert result.frame["Props.X"].to_dict() == {"u0": 0.5, "u1": 1.5, "u2": 2.5}
    assert result.report.missing == 1
    result = read(source)
    assert result.columns == {"y": [0, 1, 2, 3]}
    assert 'left out nested values: "props", "tags"' in result.notices
    assert '"props.x"' in result.notices
    assert "text" not in result.notices
    with pytest.raises(UnknownColumnError, match=r'did you mean "props\.x"'):
        read(source, columns=["prop.x"])


def test_a_member_of_a_map_and_a_name_with_a_dot(read):
    maps = pa.array([[("x", 1.0)], [("z", 0.0), ("x", 2.0)]], pa.map_(pa.string(), pa.float64()))
    assert read(parquet(pa.table({"m": maps})), columns=["m.x"]).columns == {"m.x": [1, 2]}
    assert read('{"a.b": 1, "a": {"b": 2}}', columns=["a.b"]).columns == {"a.b": [1]}


WIDE = pa.array([decimal.Decimal("1.5")] * 2, pa.decimal256(60, 2))
UNUSED = {
    "offset": pa.array([0, 1], pa.timestamp("us", "+05:30")),
    "far offset": pa.array([0, 1], pa.timestamp("s", "-13:00")),
    "unknown zone": pa.array([0, 1], pa.timestamp("ms", "Mars/Olympus")),
    "far future": pa.array([0, 2**62], pa.timestamp("us")),
    "struct": pa.StructArray.from_arrays([WIDE], ["a"]),
    "list": pa.ListArray.from_arrays([0, 1, 2], WIDE),
    "list of offsets": pa.array([[0], [1]], pa.list_(pa.timestamp("us", "+05:45"))),
    "map": pa.array([[(1, 2)], []], pa.map_(pa.int8(), pa.int8())),
    "not utf-8": pa.array([b"\xff", b"a"]).view(pa.string()),
    "interval": pa.array([(1, 1, 1)] * 2, pa.month_day_nano_interval()),
    "union": pa.UnionArray.from_sparse(pa.array([0, 0], pa.int8()), [pa.array([1, 2])]),
    "list view": pa.array([[1], [2]], pa.list_view(pa.int8())),
    "empty struct": pa.array([{}, {}], pa.struct([])),
}


@pytest.mark.parametrize("name", UNUSED)
def test_an_unused_column_of_any_type_cannot_matter(read, capfd, name):
    table = pa.table({"odd": UNUSED[name], "y": [1, 2]})
    sources = [table]
    if name not in ("interval", "union", "list view", "empty struct"):
        sources.append(parquet(table))
    for source in sources:
        assert read(source).columns == read(source, columns=["y"]).columns == {"y": [1, 2]}
    assert not capfd.readouterr().err
    if name not in ("not utf-8", "far future"):
        with pytest.raises(InputError, match='column "odd"'):
            read(table, columns=["odd"])


def test_damage_to_a_parquet_column_matters_only_if_it_is_used(read):
    table = pa.table({"x": [0x1122334455, 7], "y": [1, 2]})
    data = parquet(table, compression="none", write_page_checksum=True)
    data = data.replace(bytes.fromhex("5544332211"), bytes(5), 1)
    assert read(data, columns=["y"]).columns == {"y": [1, 2]}
    with pytest.raises(FormatError, match="not a Parquet file that can be read"):
        read(data)


def test_unused_columns_of_other_formats_cannot_matter(read):
    fields = [("c", "c16"), ("v", "f8", 3), ("d", "m8[s]"), ("s", [("a", "i4")]), ("y", "f8")]
    assert read(written(lambda file: np.save(file, np.ones(2, fields)))).columns == {"y": [1, 1]}
    frame = pd.DataFrame(
        {
            "c": [1j, 2j],
            "o": [object(), {1}],
            "s": pd.Series(["\ud800", 1], dtype=object),
            "y": [1, 2],
        }
    )
    assert read(frame, columns=["y"]).columns == {"y": [1, 2]}
    lines = '{"y": 1, "big": 1e999}\n{"y": 2, "half": "\\ud800"}\n'
    assert read(lines, columns=["y"]).columns == {"y": [1, 2]}
    with pytest.raises(FormatError, match="line 1"):
        read(lines)


def test_an_unused_column_does_not_outvote_those_in_use_on_the_decimal_mark(read):
    result = read("x\tpages\n2.5\t1,2\n1.200\t3,4\n7\t5,6\n", columns=["x"])
    assert result.columns == {"x": [2.5, 1.2, 7]}
    assert "--decimal" in read("x\tz\n1.200\t3,4\n", columns=["x"]).notices


IDS = [uuid.UUID(int=n * 0x0123456789ABCDEF0123456789ABCDEF) for n in (1, 15)]
DAYS = [datetime.datetime(2024, 1, day) for day in (1, 2)]
HOURS = [datetime.datetime(2024, 1, 1, hour) for hour in (0, 13)]
KEYS = {
    "uuid": (list(map(str, IDS)), [pa.array([each.bytes for each in IDS], pa.uuid())], None),
    "integer": (
        ["17850", "-3"],
        [
            pa.array([17850, -3]).cast(kind)
            for kind in (pa.int16(), pa.float32(), pa.decimal128(30, 3), pa.decimal256(60, 2))
        ]
        + [pa.array([17850, -3]).dictionary_encode()],
        [17850.0, -3],
    ),
    "day": (
        ["2024-01-01", "2024-01-02"],
        [
            pa.array(DAYS).cast(kind)
            for kind in (pa.date32(), pa.timestamp("s"), pa.timestamp("ns"))
        ],
        DAYS,
    ),
    "hour": (
        list(map(str, HOURS)),
        [pa.array(HOURS, pa.timestamp(unit)) for unit in ("ms", "ns")],
        HOURS,
    ),
    "offset": (
        ["2024-01-01 05:30:00+05:30", "2024-01-01 18:30:00+05:30"],
        [pa.array(HOURS, pa.timestamp("us", zone)) for zone in ("+05:30", "Asia/Kolkata")],
        None,
    ),
}


@pytest.mark.parametrize("name", KEYS)
def test_one_value_is_one_key_in_every_format(read, name):
    texts, arrays, cells = KEYS[name]
    sources = ["k,x\n" + "".join(f"{key},1\n" for key in texts)]
    sources.append("\n".join(json.dumps({"k": key, "x": 1}) for key in texts))
    sources.append(workbook([["k", "x"], *([key, 1] for key in cells or texts)]))
    for table in (pa.table({"k": array, "x": [1, 1]}) for array in arrays):
        sources += [table, parquet(table), parquet(table, store_schema=name != "uuid")]
    if name == "uuid":
        sources.append(pd.DataFrame({"k": IDS, "x": 1}))
    if name in ("day", "hour"):
        records = np.array([(key, 1) for key in cells], [("k", "M8[s]"), ("x", "f8")])
        sources += [
            written(lambda file: np.save(file, records)),
            pl.DataFrame({"k": cells, "x": 1}),
        ]
    for source in sources:
        assert list(map(str, read(source, key="k").frame.index)) == texts


@pytest.mark.parametrize("span", ["Y", "Q-MAR", "2M", "W", "W-FRI", "D", "h", "min", "s", "ms"])
def test_a_period_is_the_key_that_pandas_writes_for_it(read, span):
    periods = pd.PeriodIndex(["1969-12-30 23:59:58", "2024-02-29 04:05:06", None], freq=span)
    frame = pd.DataFrame({"k": periods, "x": 1})
    # This is how Arrow reads the column in a process that has not loaded pandas.
    declared = {"name": "pandas.period", "metadata": json.dumps({"freq": periods.freqstr})}
    metadata = {f"ARROW:extension:{name}": text for name, text in declared.items()}
    schema = pa.schema([pa.field("k", pa.int64(), metadata=metadata), ("x", pa.int64())])
    bare = pa.table([pa.array(periods).storage, [1] * 3], schema=schema)
    for source in (frame.to_csv(index=False), frame, frame.to_parquet(), bare):
        result = read(source, key="k")
        assert list(map(str, result.frame.index)) == list(map(str, periods[:2]))


def test_leading_zeros_are_kept_with_a_notice_that_says_how_to_drop_them(read):
    text = "k,x\n7,1\n00001,1\n000,1\n0x,1\n"
    result = read(text, key="k")
    assert result.frame.index.tolist() == ["7", "00001", "000", "0x"]
    assert '"00001" is another key than 1; --drop-leading-zeros' in result.notices
    result = read(text, key="k", drop_leading_zeros=True)
    assert (result.frame.index.tolist(), result.notices) == (["7", "1", "0", "0x"], "")


def test_a_merged_cell_is_in_each_of_its_rows(read):
    rows = [
        ["Sales"],
        ["store", "year", "y"],
        ["a", 2020, 1],
        [None, None, 2],
        ["b", 2021, 3],
        [],
        [None, 2022, 4],
    ]
    result = read(
        workbook(rows, ["A1:C1", "A3:A4", "B3:B4", "A5:A6", "B5:B6", "C5:C6"]), key="store"
    )
    assert result.frame.index.tolist() == ["a", "a", "b"]
    assert result.columns == {"year": [2020, 2020, 2021], "y": [1, 2, 3]}
    assert result.report.missing == 1


def test_a_merged_update_counts_once():
    book = workbook(
        [["k", "j", "v"], ["a", "jan", 5], [None, "feb", None], [None, "mar", 1]],
        ["A2:A4", "C2:C3"],
    )
    (batch,) = EntryReader(io.BytesIO(book), "k", "j", "v")
    assert (batch.keys.tolist(), batch.values.tolist()) == (["a", "a"], [5, 1])


def test_a_row_of_units_above_amounts_is_no_row(read):
    assert read("n,x\npieces,each\n1,$2\n", columns=["x"]).columns == {"x": [2]}


def test_a_mapping_spells_the_keys_of_a_file_as_a_table_does():
    def keys(data, report=None, **options):
        mapping = EventMapping("k", {"n": "1"}, options=ReadOptions(**options))
        (batch,) = mapping.read(io.BytesIO(data), report=report)
        return batch.keys.tolist()

    for texts, arrays, _ in (KEYS["uuid"], KEYS["day"], KEYS["hour"]):
        assert keys(parquet(pa.table({"k": arrays[-1]}))) == texts
    assert keys(b"k,x\n007,1\n", report := ReadReport()) == ["007"]
    assert "--drop-leading-zeros" in report.notices[0]
    assert keys(b"k,x\n007,1\n", drop_leading_zeros=True) == [7]
