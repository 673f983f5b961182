import itertools
import random

import pytest

from mdtorch.bitstream import erasure
from mdtorch.errors import DescriptionError


def rebuild(data, parity, kept):
    count = len(data)
    shards = {at: data[at] for at in kept if at < count}
    checks = {at - count: parity[at - count] for at in kept if at >= count}
    return erasure.rebuild(count, len(parity), shards, checks)


@pytest.mark.parametrize(("count", "extra", "size"), [(1, 3, 2), (3, 0, 4), (3, 4, 66), (5, 2, 34)])
def test_any_k_shards_rebuild_the_data_and_fewer_are_refused(count, extra, size):
    data = erasure.split(random.Random(0).randbytes(count * size), size)
    parity = erasure.parity(data, extra)
    for kept in itertools.combinations(range(count + extra), count):
        assert rebuild(data, parity, kept) == data
        with pytest.raises(DescriptionError, match="cannot rebuild"):
            rebuild(data, parity, kept[1:])


def test_thousands_of_shards_need_no_spare_one():
    data = erasure.split(random.Random(0).randbytes(6 * 3000), 6)
    kept = random.Random(1).sample(range(5000), 3000)
    assert rebuild(data, erasure.parity(data, 2000), kept) == data
