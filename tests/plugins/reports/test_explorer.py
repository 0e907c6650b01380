"""explore.html, clicked in a real browser."""

import json
import shlex
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas
import pytest

import nichekit as library
from browsing import described, downloaded, facts, listed, opened, spot
from commands import SMALL, nichekit
from nichekit_plugins.reports.explorer import individuals

PHONE = dict(viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True)


def loneliest(population):
    gaps = np.linalg.norm(population.descriptors[:, None] - population.descriptors, axis=2)
    return int(np.sort(gaps, 1)[:, 1].argmax())


def scattered(count, dimensions=2):
    """A result whose fitness is its first descriptor, with a task whose picture fails."""
    rng = np.random.default_rng(0)
    points = rng.random((count, dimensions), "f4")
    living = library.Population(
        genotypes=rng.random((count, 50), "f4"),
        fitness=points[:, 0],
        descriptors=points,
        extras={},
        encoded=None,
        scores=points[:, 0],
        alive=np.ones(count, bool),
        ids=np.arange(count, dtype="i4"),
        born=np.zeros(count, "i4"),
        parents=np.full((count, 2), -1, "i4"),
    )
    task = replace(library.function_task(lambda x: (x[0], x), 50), scene=lambda _: 1 / 0)
    return library.Result(task, living, {"generation": np.array([3])})


@pytest.mark.reports
@pytest.mark.slow
def test_a_maze_opens_on_its_own_map_and_is_replayed_after_a_move():
    line = f"run maze dns {SMALL} -b run.log_every=5 -b maze.points=3 -b \"maze.layout='snake'\""
    assert "explore.html" in nichekit(f"{line} --out run")
    Path("run").rename("my 'run'")
    result = library.load("my 'run'")
    living, few = result.population, result.select(12).population
    row = loneliest(living)
    with opened("my 'run'/explore.html") as page:
        assert page.title() == "maze-dns (points=3, layout=snake)"
        assert page.evaluate("data.few.map(row => last.ids[row])") == few.ids.tolist()
        assert page.locator("#cards canvas").count() == 12 and page.is_visible("#stage")
        ends = result.by_id(described(page)).descriptor
        assert np.linalg.norm(ends[-2:] - ends[:2]) > 0.05  # it does not stand still
        assert page.evaluate("[view.x, walls.length > 0, plot.width / plot.height]") == [
            "Final x",
            True,
            pytest.approx(1),
        ]
        assert not page.is_visible("#folded-facts")

        page.hover("#map", position=spot(page, row))
        shown = facts(page)
        assert (described(page), shown["Age"]) == (living.ids[row], str(20 - living.born[row]))
        assert np.float32(shown["Final y"]) == living.descriptors[row, -1]
        genes = living.genotypes["params"]["Dense_1"]["kernel"][row].ravel()
        assert (np.float32(shown["params/Dense_1/kernel"].split(", ")) == genes).all()
        end = page.evaluate("row => [...scene.path(row).slice(-2)]", row)
        assert end == pytest.approx(living.descriptors[row, -2:])

        page.click("#map", position=spot(page, row))
        page.fill("#time", "0")
        assert described(page) == living.ids[row]  # a held one stays, though it is not yet born
        page.click("#copy")
        command = page.evaluate("getSelection().toString()")
    assert f"Individual {row}:" in nichekit(shlex.join(shlex.split(command)[1:]))


@pytest.mark.slow
def test_the_address_holds_the_view_and_the_controls_agree_with_it():
    sizes = {"population_size": 256, "batch_size": 128, "generations": 30, "metrics": []}
    task = library.function_task(lambda genes: (genes.sum(), genes), 384)
    result = library.run(task, **sizes)
    assert all(len(sample.ids) < sample.living for sample in result.history[1:])
    result.explore("page.html")
    Path("other.html").write_text("")
    state = """[[...document.querySelectorAll('select, input, output')].map(x => x.value),
        [...dots.rows], view.zoom, byId('who').textContent]"""
    with opened("page.html") as page:
        assert page.locator("#x option").count() > 384 and "of the variance" in page.inner_text(
            "main"
        )
        page.select_option("#y", "Descriptor 3")
        page.fill("#time", "1")
        assert "includes the best" in page.text_content("#status")
        best = page.evaluate("view.generation.fitness[dots.rows[0]]")
        assert best == pytest.approx(result.metrics["max_fitness"][1])
        page.fill("#least", "40")
        page.click("#zoom-in")
        page.press("#map", "ArrowLeft")
        before, address = page.evaluate(state), page.url
        page.goto(Path("other.html").resolve().as_uri())
        page.go_back()
        assert page.evaluate(state) == before
        page.goto(address.partition("#")[0] + "#x=nothing&least=1e9&zoom=1,0&generation=7&held=x")
        assert page.text_content("#status").startswith("Showing 1 of 256")
    with opened("page.html") as page:
        page.goto(address)
        assert page.evaluate(state) == before


