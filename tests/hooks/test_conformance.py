import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from commands import nichekit as command
from nichekit import Competition, testing
from nichekit.hooks.registry import Registry

calls = itertools.count()


def unbatchable(fitness, descriptors):
    return jax.pure_callback(lambda x: x, fitness, fitness)


@pytest.mark.parametrize("name", Registry().names("competition"))
@pytest.mark.slow
def test_every_built_in_passes(name):
    assert "FAIL" not in command(f"check {name}")


@pytest.mark.parametrize(
    ("check", "broken", "advice"),
    [
        ("output_shape_and_type", lambda f, d: f[:, None], r"must have shape \(24,\)"),
        ("output_shape_and_type", lambda f, d: f.argsort(), "astype"),
        ("works_under_jit", lambda f, d: np.asarray(f), "jax.numpy"),
        ("works_under_jit", lambda f, d: f if f.max() > 0 else -f, "jnp.where"),
        ("works_under_vmap", unbatchable, "fails under vmap"),
        ("no_nan", lambda f, d: f - f.mean(), "mask the empty slots"),
        ("same_input_same_output", lambda f, d: f + next(calls), "only from the key"),
        ("empty_slots_never_outrank_the_living", lambda f, d: d[:, 0], "End with"),
        (
            "state_keeps_its_shape",
            Competition(
                init=lambda key, context: jnp.zeros(1),
                compete=lambda state, key, f, d: (f, jnp.append(state, f.max())),
            ),
            "`state` must keep",
        ),
    ],
)
def test_each_check_catches_a_broken_plugin_and_says_what_to_change(check, broken, advice):
    (function,) = (each for each in testing.CHECKS if each.__name__ == check)
    with pytest.raises(AssertionError, match=advice):
        function(broken)
    function("ga")


def test_the_command_checks_a_local_file_and_exits_with_1():
    Path("rule.py").write_text(
        "import nichekit\n@nichekit.hookimpl\ndef nichekit_competitions():\n"
        "    return {'east': lambda: lambda fitness, descriptors: descriptors[:, 0]}"
    )
    assert "FAIL  empty slots never outrank the living" in command("check rule.py", 1)
    assert "Did you mean 'dns'" in command("check dnss", 2)


def test_a_rule_that_stalls_on_a_plateau_is_warned_of_and_still_passes():
    assert "ok    spreads on a plateau" in command("check dns")
    assert "warn  spreads on a plateau" in command("check dns -b \"dns.ties='strict'\"")


def test_a_rule_for_dict_genotypes_is_told_how_to_take_any():
    with pytest.raises(AssertionError, match=r"jax\.tree\.leaves"):
        testing.check_competition(lambda fitness, descriptors, genotypes: genotypes["w"])
