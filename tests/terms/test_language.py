import contextlib

import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import grid
from torchtide import InputError
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.families import FAMILIES
from torchtide.terms.library import build_library
from torchtide.terms.parse import parse
from torchtide.terms.tree import FUNCTIONS, constants, spell

VALUES = {("x", 0): grid(0.3, 1.1, 5), ("x", 1): grid(0.9, 0.4, 5), ("y", 0): grid(0.5, 0.7, 5)}
ATOMS = st.sampled_from(["x", "x_tau", "y", "2", "0.5"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "atan", "-"]), inner)
        | st.builds("({})**{}".format, inner, st.sampled_from(["2", "5", "-1"]))
    ),
    max_leaves=6,
)


def evaluator(values=VALUES):
    return Evaluator(values, VALUES["x", 0], {})


@pytest.mark.parametrize("text", ["1", "x", "sin(x_tau)", "x_tau/(1+x_tau**10)", "x*y_tau", "exp(-x)", "1/x**2"])
def test_the_usual_terms_keep_their_spelling(text):
    assert spell(parse(text.replace("/", " / "), ["x", "y"])) == text


@given(EXPRESSIONS)
def test_spelling_reads_back_as_the_same_tree(text):
    node = parse(text, ["x", "y"])
    assert parse(spell(node), ["x", "y"]) == node


@given(EXPRESSIONS)
def test_values_agree_with_sympy(text):
    node = parse(text, ["x", "y"])
    ours = float(evaluator().column(node)[1])
    theirs = sympy.sympify(spell(node)).evalf(subs={"x": 0.5, "x_tau": 0.775, "y": 0.55})
    if theirs.is_finite and theirs.is_Number and abs(ours) < 1e6:
        assert ours == pytest.approx(float(theirs), rel=1e-6, abs=1e-9)


@given(st.text(max_size=30) | st.text("xy_tauKsin()+-*/^.,[]'e019 ", max_size=20))
def test_any_text_gives_a_term_or_our_error(text):
    with contextlib.suppress(InputError):
        node = parse(text, ["x", "y"])
        assert evaluator(
            {**{(n, s): VALUES["x", 0] for n in "xy" for s in range(4)}, **dict.fromkeys(constants(node), 2.0)}
        ).column(node).shape == (5,)


@pytest.mark.parametrize("text", [*(f"{f}(x*y)" for f in FUNCTIONS), "x_tau/(1+(x_tau/K)**n)", "x**7-y**-2", "x**y"])
def test_slopes_agree_with_finite_differences(text):
    node, values = parse(text, ["x", "y"]), VALUES | {"K": 0.8, "n": 3.0}
    for key, slope in evaluator(values).slopes(node).items():
        up, down = (evaluator(values | {key: values[key] + step}).column(node) for step in (1e-6, -1e-6))
        torch.testing.assert_close(slope + 0 * up, (up - down) / 2e-6, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "may hold only"),
        ("x.real", "may hold only"),
        ("open(x)", "calls 'open'"),
        ("sin(x", "malformed"),
        ("x*z", "unknown column 'z'"),
        ("sin(z)", "unknown column 'z'"),
        ("x/(1+z_tau)", "unknown column 'z'"),
        ("-" * 40 + "x", "nested deeper"),
        ("x+" * 300 + "x", "longer than"),
    ],
)
def test_a_bad_term_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, ["x", "y"])


def test_names_inside_a_curve_are_constants():
    assert constants(parse("N_tau*exp(-N_tau/N0)", ["N"])) == ["N0"]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_covers_current_and_delayed_states(family):
    names = " ".join(build_library([f"@{family}"], ["a", "b"], [], 1, {}, {}).names)
    assert "a_tau" in names and "b_tau" in names


def test_a_delayed_term_is_offered_at_every_delay():
    assert build_library(["x", "sin(x_tau)"], ["x"], [], 2, {}, {}).names == ["x", "sin(x_tau)", "sin(x_tau2)"]