@pytest.mark.slow
def test_a_few_keys_cross_the_map_and_zoom_narrows_the_table():
    (result := scattered(5000)).explore("page.html")
    points = result.population.descriptors
    with opened("page.html") as page:
        for key in ["Shift+ArrowLeft", "Shift+ArrowDown"] * 6:
            page.press("#map", key)
        assert points[described(page)].max() < 0.1
        for key in ["Shift+ArrowRight", "Shift+ArrowUp"] * 6:
            page.press("#map", key)
        assert points[described(page)].min() > 0.9
        for key in ("+", "+", "Escape"):
            page.press("#map", key)
        left, right, bottom, top = page.evaluate("view.zoom")
        inside = ((points >= (left, bottom)) & (points <= (right, top))).all(1)
        assert 200 < inside.sum() < 400 and page.evaluate("view.held") is None
        page.click("th button:text-is('Descriptor 2')")
        highest = np.flatnonzero(inside)[np.argsort(-points[inside, 1])]
        page.click("#next")
        assert listed(page) == highest[20:40].tolist()
        saved = downloaded(page, "#download")
        assert [int(row["Id"]) for row in saved] == highest.tolist()
        genes = np.float32([json.loads(row["Genotype"]) for row in saved])
        assert (genes == result.population.genotypes[highest]).all()

        page.locator("#map").scroll_into_view_if_needed()
        box = page.locator("#map").bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 200)
        page.mouse.down()
        page.mouse.move(box["x"] + 400, box["y"] + 200, steps=4)
        page.mouse.up()
        assert page.evaluate("view.zoom[0]") < left - 0.05 and page.evaluate("view.held") is None


@pytest.mark.reports
@pytest.mark.slow
def test_texts_stay_text_on_a_phone_in_a_download_and_in_a_notebook():
    texts = [
        f'=1+{n}"</script><img src=x onerror=boom()>{{{{ 7*7 }}}} é\n{"w" * 50 * n}'
        for n in range(9)
    ]

    def judge(text):
        return len(text), [len(text), len(text) % 7, len(text) % 3], {"<b>": "a\nb", "Age": 1234}

    task = library.host_task(judge, library.Objects(texts), workers=0)
    same = library.host_operator(lambda text: text)
    result = library.run(task, "dns", same, generations=0, out="run")
    row = list(result.population.genotypes).index(texts[4])
    Path("cell.html").write_text(result.explore("page.html")._repr_html_(), encoding="utf-8")
    with opened("page.html", **PHONE) as page:
        assert page.input_value("#x") == "Principal component 1"
        page.tap("#map", position=spot(page, row))
        assert facts(page).items() >= {"Genotype": texts[4], "Age (extra)": "1234"}.items()
        assert not page.locator("img, dt b").count()
        slider = page.evaluate(where := "[least.offsetLeft, least.offsetTop, least.offsetWidth]")
        page.fill("#least", "30")
        assert page.evaluate(where) == slider
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.fill("#search", "É 1+4")
        assert listed(page) == [result.population.ids[row]]
        page.check("tbody input")
        page.fill("#search", "")
        (saved,) = downloaded(page, "#download")
        assert saved["Genotype"] == "'" + texts[4]

        page.goto(Path("cell.html").resolve().as_uri())
        (frame := page.frame_locator("iframe")).locator("#cards button").first.click()
        assert frame.locator("#facts dd").first.text_content() == texts[-1]
        page.goto(Path("run/report.html").resolve().as_uri())
        assert "a\nb" in page.inner_text(".texts")


@pytest.mark.slow
def test_a_space_has_its_own_names_its_archive_and_no_infeasible_among_the_few():
    def judge(design):
        return (
            design["size"],
            {"mass": design["size"], "tilt": design["tilt"]},
            {"violation": design["size"] - 0.02},
        )

    space = library.Space(size=(0, 1), tilt=(0, 1), wood=["pine", "oak"])
    for evaluations in (60, 600):
        result = library.run(library.host_task(judge, space, workers=0), evaluations=evaluations)
        result.explore("page.html")
        with opened("page.html") as page:
            few = downloaded(page, "#download-few")
            assert few and all(float(design["size"]) <= 0.02 + 1e-6 for design in few)
            assert described(page) == listed(page)[0] == int(few[0]["Id"])
            for design in few:
                assert result.by_id(int(design["Id"])).genotype["wood"] == design["wood"]
            assert page.evaluate("dots.rows.length") == page.evaluate("last.ids.length")
            known = set(page.evaluate("[...last.ids]"))
            assert known == {*result.population.ids, *result.archive.population.ids}
    assert len(known) > len(result)


