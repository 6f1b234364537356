"""Splitting delimited text a record at a time: slowly, but whatever its quoting and raggedness."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from sketchcore.tables._decoding import Block
from sketchcore.tables._names import PADDING
from sketchcore.tables._numbers import looks_numeric

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

_CANDIDATES = ("\t", ";", ",", "|", SPACES)
_ALIGNED_FIELD = re.compile(rb'"(?:[^"]|"")*"(?!\S)|\S+')
_SNIFF_RECORDS = 120
_SNIFF_FIELDS = 40


class Record(NamedTuple):
    line: int
    next_line: int
    fields: list[str]
    fault: str | None = None


def with_tabs(block: Block) -> Block:
    """Text aligned with spaces, as text delimited by tabs."""
    split = _ALIGNED_FIELD.findall if b'"' in block.data else bytes.split
    lines = [b"\t".join(split(line)) for line in block.lines()]
    data = b"\n".join([*lines, b""])
    if b"#" in data:
        data = re.sub(rb"(?m)^#\t", b"# ", data)
    return block._replace(data=data)


def read_records(block: Block, following: Iterator[Block], delimiter: str) -> Iterator[Record]:
    """The records of a block. Where it ends inside quotes, those of the following blocks too."""
    taken: list[str] = []
    is_unclosed = False

    def lines() -> Iterator[str]:
        nonlocal is_unclosed
        current: Block | None = block
        while current is not None:
            for line in current.data.decode().split("\n")[:-1]:
                taken.append(line + "\n")
                yield taken[-1]
            if not taken:
                return
            current = next(following, None)
        is_unclosed = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = block.first_line
    while True:
        try:
            fields = next(reader, None)
        except csv.Error:
            yield Record(line, line + len(taken), [], "a field is too long; is a quote not closed?")
        else:
            if fields is None:
                return
            fault = None
            if is_unclosed or (len(taken) > 1 and not _is_well_quoted(taken, delimiter)):
                fault = "a quote is opened here and is not closed"
            yield Record(line, line + len(taken), fields, fault)
        line += len(taken)
        taken.clear()


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    """A stray quote swallows the rows up to the next quote, which then ends no field."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def sniff_delimiter(block: Block) -> str:
    """The delimiter that best splits the top of a file into even rows, numbers and a header."""
    top = block.data.split(b"\n", _SNIFF_RECORDS)[:-1]
    block = Block(b"\n".join([*top, b""]), block.first_line, len(top))
    scores = {delimiter: _score(block, delimiter) for delimiter in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 else ","


def _score(block: Block, delimiter: str) -> float:
    if delimiter == SPACES:
        records = read_records(with_tabs(block), iter(()), "\t")
    elif delimiter.encode() in block.data:
        records = read_records(block, iter(()), delimiter)
    else:
        return 0
    counts, shares = [], []
    for record in records:
        if any(field.strip(PADDING) for field in record.fields):
            fields = [field for field in record.fields[:_SNIFF_FIELDS] if field.strip(PADDING)]
            counts.append(len(record.fields))
            shares.append(sum(map(looks_numeric, fields)) / max(1, len(fields)))
    wide = collections.Counter(count for count in counts if count > 1)
    if not wide:
        return 0
    usual, even = wide.most_common(1)[0]
    if 4 * even < len(counts):
        return 0
    numeric = sum(share for count, share in zip(counts, shares, strict=True) if count == usual)
    above = itertools.takewhile(lambda row: not row[1], zip(counts, shares, strict=True))
    has_header = any(count in (usual, usual - 1) and count > 1 for count, _ in above)
    # Spaces also occur in titles, text and dates, so they have to win clearly.
    doubt = 0.3 if delimiter == SPACES else 0
    return even / len(counts) + numeric / even / 2 + has_header / 2 - doubt
