"""A second sketcher, in Python integers and fractions, written from docs/format.md alone."""

import json
import math
import re
import struct
from collections import defaultdict
from fractions import Fraction

import numpy as np
import xxhash

P = 2**61 - 1
WORD = 2**64


def derive(seed, label):
    return xxhash.xxh3_64_intdigest(label.encode(), seed)


def element(key, seed):
    if isinstance(key, str):
        if not re.fullmatch(r"0|-?[1-9][0-9]*", key) or not -(2**63) <= int(key) < WORD:
            return xxhash.xxh3_64_intdigest(key.encode(), derive(seed, "text key")) % P
        key = int(key)
    if 0 <= key < P:
        return key
    data = (key % WORD).to_bytes(8, "little")
    return xxhash.xxh3_64_intdigest(data, derive(seed, "integer key")) % P


def polynomial(config, purpose, number, x):
    powers = range(config.independence)
    return sum(derive(config.seed, f"{purpose}/{number}/{t}") * x**t for t in powers) % P


def fields(config, x, bits):
    """For each nonzero of a column, its sign bit and its bucket bits."""
    count = math.ceil(config.sparsity / (60 // (bits + 1)))
    each = math.ceil(config.sparsity / count)
    values = [polynomial(config, "bucket", number, x) for number in range(count)]
    shifted = [values[b // each] >> (b % each) * (bits + 1) for b in range(config.sparsity)]
    return [(value & 1, value >> 1 & 2**bits - 1) for value in shifted]


def block_column(config, x):
    buckets = config.size // config.sparsity
    bits = math.ceil(math.log2(buckets)) + (16 if buckets & (buckets - 1) else 0)
    return [
        (b * buckets + (field * buckets >> bits), (-1) ** sign)
        for b, (sign, field) in enumerate(fields(config, x, bits))
    ]


def graph_column(config, x):
    bits, rows = math.ceil(math.log2(config.size)) + 16, {}
    for b, (sign, field) in enumerate(fields(config, x, bits)):
        last = config.size - config.sparsity + b
        row = field * (last + 1) >> bits
        rows[last if row in rows else row] = (-1) ** sign
    return list(rows.items())


def place_in_tile(config, x):
    key = (x // config.tile + derive(config.seed, "tile")) % WORD
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % WORD
    key = (key ^ key >> 27) * 0x94D049BB133111EB % WORD
    key ^= key >> 31
    for turn, multiplier in enumerate((0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)):
        x = (x + (key >> 16 * turn)) * multiplier % config.tile
        x ^= x >> math.ceil(math.log2(config.tile) / 2)
    return x


def column(config, key):
    """The (row, sign) of each nonzero in Π's column, for a `Config` or an embedding."""
    x = element(key, config.seed)
    if getattr(config, "tile", None):
        group, place = divmod(x - x % config.tile + place_in_tile(config, x), config.sparsity)
        sign = (-1) ** (polynomial(config, "sign", 0, x) & 1)
        rows = [row for row, _ in block_column(config, group)]
        return [(row, sign * (-1) ** (b & place).bit_count()) for b, row in enumerate(rows)]
    is_graph = getattr(config, "construction", "block") == "graph"
    entries = (graph_column if is_graph else block_column)(config, x)
    if getattr(config, "sign_consistent", False):
        return [(row, entries[0][1]) for row, _ in entries]
    return entries


def dense(config, keys):
    """The columns of Π for these keys."""
    matrix = np.zeros((config.size, len(keys)))
    for position, key in enumerate(keys):
        for row, sign in column(config, key):
            matrix[row, position] = sign / math.sqrt(config.sparsity)
    return matrix


def exact_sums(config, updates):
    """For each column name, its signed sums as fractions."""
    sums = defaultdict(lambda: [Fraction(0)] * config.size)
    for key, name, value in updates:
        for row, sign in column(config, key):
            sums[name][row] += sign * Fraction(value)
    return sums


def rounded(config, sums, names):
    """`matrix()`: each sum rounded once, times 1/√s."""
    floats = np.array([[float(cell) for cell in sums[name]] for name in names]).T
    return floats * (1 / math.sqrt(config.sparsity))


def digit_planes(cells):
    planes = defaultdict(lambda: [0] * len(cells))
    for row, cell in enumerate(cells):
        number, band = int(cell * 2**1084), 0
        while number:
            if digit := (number + 2**43) % 2**44 - 2**43:
                planes[band][row] = digit
            number, band = (number - digit) >> 44, band + 1
    return {band: struct.pack(f"<{len(cells)}q", *planes[band]) for band in sorted(planes)}


def compact(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def digest(config, sums, rows=()):
    """The digest of exact sums, where `rows` are the keys of the rows that exist."""
    hasher = xxhash.xxh3_128(compact(vars(config)))
    for name in sorted(sums, key=str.encode):
        if planes := digit_planes(sums[name]):
            hasher.update(struct.pack("<II", len(name.encode()), len(planes)) + name.encode())
            for band, plane in planes.items():
                hasher.update(struct.pack("<I", band) + plane)
    if config.intercept != "none":
        ones = exact_sums(config, [(key, "", 1) for key in rows])[""]
        hasher.update(struct.pack(f"<{config.size}q", *map(int, ones)))
    return hasher.hexdigest()


def sealed(header, body, version=1):
    """A sketch file with a sound checksum around any header and body."""
    text = header if isinstance(header, bytes) else compact(header)
    text += b" " * (-len(text) % 8)
    content = b"\x89SKETCH\n" + struct.pack("<II", version, len(text)) + text + body
    return content + xxhash.xxh3_128_digest(content)


def unsealed(data):
    """The header and the body of a sketch file."""
    end = 16 + struct.unpack_from("<I", data, 12)[0]
    return json.loads(data[16:end]), data[end:-16]


def sketch_file(config, updates):
    """The file of an exact, tracked sketch whose columns appear on first use."""
    planes = {name: digit_planes(cells) for name, cells in exact_sums(config, updates).items()}
    counts = defaultdict(int)
    for key, _, _ in updates:
        counts[element(key, config.seed)] += 1
    header = {
        "config": vars(config),
        "fixed_columns": False,
        "columns": [{"name": name, "bands": list(bands)} for name, bands in planes.items()],
        "declared_rows": 0,
        "tracked_keys": len(counts),
    }
    keys = sorted(counts)
    census = struct.pack(f"<{2 * len(keys)}Q", *keys, *(counts[key] for key in keys))
    return sealed(header, b"".join(p for bands in planes.values() for p in bands.values()) + census)
