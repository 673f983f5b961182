"""A systematic Reed-Solomon erasure code: any ``len(data)`` shards rebuild the data."""

from collections.abc import Mapping, Sequence

import reed_solomon_leopard as leopard

from mdtorch.errors import DescriptionError

#: The code works for any counts of data and of parity shards up to this.
MAX_SHARDS = 32768


def split(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def parity(data: Sequence[bytes], count: int) -> list[bytes]:
    """``count`` parity shards for data shards that all have one even length."""
    return leopard.encode(list(data), count) if count else []


def rebuild(
    data_count: int, parity_count: int, data: Mapping[int, bytes], parity: Mapping[int, bytes]
) -> list[bytes]:
    """All data shards, from the data and parity shards that arrived, each by its index."""
    if len(data) + len(parity) < data_count:
        raise DescriptionError(f"{len(data) + len(parity)} shards cannot rebuild {data_count}")
    whole = dict(data)
    if len(whole) < data_count:
        whole |= leopard.decode(data_count, parity_count, whole, dict(parity))
    return [whole[index] for index in range(data_count)]
