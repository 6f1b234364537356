import decimal
import json
import random as rolls

import numpy as np
import pytest

from sketchd.api._columnar import read_columnar


def floats(texts):
    texts = list(texts)
    zeros = json.dumps([0] * len(texts))
    found = read_columnar(f'{{"i": {zeros}, "j": {zeros}, "v": [{",".join(texts)}]}}'.encode())
    return found and found[2]


def test_shortest_spellings_read_back_to_the_same_bits():
    random = np.random.default_rng(0)
    values = np.concatenate(
        [
            random.normal(size=50_000),
            random.normal(size=50_000) * 10.0 ** random.integers(20, 250, 50_000),
            random.normal(size=50_000) * 10.0 ** -random.integers(0, 250, 50_000),
            np.round(random.normal(size=20_000) * 100, 2),
            [0.0, -0.0, 0.5, 1.0, 0.1, 2.0**-20, 1 - 2.0**-53],
        ]
    )
    # Between 1e15 and 1e23 a short decimal can be an exact tie, which is left to msgspec.
    values = values[(np.abs(values) < 1e15) | (np.abs(values) > 1e26)]
    assert floats(map(repr, values.tolist())).tobytes() == values.tobytes()


def test_numbers_beside_a_tie_round_as_python_does_or_are_declined():
    random, read = np.random.default_rng(1), 0
    for value in np.abs(random.normal(size=3000)) * 10.0 ** random.integers(-30, 30, 3000):
        with decimal.localcontext(prec=200):
            tie = (decimal.Decimal(value) + decimal.Decimal(np.nextafter(value, np.inf))) / 2
        for rounding in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING):
            text = f"{decimal.Context(19, rounding).create_decimal(tie):e}"
            if (found := floats([text])) is not None:
                assert found[0] == float(text), text
                read += 1
    assert read > 5000


@pytest.mark.parametrize("digits", range(1, 20))
def test_runs_of_digits_of_every_length_and_at_the_very_end(digits):
    for text in ("1234567890123456789"[:digits], "8" + "9" * (digits - 1)):
        found = read_columnar(f'{{"v":[{text}e-30],"j":[-{text}],"i":[{text}]}}'.encode())
        assert [part[0] for part in found] == [int(text), -int(text), float(f"{text}e-30")]


def as_lists(found):
    return dict(zip("ijv", (array.tolist() for array in found), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        '{"i":[1],"j":[2],"v":[3]}',
        ' {\r\n"v" : [ -1 ,\t2e0, 3E+2,0.25e-1 ], "j":[ "a","b,]}","","é€"] ,"i":[0,-1,7,8]}\n',
        json.dumps({"i": [2**53 + 1, 2**63 - 1, 1 - 2**63], "j": [0, 1, 2], "v": [0, 1, 2]}),
    ],
)
def test_plain_bodies_are_read_as_python_reads_them(text):
    assert as_lists(read_columnar(text.encode())) == json.loads(text)


@pytest.mark.parametrize(
    "item",
    ["true", "null", "[1]", "01", "1.", ".5", "-", "+1", "1e", "1e999", "9" * 20, "1,", '"\\n"'],
)
@pytest.mark.parametrize("field", "iv")
def test_anything_unusual_is_declined(item, field):
    lists = {"i": "1", "j": "1", "v": "1", field: item}
    assert read_columnar('{{"i":[{i}],"j":[{j}],"v":[{v}]}}'.format(**lists).encode()) is None


def test_no_other_byte_passes_for_a_digit():
    for byte in set(range(256)) - set(b"0123456789,"):
        assert read_columnar(b'{"i":[12%c45],"j":[1],"v":[1]}' % byte) is None


def test_whatever_a_damaged_body_is_read_as_is_what_python_reads():
    dice, accepted = rolls.Random(0), 0
    sound = b'{"i": [10, -2, 305], "j": ["a", "\xc3\xa9", "cd"], "v": [1.5, -0.25e-3, 40]}'
    for _ in range(30_000):
        body = bytearray(sound)
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(body))
            body[at : at + dice.randint(0, 2)] = dice.choices(
                sound + b"\\\n\0+E", k=dice.randint(0, 2)
            )
        if found := read_columnar(bytes(body)):
            assert as_lists(found) == json.loads(body), body
            accepted += 1
    assert accepted > 1000
