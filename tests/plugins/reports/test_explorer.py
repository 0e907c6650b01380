"""explore.html, clicked in a real browser."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nichekit as library
from browsing import facts, opened, spot
from commands import SMALL, nichekit

PHONE = dict(viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True)


def numbers(text):
    return [float(part) for part in text.split(", ")]


def loneliest(population):
    gaps = np.linalg.norm(population.descriptors[:, None] - population.descriptors, axis=2)
    return int(np.sort(gaps, 1)[:, 1].argmax())


@pytest.mark.reports
@pytest.mark.slow
def test_a_maze_run_can_be_pointed_at_filtered_rewound_and_replayed():
    nichekit(f"run maze dns {SMALL} --generations 10 -b run.log_every=5 --out 'my run'")
    nichekit("resume 'my run' --generations 20")
    living = library.load("my run").population
    row = loneliest(living)
    assert 'href="explore.html"' in Path("my run/report.html").read_text()
    with opened("my run/explore.html") as page:
        assert facts(page)["Id"] == str(living.ids[living.fitness.argmax()])
        page.hover("#map", position=spot(page, row))
        shown = facts(page)
        assert (shown["Id"], shown["Age"]) == (str(living.ids[row]), str(20 - living.born[row]))
        assert numbers(shown["Descriptor"]) == pytest.approx(living.descriptors[row], rel=1e-4)
        genes = living.genotypes["params"]["Dense_1"]["kernel"][row].ravel()
        assert (np.float32(numbers(shown["Genotype: params/Dense_1/kernel"])) == genes).all()
        assert page.is_visible("#stage")
        paths = np.reshape(page.evaluate("[...unpack(data.scene.paths)]"), (len(living.ids), -1, 2))
        end = paths[page.evaluate("row => scene.places.get(row)", row), -1]
        assert end == pytest.approx(living.descriptors[row])

        page.click("#map", position=spot(page, row))
        page.hover("#map", position=spot(page, (row + 1) % len(living.ids)))
        page.select_option("#y", "Fitness")
        assert facts(page) == shown
        page.fill("#least", "100")
        assert page.text_content("#count").startswith("Showing 1 of")
        page.fill("#least", "0")
        assert page.evaluate("frames.map(frame => frame.generation)") == [0, 5, 10, 15, 20]
        page.fill("#time", "0")
        assert (page.text_content("#time-value"), facts(page)["Age"]) == ("0", "0")
    assert f"Individual {row}:" in nichekit(shlex.join(shlex.split(shown["Replay"])[1:]))


@pytest.mark.slow
def test_texts_stay_text_on_a_phone_and_in_a_notebook():
    texts = [
        f"</script><img src=x onerror=boom()>{{{{ 7*7 }}}} é\n{'w' * 50 * n}" for n in range(9)
    ]

    def judge(text):
        return len(text), [len(text), len(text) % 7, len(text) % 3], {"<b>": text[:12]}

    task = library.host_task(judge, library.Objects(texts))
    result = library.run(task, "dns", library.host_operator(lambda text: text), generations=0)
    row = list(result.population.genotypes).index(texts[4])
    Path("cell.html").write_text(result.explore("page.html")._repr_html_(), encoding="utf-8")
    with opened("page.html", **PHONE) as page:
        assert page.input_value("#x") == "Projection 1"
        page.tap("#map", position=spot(page, row))
        assert (facts(page)["Genotype"], facts(page)["Extra: <b>"]) == (texts[4], texts[4][:12])
        assert not page.locator("img, b").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.goto(Path("cell.html").resolve().as_uri())
        assert page.frame_locator("iframe").locator("#facts dd").last.text_content() == texts[-1]


@pytest.mark.parametrize("count", [0, 1, 100_000])
@pytest.mark.slow
def test_any_number_of_individuals_can_be_shown(count):
    rng = np.random.default_rng(0)
    points = rng.random((count, 1 + 9 * (count > 1)), "f4")
    living = library.Population(
        genotypes=rng.random((count, 50), "f4"),
        fitness=points[:, 0],
        descriptors=points,
        extras={},
        encoded=None,
        scores=points[:, 0],
        alive=np.ones(count, bool),
    )
    task = replace(library.function_task(lambda x: (x[0], x), 50), scene=lambda _: 1 / 0)
    library.Result(task, living, {"generation": np.array([3])}).explore("page.html")
    assert Path("page.html").stat().st_size < 15e6
    with opened("page.html") as page:
        assert page.text_content("#count").startswith(f"Showing {count:,} of {count:,}")
        page.press("#map", "ArrowLeft")
        if count:
            second = np.sort(living.fitness)[-2:][0]
            assert np.float32(facts(page)["Fitness"]) == second
