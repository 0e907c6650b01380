"""Makes seeded runs through every way in, and prints a digest of what each one found.

It uses only public names, so that `same_results` can run it under an earlier release too.
"""

import contextlib
import functools
import hashlib
import io
import logging
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import nichekit
from nichekit import files
from nichekit.cli import main as command
from nichekit_plugins import competition, metrics, reproduction

SIZES: dict[str, Any] = {"population_size": 32, "batch_size": 12, "generations": 25}
FLAGS = "-b run.population_size=32 -b run.batch_size=12 -b projected.cells=16 --generations 25"
FIRST = np.random.default_rng(0).uniform(size=(12, 4))
COMMANDS = (
    "maze dns",
    "maze_unsupervised threshold_elites_csc",
    "walker dns -b walker.steps=30",
    "pendulum ascii_me",
    "pendulum pga_me",
    "arm map_elites",
    "arm cluster_elites",
    "arm learned -b learned.edition=2",
    "arm nslc --seed 3",
    "arm dns probation -b arm.noise=0.05",
    "arm extract_qd -b arm.noise=0.05",
    "arm dns -b arm.noise=0.05 -b run.repeats=3 -b run.reevaluate=True",
    "arm dns -b arm.noise=0.05 -b run.corrected_samples=3",
    "sphere dns_cma",
    "sphere cma_mega",
    "sphere mix",
)


def digest(*trees: Any) -> str:
    """A digest of every name, type and bit in these pytrees."""
    hasher = hashlib.sha256()
    for name, leaf in sorted(files.flatten(trees).items()):
        is_objects = isinstance(leaf, nichekit.Objects)
        hasher.update(f"{name} {list(leaf) if is_objects else leaf.dtype}".encode())
        if not is_objects:
            hasher.update(leaf.tobytes())
    return hasher.hexdigest()[:16]


def contents(result: nichekit.Result) -> Any:
    corrected = result.corrected and (result.corrected.population, result.corrected.metrics)
    return result.population, result.metrics, result.state, corrected