def test_genes_from_a_table_keep_their_names():
    optimizer = library.Optimizer(
        pandas.DataFrame({"lift": [1.0, 2], "drag": [3.0, 4]}), metrics=[]
    )
    optimizer.ask()
    optimizer.tell([1, 2], [[0.0], [1]])
    assert optimizer.result.gene_names == ("lift", "drag")
    assert '"name": "drag"' in optimizer.result.explore().html


def test_novelty_is_the_mean_distance_to_the_three_nearest():
    points = np.random.default_rng(0).random((50, 5))
    gaps = np.sort(np.linalg.norm(points[:, None] - points, axis=2), 1)
    np.testing.assert_allclose(individuals.novelty(points), gaps[:, 1:4].mean(1))
    np.testing.assert_allclose(individuals.novelty(np.array([[0.0], [2]])), [2, 2])


@pytest.mark.parametrize("count", [0, 1, 100_000])
@pytest.mark.slow
def test_any_number_of_individuals_can_be_shown(count):
    (result := scattered(count, 1 + 9 * (count > 1))).explore("page.html")
    assert Path("page.html").stat().st_size < 15e6
    with opened("page.html") as page:
        assert page.text_content("#status").startswith(f"Showing {count:,} of {count:,}")
        assert listed(page) == np.argsort(-result.population.fitness, stable=True)[:20].tolist()
        page.press("#map", "ArrowLeft")
        if count > 1:
            assert "Genotype (first 10 of 50)" in facts(page) and page.is_visible("#cut")
            for saved in downloaded(page, "#download-few"):
                genes = result.population.genotypes[int(saved["Id"])]
                assert (np.float32(json.loads(saved["Genotype"])) == genes).all()


def test_the_archive_joins_the_survivors_whatever_their_extras_are():
    search = library.Optimizer(library.Space(a=(0.0, 1.0)), population_size=8, batch_size=8)
    for _ in range(3):
        genes = np.array([design["a"] for design in search.ask()])
        shares = library.Objects(map(Fraction, genes), encode=str, decode=Fraction)
        search.tell(genes, genes[:, None], extras={"share": shares})
    everyone = individuals.everyone(search.result).population
    assert len(everyone.ids) > 8 and everyone.extras["share"][-1] == everyone.fitness[-1]
    assert "The archive has" in search.result.explore().html


@pytest.mark.reports
@pytest.mark.slow
def test_one_that_only_the_archive_has_is_shown_and_replayed_under_an_encoder():
    nichekit(f"run maze_unsupervised dns pca {SMALL} -b run.archive=True -b maze.steps=40 --out r")
    result = library.load("r")
    lost = np.setdiff1d(result.archive.population.ids, result.population.ids)[0]
    with opened("r/explore.html") as page:
        page.goto(f"{page.url}#held={lost}")
        assert "result.archive" in page.text_content("#remark") and page.is_visible("#copy")
    said = nichekit(f"replay r --id {lost}")
    assert f"fitness {result.by_id(lost).fitness:.4g}" in said and f"replay-id-{lost}.gif" in said


@pytest.mark.slow
def test_awkward_numbers_are_told_apart_or_explained():
    result = scattered(200)
    living = result.population
    fitness = np.r_[-1e9, living.fitness[1:]].astype("f4")
    extras = {
        "near": 1550 + living.fitness / 4,
        "seed": 2**62 + np.arange(200),
        "stress": np.where(living.fitness < 0.5, np.nan, living.fitness),
    }
    replace(result, population=replace(living, fitness=fitness, extras=extras)).explore("page.html")
    with opened("page.html") as page:
        assert page.evaluate("toneRange(last.fitness)")[0] >= 0
        assert len(set(page.locator("td:text-matches('^1550')").all_text_contents())) > 10
        assert facts(page)["seed"] == str(2**62 + described(page))
        page.select_option("#x", "stress")
        assert f"{(living.fitness < 0.5).sum()} have no finite stress" in page.inner_text("#status")
