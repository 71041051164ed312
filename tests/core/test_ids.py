import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from lossbook.core.ids import Register, places


def texts(rng, count):
    """Few letters, so that there are repeats, prefixes of each other and empty texts."""
    words = ["".join(rng.choice(list("aé\0"), rng.integers(6))) for _ in range(count)]
    return pa.array([None if rng.random() < 0.05 else word for word in words], pa.string())


@pytest.mark.parametrize("seed", range(20))
def test_ids_are_found_where_arrow_finds_them(seed):
    rng = np.random.default_rng(seed)
    known, wanted = (texts(rng, rng.choice([0, 1, 7, 400]))[rng.integers(3) :] for _ in range(2))
    expected = pc.index_in(wanted, value_set=known).fill_null(-1).to_pylist()
    assert places(wanted, known).tolist() == expected
    assert places(wanted.cast(pa.large_string())[1:], known).tolist() == expected[1:]


def test_a_register_answers_one_chunk_after_another():
    register = Register(pd.Series([10, 7, 10, 3]))
    assert register.places(pd.Series(["3", "10", "1"])).tolist() == [3, 0, -1]
    assert register.places(pd.Series([7])).tolist() == [1]
