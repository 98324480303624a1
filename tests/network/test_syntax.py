import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrn
from jaxrn._language.expression import COMPARISONS, Name, Number, call
from jaxrn._language.syntax import parse_expression
from jaxrn._network.printing import expression_text


def value_of(text):
    return jaxrn.parse(f"A -> 0 @ 1; x = {text}").params["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7), ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("8 / 2 / 2", 2),
        ("5 - 2 - 1", 2), ("1e-3 * 1E3", 1), (".5 + 5.", 5.5), ("1 < 2 < 3", 1),
        ("3 > 2 and 1 > 2", 0), ("0 || !0", 1), ("(1 < 2) + (1 <= 1)", 2), ("log(8, 2)", 3),
        ("ln(exp(2))", 2), ("max(1, 5, 3)", 5), ("mod(7, 3)", 1), ("piecewise(1, 0, 2, 1, 3)", 2),
        ("where(1 > 2, 4, 5)", 5), ("cos(pi)", -1), ("factorial(5)", 120),
        ("sqrt(2)", math.sqrt(2)), ("(-2)^3", -8), ("0^0", 1), ("erf(1)", math.erf(1)),
        ("3 − 1 × 2", 1),
    ],
)  # fmt: skip
def test_arithmetic(text, expected):
    assert value_of(text) == pytest.approx(expected)


@pytest.mark.parametrize("left", ["2A", "2 A", "A + A", "2*A", "(1 + 1) A"])
def test_spellings_of_a_coefficient(left):
    assert jaxrn.parse(f"{left} -> B @ 1").to_text() == jaxrn.parse("2 A -> B @ 1").to_text()


@pytest.mark.parametrize("nothing", ["0", "∅", ""])
def test_spellings_of_nothing(nothing):
    assert jaxrn.parse(f"{nothing} -> A @ 1; A → {nothing} @ 2").stoichiometry.tolist() == [[1, -1]]


