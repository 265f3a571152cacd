"""The best models of a search as plain data, and the moves that start a later search on more samples from them."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from operator import attrgetter
from typing import Any

from torchtide.engine.path.refine import Fit
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import inflate_forcing
from torchtide.engine.plant.fit import PlantFit
from torchtide.methods.auto.moves import links, plants, rough, terms
from torchtide.methods.auto.moves.surveys import once
from torchtide.methods.auto.plants.paths import Guess
from torchtide.methods.auto.plants.proposals import guess_of
from torchtide.methods.auto.plants.scorer import Guesses
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import IN_REACH, REFINED
from torchtide.model.form import Form
from torchtide.terms import tree

Plain = Mapping[str, Any]


def _plain_form(form: Form) -> dict[str, Any]:
    parts = {part.name: value for part in fields(form) if (value := getattr(form, part.name)) != part.default}
    parts |= {"curves": sorted((state, tree.spell(curve)) for state, curve in form.curves)} if form.curves else {}
    return {name: _nested(list, value) for name, value in parts.items()}


def _nested(kind: type, value: Any) -> Any:
    return kind(_nested(kind, item) for item in value) if isinstance(value, list | tuple) else value


def _form(search: Search, plain: Plain) -> Form:
    library, parts = search.empty.problem.library, {name: _nested(tuple, value) for name, value in plain.items()}
    offered = ((state, library.terms[term]) for state, term in search.setup.curves)
    curves = frozenset(pair for pair in offered if (pair[0], tree.spell(pair[1])) in parts.get("curves", ()))
    return replace(Form(**parts), curves=curves)


def _plain_equation(fit: Fit) -> dict[str, Any]:
    library, priors, point = fit.problem.library, fit.problem.model.priors, fit.point
    return {
        "form": _plain_form(fit.form),
        "weights": [[state, library.names[term], weight] for (state, term), weight in point.weights.items()],
        "constants": {name: priors[name].value(standard) for name, standard in point.standard.items()},
        "free_past": point.warm_up > 0,
        "coloured": point.coloured,
    }


def _plain_plant(fit: PlantFit) -> dict[str, Any]:
    guess = guess_of(fit)
    poles = [[[pole.real, pole.imag] for pole in poles] for poles in guess.poles]
    return {"form": _plain_form(guess.form), "poles": poles, "dead_times": guess.dead_times}


def _worth_keeping(ranked: list[Any], best: float) -> list[Any]:
    """Those that more samples could make the leader, and the best with a delay and without."""
    sides = {bool(fit.lengths): fit for fit in reversed(ranked)}.values()
    return [*dict.fromkeys([*[fit for fit in ranked if fit.log_evidence > best - IN_REACH][:REFINED], *sides])]


def remembered(search: Search) -> dict[str, Any]:
    equations = _worth_keeping([fit for fit in search.pool.fits if fit.point.weights], search.pool.best_evidence)
    pools = (outputs.pool.ranked for outputs in search.plants.outputs)
    return {
        "searched_rows": search.space.starts.get("searched_rows", search.forms.data.row_count),
        "equations": [*map(_plain_equation, equations)],
        "plants": [[*map(_plain_plant, _worth_keeping(fits, fits[0].log_evidence))] if fits else [] for fits in pools],
    }


def earlier_equations(search: Search, _: list[Fit]) -> Starts:
    """On the smoother's path of all the samples. A free curve has other knots there, so it is regressed anew."""
    by_form = dict[Form, list[Plain]]()
    for model in search.space.starts["equations"]:
        by_form.setdefault(_form(search, model["form"]), []).append(model)
    for form, models in by_form.items():
        problem, blank, points = search.forms[form], search.forms.carry(search.empty, form), []
        library, priors = problem.library, problem.model.priors
        entries = {(state, library.names[term]): (state, term) for state, term in library.allowed}
        for model in models:
            weights = {entries[s, name]: weight for s, name, weight in model["weights"] if (s, name) in entries}
            known = {name: value for name, value in model["constants"].items() if name in priors and priors[name].width}
            standard = {name: priors[name].standard(value) for name, value in known.items()}
            point = problem.with_equation(blank, weights, standard, model["free_past"])
            if weights and problem.model.unknown_functions:
                point = regress(problem, [point])[0][0]
            points += [inflate_forcing(problem, point, model["coloured"])] if weights else []
        yield problem, [point for point in points if search.pool.admit(problem, point)]


def earlier_plants(search: Search, _: list[Fit]) -> Iterator[Guesses]:
    """A further record may start otherwise than the first, but that is among the leader's neighbours."""
    for outputs, models in zip(plants.opened(search), search.space.starts["plants"], strict=False):
        guesses = [
            Guess(_form(search, one["form"]), [[complex(*p) for p in ps] for ps in one["poles"]], one["dead_times"])
            for one in models
        ]
        yield Guesses(outputs.pool, guesses)


def _first(kind: str, starts: Any, scorer: str) -> Move[Fit]:
    def parents(search: Search) -> list[Fit]:
        return [search.empty] if search.space.starts[kind] else []

    return Move(starts, parents, once, essential=True, scorer=attrgetter(scorer))


NEAR_THE_EARLIER: tuple[Move[Any], ...] = (
    *links.AMONG_LINKS,
    links.PLANTS_OF_THE_TARGETS,
    *plants.NEAR_THE_LEADER,
    links.WEIGH_THE_TARGETS,
    links.IN_STEPS,
    links.ON_TO_JOINT_EQUATIONS,
    _first("equations", earlier_equations, "equations"),
    _first("plants", earlier_plants, "plants"),
    plants.WEIGH,
    terms.FINER_NODES,
    replace(terms.CHANGE, parents=lambda search: search.leaders(IN_REACH)),
    terms.CORRELATE_FORCING,
    terms.SETTLE,
    terms.WHITEN,
    rough.ROUGHEN,
    terms.REMOVE_THE_DELAY,
    terms.FINISH,
)
