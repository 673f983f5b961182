import numpy as np
import pytest

import mdtorch
from mdtorch.bitstream import records
from mdtorch.bitstream.fields import Reader


def test_fields_follow_each_other_most_significant_bit_first():
    assert records.pack(np.array([[5, 0, 1], [2, 0, 3]]), [3, 0, 2]) == bytes(
        [0b10101010, 0b11 << 6]
    )


@pytest.mark.parametrize("widths", [[16, 0, 1, 7, 0], [0, 0], [3]])
@pytest.mark.parametrize("count", [0, 1, 9])
def test_records_are_read_back(widths, count):
    values = np.random.default_rng(0).integers(0, 1 << np.array(widths), (count, len(widths)))
    reader = Reader(records.pack(values, widths) + b"next")
    assert np.array_equal(records.read(reader, count, widths), values)
    assert reader.rest() == b"next"


def test_a_count_beyond_the_bytes_is_refused_before_memory_is_taken():
    with pytest.raises(mdtorch.Error, match="cut short"):
        records.read(Reader(b"abc"), 10**12, [8])
