"""A space holds what it says, and refuses what it cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import designs
from designs import SPACE
from nichekit import Space, UserError


def test_samples_and_the_ends_of_every_range_lie_inside():
    genes = len(SPACE.levels)
    ends = SPACE.from_shares(jnp.array([[-3.0], [0], [1], [7]]) * jnp.ones(genes))
    sampled = SPACE.sample(jax.random.key(0), 500)
    wild = SPACE.clip(jax.tree.map(lambda x: (x * 37 - 11).astype(x.dtype), sampled))
    for batch in (ends, sampled, wild):
        assert all(map(designs.is_inside, SPACE.decode(batch)))
    found = SPACE.decode(sampled)
    assert set(found["ribs"]) == set(range(2, 30, 3))
    assert set(found["material"]) == set(designs.MATERIALS)
    assert -3.3 < np.median(np.log10(found["rate"])) < -2.7


def test_designs_shares_and_records_come_back_equal():
    batch = SPACE.sample(jax.random.key(1), 50)
    jax.tree.map(np.testing.assert_array_equal, SPACE.encode(SPACE.decode(batch)), batch)
    for name, again in SPACE.from_shares(SPACE.to_shares(batch)).items():
        np.testing.assert_allclose(again, batch[name], rtol=1e-5)
    assert Space.from_record(SPACE.to_record()) == SPACE == eval(repr(SPACE))


def test_choices_keep_their_types():
    space = Space(x=[True, 1, 2.5, "1", None])
    decoded = space.decode({"x": np.arange(5)})
    assert [repr(design["x"]) for design in decoded] == ["True", "1", "2.5", "'1'", "None"]
    assert space.encode(decoded)["x"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ((3, 1), "low below high"),
        ((0, float("inf")), "finite"),
        (("a", "b"), "choices go in a list"),
        ((1e9, 1e9 + 1), "cannot resolve"),
        (range(0), "empty"),
        (range(2**40), "32 bits"),
        ([], "nothing to choose"),
        (["a", "a"], "twice"),
        ([len], "cannot be stored"),
        (3, "must be a tuple"),
    ],
)
def test_a_parameter_that_cannot_work_is_refused_by_name(parameter, cause):
    with pytest.raises(UserError, match=f"`mine`.*{cause}"):
        Space(mine=parameter)


@pytest.mark.parametrize(
    "change", [{"ribs": 3}, {"rate": 0.2}, {"material": "wood"}, {"tiles": ["wall"]}, {"odd": 1}]
)
def test_a_design_outside_the_space_is_refused(change):
    (design,) = SPACE.decode(SPACE.sample(jax.random.key(0), 1))
    with pytest.raises(UserError, match=next(iter(change))):
        SPACE.encode([design | change])


def test_a_list_that_looks_like_a_range_draws_a_warning(caplog):
    Space(x=[0.0, 1.0])
    assert "For a range, write (0.0, 1.0)" in caplog.text
