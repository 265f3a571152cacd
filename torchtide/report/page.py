"""The HTML pages. Their markup is in templates/, and Jinja2 escapes every value that goes into it."""

import base64
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from torchtide.forecast.validation import Validation
from torchtide.posterior import spelling
from torchtide.posterior.result import Result
from torchtide.posterior.run import Run
from torchtide.report import text
from torchtide.report.exports import to_mathml

_CAPTIONS = {
    "links": ("Which series drives which", ("Each arrow is a direct link, marked with its delay. The thicker it is, "
                                           "the more it helps to predict its target.")),
    "skill": ("Skill against lead", "From every origin in the held-out part, beside the naive forecasts."),
    "fit": ("Data and fitted path", ("Blue is the best estimate of the true state. It may hug the data whatever the "
                                    "equation; orange is the equation left to itself. Of a long record, the start.")),
    "stability": ("Stability and the delay", "Where the growth rate is above zero, small swings about the level grow."),
    "records": ("Each record", "Its measurements and its fitted path, with a 95% band; of many records, the first."),
    "step_response": ("The step response", "After a unit step of the input from its mean, with a 95% band."),
    "bode": ("The Bode plot", "Up to the highest frequency that the samples show, with 95% bands."),
    "curves": ("The unknown functions", "Each over the range that the record visits, with its 95% band."),
    "priors": ("Priors and posteriors", "Grey is what was assumed, blue what the data leave of it."),
    "delay": ("The delay", ("One narrow peak means that the delay is well determined. "
                           "Several peaks mean that several delays fit.")),
    "track": ("The delay along the record", ("The fit holds each delay constant. Here it is free to drift and to "
                                            "jump: a flat line means that it holds.")),
    "inclusion": ("Which terms belong", ("Near 1, the data demand the term. Near 0, they do "
                                        "without it. In between, they cannot tell.")),
    "weights": ("How large the weights are", "The plausible values of each weight. The shaded part holds 95% of them."),
    "residuals": ("What is left over", ("Data minus fitted path. It should look like even "
                                       "noise, with most bars inside the grey band.")),
    "forecast": ("Forecast", ("If the equation holds, the true state lies in the band 95 times in "
                             "100. Inputs that are not known stay at their last values.")),
    "phase": ("Phase portrait", ("The shape of the motion: a loop is a cycle, a "
                                "spiral dies out, and a tangle may be chaos.")),
}  # fmt: skip


@cache
def _templates() -> Any:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("torchtide.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return templates


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


def percent(probability: float) -> str:
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _verdict(result: Result) -> str:
    parts = [
        f"The delay {name} is {spelling.rounded(row['mean'], row['sd'])}"
        + (f", very likely from {spelling.interval(row)}." if row["sd"] else ", as given.")
        for name, row in result.delays.items()
    ]
    chance = percent(result.alternatives[0]["probability"])
    among = f"Among the equations that the candidate terms can make, the leading one has a probability of {chance}."
    if not result.model:
        parts.append(among)
    return " ".join([*parts, text.description(result)])


def _summary_values(run: Run) -> dict[str, Any]:
    result = run.result
    rows = [
        [name, *text.estimate_cells(row), "" if chance is None else percent(chance)]
        for name, row, chance in text.estimates(result)
    ]
    return {
        "result": result,
        "text": text,
        "verdict": text.verdict(result),
        "mathml": to_mathml(run),
        "description": "" if result.is_network else _verdict(result),
        "shared_estimates": [row for row in rows if "[" not in row[0]],
        "estimates_by_record": [row for row in rows if "[" in row[0]],
    }


def summary(run: Run) -> str:
    return render("summary.html", images={}, **_summary_values(run))


def _holdout_row(state: str, score: Mapping[str, Any]) -> list[str]:
    errors = (f"{math.inf if error is None else error:.3g}" for error in score["rmse"].values())
    width = "" if score["width"] is None else f"{score['width']:.3g}"
    return [state, *errors, f"{score['coverage']:.0%}", width]


def _facts(run: Run) -> list[str]:
    result, (low, high) = run.result, run.result.delay_range
    if run.is_given:
        prefixes = tuple(f"{name}[" for name in run.model.population)  # these follow the population
        shown = ((name, prior) for name, prior in run.model.priors.items() if not name.startswith(prefixes))
        priors = [f"{run.model.label(name)}: {prior}." for name, prior in shown if ", wave" not in name]
        return [*run.data.notes, *priors, f"Fitted by the engine {result.engine}, with seed {result.seed}."]
    return [
        *run.data.notes,
        result.library_note or f"Candidate terms: {', '.join(run.library.names)}.",
        f"Delays from {low:.4g} to {high:.4g} were searched, by the method {result.method} with seed {result.seed}.",
    ]


def page(run: Run, images: Mapping[str, bytes | str]) -> str:
    result = run.result
    chances = dict.fromkeys(result.weighed, 0.0) | result.explanations
    rivals = [] if result.is_network else result.alternatives
    return render(
        "report.html",
        names=[run.data.labels.get(state, state) for state in run.data.states],
        images=images,
        captions=_CAPTIONS,
        explanations=[[kind, percent(chance)] for kind, chance in result.explanations.items() if chance >= 0.01],
        unlikely=[kind for kind, chance in chances.items() if chance < 0.01],
        rivals=[[percent(rival["probability"]), spelling.equation_text(rival, run.is_given)] for rival in rivals],
        holdout=[_holdout_row(*pair) for pair in result.holdout["states"].items()] if result.holdout else [],
        facts=_facts(run),
        **_summary_values(run),
    )


def validation_page(validation: Validation, image: bytes) -> str:
    return render("validation.html", validation=validation, image=image)
