"""The COBS code of a device without the `cobs` package agrees with that package."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from judder.firmware_bridge.protocols import cobs

package = pytest.importorskip("cobs.cobs")
RUNS = st.lists(st.sampled_from([0, 1, 2, 253, 254, 255, 508, 509]), max_size=5)


@given(st.binary() | RUNS.map(lambda runs: b"\0".join(b"\7" * run for run in runs)))
def test_each_reads_what_the_other_writes(data):
    assert package.decode(cobs.encode_in_python(data)) == data
    assert cobs.decode_in_python(package.encode(data)) == data


@given(st.binary(min_size=1).filter(lambda record: 0 not in record))
def test_both_refuse_the_same_records(record):
    try:
        wanted = package.decode(record)
    except package.DecodeError:
        wanted = b""
    assert cobs.decode_in_python(record) == cobs.decode(record) == wanted
