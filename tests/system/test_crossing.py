"""Each kind of fit against each consumer. `scripts/benchmarks/bench_crossing.py` runs the same table on many more."""

import pytest
import yaml

import crossing
import torchtide
from crossing import FACTS, Case, Disagreement
from torchtide.report.model_file import model_file

SEEDS = {"model file": (0, 9), "given terms": (1,), "plant": (3, 21), "network": (3, 4)}
# A network's model file is fitted by the path engine, which takes a minute. The benchmark has that cell.
LEFT_TO_THE_BENCHMARK = {("network", crossing.its_model_file_forecasts_alike)}
LEFT_TO_THE_BENCHMARK |= {("plant", crossing.a_design_and_an_update_agree_with_the_fit)}  # tests/change has one


@pytest.mark.filterwarnings("ignore::torchtide.errors.UnusedDataWarning")
@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind, seeds in SEEDS.items() for seed in seeds])
def test_all_consumers_of_a_fit_agree(kind, seed):
    case = Case(seed, kind)
    for fact in FACTS:
        if (kind, fact) not in LEFT_TO_THE_BENCHMARK:
            fact(case)


def test_an_output_that_is_reached_through_another_has_the_gain_of_the_chain_in_all_consumers():
    case = Case(0, "chain of plants")
    assert {(k["source"], k["target"]) for k in case.posterior.links if k["probability"] > 0.5} == {(*"ua",), (*"ay",)}
    chain = next(path for path in case.result["process"] if path["state"] == "y")
    assert chain["gain"]["lo"] < 1 < chain["gain"]["hi"] and chain["zeros"][0][0] == pytest.approx(1 / 3.75, rel=0.3)
    for fact in FACTS:
        if ("network", fact) not in LEFT_TO_THE_BENCHMARK:
            fact(case)


def test_the_table_catches_a_broken_export(monkeypatch):
    case, export = Case(1, "given terms"), torchtide.Posterior.to_control
    monkeypatch.setattr(torchtide.Posterior, "to_control", lambda self: 1.2 * export(self))
    with pytest.raises(Disagreement, match="exported gain"):
        crossing.one_gain(case)


def test_a_level_and_a_line_beside_a_free_curve_get_normal_priors_in_the_model_file():
    model = yaml.safe_load(model_file(Case(133).posterior._run))
    assert model["equations"]["b"] == "- w3 - w4*b + w5*a_tau2 + f_1(a_tau2)"
    assert [name for name in ("w3", "w4", "w5") if "normal" in model["parameters"][name]] == ["w3", "w5"]


def test_the_model_file_of_a_bent_plant_has_no_curved_ridge():
    model = yaml.safe_load(model_file(Case(14).posterior._run))
    assert model["equations"]["y"] == "- w1 + w2*u_tau + y_dot + f_1(y)"
    assert [name for name, prior in model["parameters"].items() if "normal" in prior] == ["w1", "w3"]


def test_the_module_takes_its_valve_from_the_draws_that_have_its_sensor():
    case = Case(7, "plant")
    assert 0.2 < float(case.posterior._run.coefficients(slice(None))["bend(y)"].any(1).double().mean()) < 0.8
    crossing.rest_stays_at_rest(case)


def test_a_summed_column_gets_its_random_forcing():
    case = Case(319)
    result = torchtide.fit({name: column[:80] for name, column in case.data.items()}, **case.settings).to_dict()
    assert result["engine"] == "rollouts" and result["unexplained"]["a"] > 0.01