def call(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        command(shlex.split(line))


def bowl(genes: Any) -> Any:
    return -((genes - 0.3) ** 2).sum(-1), genes[..., :2]


def noisy_bowl(genes: Any, key: Any) -> Any:
    fitness, descriptor = bowl(genes)
    return fitness + 0.1 * jax.random.normal(key), descriptor, {"observations": genes}


def unreliable_bowl(genes: np.ndarray, rng: np.random.Generator) -> Any:
    """It sometimes fails, and its extras go from integers to floats and from numbers to texts."""
    if rng.random() < 0.1:
        raise ValueError("An unreliable function failed.")
    late = bool(bowl(genes)[0] > -0.1)
    extras = {"cost": 0.5 if late else 1, "note": "good" if late else 0, "sum": {"of": genes.sum()}}
    return *bowl(genes), extras


def judge_text(text: str) -> Any:
    return text.count("a"), [len(text), text.count("b")], {"upper": text.upper()}


def lengthen(text: str, rng: np.random.Generator) -> str:
    return text[-6:] + "abc"[rng.integers(4)]  # one in four fails


def by_command(line: str) -> Any:
    call(f"run {line} {FLAGS} --out out")
    return contents(nichekit.load("out"))


def resumed_by_command() -> Any:
    call(f"run arm threshold_elites_csc {FLAGS} --generations 13 --out out")
    call("resume out --generations 25")
    call("reevaluate out --samples 2")
    return contents(nichekit.load("out"))


def swept_by_command() -> Any:
    call(f"sweep arm --each dns,ga --vary dns.k=1,4 --seeds 2 --workers 1 {FLAGS} --out out")
    return [contents(nichekit.load(f"out/{name}/seed-1")) for name in ("dns,dns.k=4", "ga")]


def swept_from_python() -> Any:
    alternatives = {"wide": competition.dns(k=5), "": "ga"}
    task = nichekit.function_task(bowl, 4)
    study = nichekit.sweep(task, each=[alternatives], seeds=2, out="out", **SIZES)
    return [contents(study.load(name)) for name in study.to_frame()["run"]]


def by_run(make_task: Callable[[], Any], *parts: Any, resumed: bool = False, **options: Any) -> Any:
    options = SIZES | options
    if resumed:
        options |= {"out": "out", "resume": True}
        nichekit.run(make_task(), *parts, **options | {"generations": 7})
    result = nichekit.run(make_task(), *parts, **options)
    return contents(result), contents(nichekit.load(result.save("saved")))


def by_loop(how: str) -> Any:
    task = nichekit.function_task(noisy_bowl, 4, bounds=(0, 1))
    loop = nichekit.Loop(
        task,
        competition.dns(),
        reproduction.cma(stream_size=6),
        metrics=[metrics.best_ever(shape=(3, 3))],
        population_size=32,
        batch_size=12,
    )

    @jax.jit
    def generation(state: nichekit.State) -> nichekit.State:
        if how == "given":
            return loop.step(loop.step(state), loop.ask(state), np.arange(12) < 9)
        offspring = loop.breed(state) if how == "breed" else loop.ask(state)
        key = jax.random.key(state.generation + 1)
        return loop.tell(state, offspring, task.evaluate(key, loop.ask(state)))

    state = loop.init(jax.random.key(1))
    for _ in range(10):
        state = generation(state)
    return state, loop.measure(state)


def by_ask_and_tell(*parts: Any, **options: Any) -> Any:
    def new() -> nichekit.Optimizer:
        return nichekit.Optimizer(FIRST, *parts, population_size=32, bounds=(0, 1), **options)

    optimizer, asked = new(), []
    for step in range(20):
        asked.append(genes := optimizer.ask(5 if step in (3, 4) else None))
        if step == 7:
            optimizer.save("saved.npz")
            (optimizer := new()).restore("saved.npz")
        if step == 9:
            strangers = np.random.default_rng(1).random((30, 4))
            extras = {"observations": strangers, "step": [0.5] * 30}
            optimizer.tell(*bowl(strangers), extras=extras, genotypes=strangers)
        fitness, descriptors = bowl(genes)
        extras = {"observations": genes, "step": [step] * len(genes)}
        optimizer.tell(fitness if step else [None] * len(genes), descriptors, extras=extras)
        if step == 12:
            optimizer.replace_descriptors(optimizer.result.population.genotypes[:, 2:])
    return asked, contents(optimizer.result)


def by_trials(first: Any, judge: Callable[..., Any], *parts: Any) -> Any:
    optimizer, outcomes = nichekit.Optimizer(first, *parts, population_size=8, batch_size=6), []
    for step in range(30):
        optimizer.propose(min(4, optimizer.available))
        if step == 11:
            optimizer.save("saved.npz")
            optimizer.restore("saved.npz")
        trials = optimizer.pending[::-2]
        fitness, descriptors, *_ = zip(*(judge(trial.genotype) for trial in trials), strict=True)
        notes = [step if step < 9 else "late"] * len(trials)
        optimizer.tell(fitness, descriptors, extras={"note": notes}, trials=trials)
        outcomes += [np.array([t.id, t.survived, t.score, *t.parents]) for t in trials]
    return outcomes, contents(optimizer.result)


def cases() -> Iterator[tuple[str, Callable[[], Any]]]:
    partial, vary = functools.partial, nichekit.host_operator(lengthen)
    plain = partial(nichekit.function_task, bowl, 4)
    noisy = partial(nichekit.function_task, noisy_bowl, 4)
    on_host = partial(nichekit.host_task, unreliable_bowl, 4, workers=0)
    first_texts = nichekit.Objects(["a", "b"])
    texts = partial(nichekit.host_task, judge_text, first_texts, workers=0)
    encoded = {"encoder": "pca", "bindings": ["pca.size=2"]}
    for line in COMMANDS:
        yield f"command: {line}", partial(by_command, line)
    yield "command: resumed and corrected", resumed_by_command
    yield "sweep: command", swept_by_command
    yield "sweep: Python", swept_from_python
    yield "run: names", partial(by_run, lambda: "arm", "dns_cma", "gaussian", seed=2)
    yield "run: objects", partial(by_run, plain, competition.dns(k=2), resumed=True)
    yield "run: warm start", partial(by_run, plain, "ga", initial=np.r_[FIRST, 1 - FIRST[:5]])
    yield "run: encoder and sampling", partial(by_run, noisy, sampling="probation", **encoded)
    yield "run: host task", partial(by_run, on_host, "dns", "gaussian", resumed=True)
    yield "run: workers", partial(by_run, partial(on_host, workers=2), "ga", corrected_samples=2)
    yield "run: texts", partial(by_run, texts, "dns", vary, resumed=True)
    for how in ("ask", "breed", "given"):
        yield f"Loop: {how}", partial(by_loop, how)
    yield "Optimizer: dns", partial(by_ask_and_tell, bindings=["projected.cells=16"])
    yield "Optimizer: cma", partial(by_ask_and_tell, "annealed_grid", "cma", metrics=[])
    yield "Optimizer: encoder", partial(by_ask_and_tell, "dns", "mix", metrics=[], **encoded)
    yield "Optimizer: trials", partial(by_trials, FIRST, bowl, "dns", reproduction.gaussian(0.2))
    yield "Optimizer: cma's trials", partial(by_trials, FIRST, bowl, "ga", reproduction.cma())
    yield "Optimizer: texts", partial(by_trials, first_texts, judge_text, "dns", vary)


def main(wanted: str = "") -> None:
    """Runs the cases whose names begin with `wanted`."""
    logging.disable(logging.WARNING)
    for name, case in cases():
        if name.startswith(wanted):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                print(digest(case()), name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
