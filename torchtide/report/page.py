"""The HTML report: one file with no script and no link to anything else."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from torchtide.forecast.validation import Validation
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.report import text
from torchtide.report.exports import to_mathml

_STYLE = """
body{font:16px/1.55 system-ui,sans-serif;color:#1d2129;background:#fff;max-width:60rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.7rem;margin-bottom:.2rem}h2{font-size:1.2rem;margin:2.2rem 0 .3rem}
p,li{max-width:48rem;overflow-wrap:anywhere}.hint{color:#555c66;margin-top:0}img{max-width:100%}
.equation{background:#f3f6fa;border-radius:8px;padding:.6rem 1rem;overflow-x:auto}math{font-size:1.25rem;margin:.7rem 0}
.warnings{background:#fff6e8;border-left:4px solid #d9730d;padding:.6rem 1rem .6rem 2rem}.warnings li{margin:.3rem 0}
.scroll{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{text-align:left;padding:.3rem 1.4rem .3rem 0;border-bottom:1px solid #dfe3e8;vertical-align:top}
"""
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


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f'<div class="scroll"><table>{line(head, "th")}{"".join(line(row, "td") for row in rows)}</table></div>'


def _list(items: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _percent(probability: float) -> str:
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _verdict(result: Mapping[str, Any]) -> str:
    parts = [
        f"The delay {name} is {spelling.rounded(row['mean'], row['sd'])}"
        + (f", very likely from {spelling.interval(row)}." if row["sd"] else ", as given.")
        for name, row in result["delays"].items()
    ]
    chance = _percent(result["alternatives"][0]["probability"])
    among = f"Among the equations that the candidate terms can make, the leading one has a probability of {chance}."
    if not result["model"]:
        parts.append(among)
    return " ".join([*parts, text.description(result)])


def summary(run: Run, picture: str = "") -> str:
    """The equation, its numbers and the warnings. Notebooks show this much."""
    result = run.result
    rows = [
        [
            name,
            *text.estimate_cells(row),
            "" if chance is None else _percent(chance),
        ]
        for name, row, chance in text.estimates(result)
    ]
    answer, *note = map(escape, text.verdict(result))
    parts = [f"<p><strong>{answer}</strong> {' '.join(note)}</p>"]
    if result["is_network"]:
        head, *links = text.link_rows(result)
        parts += [picture, table(head, links), _list(text.network_lines(result))]
        parts.append(f'<details><summary>The equations</summary><div class="equation">{to_mathml(run)}</div></details>')
    else:
        parts += [f'<div class="equation">{to_mathml(run)}</div>', f"<p>{escape(_verdict(result))}</p>"]
    head, by_record = ["", "estimate", "95% interval", "probability"], [row for row in rows if "[" in row[0]]
    if rows:
        parts.append(table(head, [row for row in rows if row not in by_record]))
    if by_record:
        parts.append(f"<details><summary>Each record's own</summary>{table(head, by_record)}</details>")
    parts.append(
        _list([f"Noise sd: {', '.join(text.noise_lines(result))}", *map(text.process_line, result["process"])])
    )
    parts += [f"<p>{escape(' '.join(lines))}</p>"] if (lines := text.stability_lines(result)) else []
    parts += ["<h2>Warnings</h2>", _list(result["warnings"], "warnings")] if result["warnings"] else []
    return "\n".join(parts)


def _section(title: str, hint: str, body: str) -> str:
    return f'<h2>{title}</h2><p class="hint">{hint}</p>{body}'


def _holdout(holdout: Mapping[str, Any]) -> str:
    rows = [
        [
            state,
            *(f"{math.inf if e is None else e:.3g}" for e in score["rmse"].values()),
            f"{score['coverage']:.0%}",
            f"{math.inf if score['width'] is None else score['width']:.3g}",
        ]
        for state, score in holdout["states"].items()
    ]
    hint = "Root-mean-square error on data that the fit never saw; lower is better. The band should cover about 95%."
    return _section(
        "Test on held-out data", hint, table(["", *text.BASELINES.values(), "band covers", "its width"], rows)
    )


def _rivals(result: Mapping[str, Any]) -> str:
    rivals = [[_percent(a["probability"]), spelling.equation_text(a)] for a in result["alternatives"]]
    hint = "What else fits, most probable first. x_tau means x, one delay earlier."
    title = "Modes" if result["model"] else "Rival equations"
    return _section(
        title, hint if len(rivals) > 1 else "Nothing else comes close.", table(["probability", "equation"], rivals)
    )


def _explanations(result: Mapping[str, Any]) -> str:
    chances = dict.fromkeys(result.get("weighed", ()), 0.0) | result["explanations"]
    rows = [[kind, _percent(chance)] for kind, chance in result["explanations"].items() if chance >= 0.01]
    others = [kind for kind, chance in chances.items() if chance < 0.01]
    rest = f"<details><summary>{len(others)} more, each under 1%</summary>{_list(others)}</details>" if others else ""
    hint = "Hidden states, a bent sensor or seasons can each pass for a delay. These were weighed by the same evidence."
    return _section("Is it a delay?", hint, table(["explanation", "probability"], rows) + rest)


def _facts(run: Run) -> list[str]:
    result, (low, high) = run.result, run.result["delay_range"]
    if run.is_given:
        prefixes = tuple(f"{name}[" for name in run.model.population)  # these follow the population
        shown = ((name, prior) for name, prior in run.model.priors.items() if not name.startswith(prefixes))
        priors = [f"{run.model.label(name)}: {prior}." for name, prior in shown if ", wave" not in name]
        return [*run.data.notes, *priors, f"Fitted by the engine {result['engine']}, with seed {result['seed']}."]
    return [
        *run.data.notes,
        result["library_note"] or f"Candidate terms: {', '.join(run.library.names)}.",
        f"Delays from {low:.4g} to {high:.4g} were searched, by "
        f"the method {result['method']} with seed {result['seed']}.",
    ]


def _picture(title: str, image: bytes | str) -> str:
    if isinstance(image, str):
        return f"<p>{escape(image)}</p>"
    return f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(image).decode()}">'


def _document(title: str, parts: Sequence[str]) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta '
        'name="viewport" content="width=device-width,initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def page(run: Run, images: Mapping[str, bytes | str]) -> str:
    result, sections = run.result, dict(images)
    opening = _picture(_CAPTIONS["links"][0], sections.pop("links", "")) if result["is_network"] else ""
    parts = [summary(run, opening)]
    parts += [_explanations(result)] if result["explanations"] and not (run.is_given or opening) else []
    for name, image in sections.items():
        title, hint = _CAPTIONS[name]
        parts.append(_section(title, hint, _picture(title, image)))
        parts += [table(text.link_rows(result)[0], text.link_rows(result)[1:])] if name == "links" else []
        parts += [_rivals(result)] if name in ("weights", "priors") and not opening else []
        parts += [_holdout(result["holdout"])] if name == "forecast" and result["holdout"] else []
    parts.append(f"<h2>What was read and tried</h2>{_list(_facts(run))}")
    names = [run.data.labels.get(state, state) for state in run.data.states]
    return _document(f"Delay equation for {', '.join(names) if len(names) <= 8 else f'{len(names)} series'}", parts)


def validation_page(validation: Validation, image: bytes) -> str:
    result, (head, *rows) = validation.result, validation.lead_rows()
    parts = [
        f"<p><strong>{escape(result['conclusion'])}</strong></p>",
        _picture("Validation", image),
        table(head, rows),
    ]
    parts += [_list(validation.test_lines()), f"<h2>What was read</h2>{_list(result['notes'])}"]
    return _document("The fit on new data", parts)
