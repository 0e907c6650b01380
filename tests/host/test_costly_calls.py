"""Operators that know their parents, and duplicates that are not paid for."""

import pytest

import designs
import nichekit
from designs import judge

SIZES = {"population_size": 8, "batch_size": 4, "metrics": []}


def rate(text):
    return len(text), {"a": text.count("a"), "b": text.count("b")}, {"note": f"seen {text}"}


def texts(function=rate, **options):
    return nichekit.host_task(function, nichekit.Objects(["a", "b"]), workers=0, **options)


@pytest.mark.parametrize("parents", [1, 2])
def test_an_operator_gets_what_it_names_of_its_own_parents(parents):
    got = []

    def one(text, extras, fitness, rng, descriptors=None):
        got.append((text, fitness, descriptors, extras))
        return text + rng.choice(["a", "b"])

    def two(first, second, fitness, descriptors, extras):
        got.extend(zip((first, second), fitness, descriptors, extras, strict=True))
        return first + second

    operator = nichekit.host_operator(one if parents == 1 else two, parents)
    nichekit.run(texts(duplicates="evaluate"), "ga", operator, generations=3, **SIZES)
    assert len(got) == 12 * parents and all(tuple(rest) == rate(text) for text, *rest in got)


def test_a_parameter_with_a_default_of_its_own_is_left_alone():
    operator = nichekit.host_operator(lambda text, fitness="!": text + fitness)
    assert "!" in nichekit.run(texts(), "ga", operator, generations=1, **SIZES).best.genotype


def test_an_operator_in_a_space_works_on_designs_and_cannot_leave_it():
    def leap(design, fitness):
        assert designs.is_inside(design) and fitness == pytest.approx(judge(design)[0])
        return design | {"span (m)": 5, "ribs": design["ribs"] + 2.4}

    calls = []
    result = nichekit.run(
        designs.task(calls), "ga", nichekit.host_operator(leap), generations=2, **SIZES
    )
    assert result.metrics["invalid_evaluations"][-1] == 0 and all(map(designs.is_inside, calls))
    assert all(design["span (m)"] == pytest.approx(0.7) for design in calls[4:])


def test_a_duplicate_costs_no_call_even_after_a_resume_and_changes_no_result(caplog):
    calls = []

    def recorded(text):
        calls.append(text)
        return rate(text)

    vary = nichekit.host_operator(lambda text, rng: (text + rng.choice(["a", "b"]))[-4:])
    paid = nichekit.run(texts(recorded), "dns", vary, generations=20, **SIZES)
    assert len(calls) == 82 and "duplicates='skip'" in caplog.text
    different, task = sorted(set(calls)), texts(recorded, duplicates="skip")
    calls.clear()
    for generations in (6, 20):
        result = nichekit.run(
            task, "dns", vary, generations=generations, out="run", resume=True, **SIZES
        )
    assert sorted(calls) == different and result.to_frame().equals(paid.to_frame())
    result.reevaluate(1)
    assert len(calls) == len(different) + len(result)
    with pytest.raises(nichekit.UserError, match="every sample"):
        nichekit.run(task, "dns", vary, repeats=2, **SIZES)