def test_only_three_names_are_reserved():
    net = jaxrn.parse(
        "S + I -> 2E + N @ beta * gamma * lambda * rate * pi * exp; let -> when + observe + 2E1 + "
        "κ @ 1\n"
        "beta = 1; gamma = 2; lambda = 3; rate = 4; pi = 5; exp = 6; let = 7; when = 8; observe = 9"
    )
    assert net.species == ("S", "I", "E", "N", "let", "when", "observe", "E1", "κ")
    assert net.stoichiometry[:, 0].tolist() == [-1, -1, 2, 1, 0, 0, 0, 0, 0]
    assert (net.params["pi"], net.initial["when"]) == (5, 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B @ kk\nk = 1", r"line 1, column 10: Unknown name 'kk'. Did you mean 'k'"),
        ("A -> B @ 1\n  k = 2 A", r"line 2, column 9.*operator"),
        ("A -> B @ epx(1)", "Did you mean 'exp'"),
        ("A -> B", "ends too soon"),
        ("A -> B @ (1", "brackets"),
        ("A <-> B @ 1", "takes two"),
        ("A -> B @ 0,5", "decimal point"),
        ("A -> B @ -1", "negative"),
        ("A -> B @ rate(k * A); k = -2; A = 1", "negative"),
        ("A -> B @ 1; A = -1", "cannot be negative"),
        ("A -> B @ 1 / B", "not a finite number"),
        ("A -> B @ 1; size = 0", "size"),
        ("1.5 A -> B @ 1", "whole number"),
        ("n A -> B @ 1; n = 2", "must be a number"),
        ("A -> A B @ 1", "varies"),
        ("A -> B @ 2 * rate(A)", "whole law"),
        ("t -> B @ 1", "reserved"),
        ("A -> B @ a; a = b; b = a", "in terms of itself"),
        ("A -> B @ k; k = 2 * t", "let k"),
        ("A -> B @ 1; let A = 2", "species"),
        ("r: A -> B @ 1; r: B -> A @ 1", "Two reactions"),
        ("A -> B @ k; k ~ Lognormal(0, 1)", "LogNormal"),
        ("A -> B @ k; k ~ LogNormal(0, -1)", "positive"),
        ("A -> B @ k; k ~ Uniform(2, 1)", "below"),
        ("A -> B @ k; k ~ Gamma()", "lacks"),
        ("A -> B @ 1; observe y ~ Normal(A, s); s = 0", "positive"),
        ("k = 1", "no reactions"),
        ("A -> B @ __import__('os').getcwd()", "Unexpected"),
        ("A -> B @ " + "-(" * 400 + "A" + ")" * 400, "deep"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(jaxrn.JaxrnError, match=message):
        jaxrn.parse(text)


def test_a_misspelt_start_is_not_ignored():
    with pytest.warns(jaxrn.JaxrnWarning, match="Did you mean to set 'prey'"):
        jaxrn.parse("prey -> 0 @ 1; Prey = 5")


SIR = "S + I -> 2 I @ beta; I -> R @ mu; R -> S @ 0.1; beta = 2; mu = 1; N = 100; S = N - 1; "


@pytest.mark.filterwarnings("error::jaxrn.JaxrnWarning")
@pytest.mark.parametrize("line", ["R0 = beta / mu", "R0 = beta * N / mu", "r = beta - mu"])
def test_a_derived_quantity_is_no_misspelling(line):
    name = line.split()[0]
    assert name in jaxrn.parse(f"{SIR}I = 1; {line}").params
    net = jaxrn.parse(f"{SIR}I = 1").extend(f"{line}; beta2 = 2 * beta")
    assert net.params["beta2"] == 4


@pytest.mark.parametrize(
    ("line", "meant"),
    [("I0 = N / 100", "I"), ("i = N / 100", "I"), ("R0 = 5", "R"), ("bta = 2 * mu", "beta")],
)
def test_a_misspelt_expression_is_not_ignored(line, meant):
    with pytest.warns(jaxrn.JaxrnWarning, match=f"Did you mean to set '{meant}'"):
        jaxrn.parse(SIR).extend(line)


def test_a_long_sum_is_not_deep():
    assert value_of(" + ".join(["1"] * 3000)) == 3000


def _compound(inner):
    binary = st.sampled_from(["+", "-", "*", "/", "^", "and", "or", "min", "mod", *COMPARISONS])
    return st.builds(call, binary, inner, inner) | st.builds(
        call, st.sampled_from(["neg", "not", "exp"]), inner
    )


_leaves = st.floats(allow_nan=False, allow_infinity=False).map(Number) | st.sampled_from(
    ["a", "E", "κ", "or", "e5"]
).map(Name)


@given(st.recursive(_leaves, _compound, max_leaves=12))
def test_printing_then_parsing_is_the_identity(expression):
    assert parse_expression(expression_text(expression)) == expression


_TOKENS = [
    "A",
    "B",
    "k",
    "t",
    "size",
    "t0",
    "0",
    "2",
    "1e400",
    ".5",
    "->",
    "<->",
    "@",
    ",",
    ";",
    "\n",
    "+",
    "-",
    "*",
    "/",
    "^",
    "(",
    ")",
    "=",
    "~",
    ":",
    "<",
    ">=",
    "rate",
    "let",
    "observe",
    "when",
    "Normal",
    "Gamma",
    "low",
    "exp",
    "#",
    '"',
    "∅",
    "inf",
]


@pytest.mark.filterwarnings("ignore::jaxrn.JaxrnWarning")
@given(
    st.text() | st.lists(st.sampled_from(_TOKENS), max_size=9).map(" ".join),
    st.sampled_from(["", "k = ", "A -> B @ ", "k ~ Normal("]),
)
def test_arbitrary_text_parses_or_raises_our_error(text, opening):
    try:
        net = jaxrn.parse(f"A -> B @ 1\n{opening}{text}")
    except jaxrn.JaxrnError as error:
        assert str(error)
    else:
        assert np.array_equal(jaxrn.parse(net.to_text()).stoichiometry, net.stoichiometry)
