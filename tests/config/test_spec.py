"""One order of precedence holds for every way in, and for names and objects alike."""

import inspect
from pathlib import Path

import pytest

import nichekit
from nichekit.config import experiment
from nichekit.experiments import RunSpec
from nichekit_plugins.competition import dns
from nichekit_plugins.reproduction import gaussian

SIZES = dict(population_size=8, batch_size=4, generations=1)


def built(bindings=(), **arguments):
    return RunSpec.from_arguments(arguments, bindings).build()


@pytest.mark.parametrize("competition", ["dns", dns()], ids=["name", "object"])
def test_a_component_wins_over_a_config_and_yields_to_a_binding(competition, caplog):
    assert built(task=["arm", "map_elites"], competition=competition).loop.competition.name == "dns"
    assert not caplog.text
    overridden = built(["run.competition = @nslc()"], task="arm", competition=competition)
    assert overridden.loop.competition.name == "nslc"
    assert ("overrides the argument `competition`" in caplog.text) == (competition != "dns")


@pytest.mark.parametrize("operator", ["gaussian", gaussian()], ids=["name", "object"])
def test_an_operator_wins_over_the_one_that_a_methods_config_brings(operator):
    run = built(task="arm", competition="cma_mae", reproduction=operator)
    assert not run.loop.reproduction.name.startswith("cma")
    assert built(task="arm", competition="cma_mae").loop.reproduction.name == "cma"


def test_each_source_of_a_setting_wins_over_those_before_it():
    Path("six.gin").write_text("run.seed = 6")
    default = {"seed": 5}
    specs = [
        RunSpec.from_arguments({"task": "arm"}, (), default),
        RunSpec.from_arguments({"task": ["arm", "six.gin"]}, (), default),
        RunSpec.from_arguments({"task": ["arm", "six.gin"]}, ["run.seed = 7"], default),
        RunSpec.from_arguments({"task": ["arm", "six.gin"], "seed": 8}, ["run.seed = 7"], default),
        RunSpec.from_arguments({"task": "arm", "seed": 8}).override("run.seed = 9"),
    ]
    assert [spec.build().seed for spec in specs] == [5, 6, 7, 8, 9]


@pytest.mark.slow
def test_a_sweep_runs_what_run_would():
    shared = dict(reproduction="gaussian", metrics=["nearest_neighbour"], **SIZES)
    study = nichekit.sweep("arm", each=[["cma_mae"]], seeds=1, out="study", **shared)
    alone = nichekit.run("arm", "cma_mae", **shared)
    assert "run.reproduction = @gaussian()" in Path("study/cma_mae/config.gin").read_text()
    assert (study.load("cma_mae/seed-0").population.fitness == alone.population.fitness).all()


def test_run_names_and_describes_every_setting():
    for name in inspect.signature(experiment.run).parameters:
        assert name in inspect.signature(nichekit.run).parameters
        assert f"\n        {name}: " in "\n" + inspect.getsource(nichekit.run)
    with pytest.raises(nichekit.UserError, match="Did you mean 'repeats'"):
        nichekit.run("arm", repeat=2)
