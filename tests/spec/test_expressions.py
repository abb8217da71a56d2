import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simsize.errors import InputError
from simsize.question import expressions
from simsize.question.expressions import Constant, Expression, Filter, Name, readable, write

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def value(text, **values):
    return Expression.parse(text).evaluate(values).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * n", 14), ("n - 2 - 1", 1), ("n / 2 / 2", 1), ("-n^2", -16), ("2^3^2", 512), ("2^-1 * n", 2),
        ("2¹⁰", 1024), ("n⁻¹", 0.25), ("50% * n", 2), ("7 % n", 3), ("7 %% n", 3), ("9 %/% n", 2), ("7%", 0.07),
        ("1_000 + 1e3", 2000), ("3 < n < 4", 0), ("3 < n <= 4", 1), ("n <> 4", 0), ("not n > 5", 1),
        ("n > 5 and n > 6 or true", 1), ("n > 1 & !(n > 5)", 1), ("n < 500% AND TRUE", 1),
        ("min(n, 3, 7) + max(n,9)", 12), ("ceiling(n / 3) + floor(n / 3)", 3), ("round(1.256, 2)", 1.26),
        ("sqrt(abs(-n)) + ln(exp(1))", 3), ("1 / 0", math.inf), ("9^9^9^9", math.inf),
    ],
)  # fmt: skip
def test_expressions_have_their_usual_values(text, expected):
    assert value(text, n=4) == expected


@pytest.mark.parametrize(
    "text", ["p < 0.05", "not p", "p != 1", "p < 1 or false", "min(p, 1)", "p^0", "0 * p"]
)
def test_a_missing_value_stays_missing(text):
    missing, present = value(text, p=np.array([np.nan, 0.5]))
    assert math.isnan(missing) and not math.isnan(present)


@pytest.mark.parametrize(
    ("text", "picked"),
    [
        ("term == 'arm'", [True, False, True]), ("term != 'arm' or icc > 0.07", [False, True, False]),
        ("3 * icc == 0.15", [True, False, False]), ("not icc > 0.07", [True, False, False]),
        ("term > 1", [False, False, False]), ("term > 1 or term == 'age'", [False, True, False]),
    ],
)  # fmt: skip
def test_a_filter_picks_the_rows_where_it_is_true(text, picked):
    columns = {"term": ["arm", "age", "arm"], "icc": [0.05, 0.1, math.nan]}
    assert Filter.parse(text).holds(columns).tolist() == picked


def test_texts_compare_with_texts():
    assert value("test == 'a ≥ b'", test=np.array(["a ≥ b", "a >= b"])) == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "missing at the end"), ("n +", "missing at the end"), ("(n", "closing bracket"), ("n)", "unexpected"),
        ("sqr(n)", "Did you mean 'sqrt'"), ("log(n, 2)", "one argument, not 2"), ("max(n,1,000)", "has a comma"),
        ("max(p, 0,5)", "has a comma"), ("1e16", "past the limit"), ("n[0]", "no meaning"),
        ("__import__('os')", "no function '__import__'"), ("n if n else 1", "unexpected"),
    ],
)  # fmt: skip
def test_what_is_no_expression_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        expressions.parse(text)


def calls(functions, *arguments):
    return st.builds(expressions.call, st.sampled_from(functions), *arguments)


trees = st.recursive(
    st.builds(Constant, st.floats(0, 1e15).map(abs) | st.text("ab' ≥", max_size=3))
    | st.builds(Name, st.sampled_from(["n", "é", "null.p.value", "order", "e3"])),
    lambda inner: (
        calls(
            ["+", "-", "*", "/", "//", "%", "**", "and", "or", "min", *expressions.COMPARISONS], inner, inner
        )
        | calls(["negate", "not", "sqrt", "round"], inner)
    ),
    max_leaves=10,
)


@seeded
@given(trees)
def test_a_written_tree_parses_back_to_itself(tree):
    assert expressions.parse(write(tree)) == tree
    assert expressions.parse(readable(tree)) == tree


@pytest.mark.parametrize(
    "text",
    ["2 * n + 30 * k + 5 * n * k + 1", "a - (b - c)", "(a + b) * -c", "not a < b and (c or d)", "(-a) ** 2"],
)
def test_a_readable_text_has_only_the_brackets_that_it_needs(text):
    assert readable(expressions.parse(text)) == text


sums = st.recursive(
    st.sampled_from(["n", "2.0", "0.5", "3.0"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**", "<", ">=", "=="]), inner).map(" ".join)
        | inner.map("-{}".format)
        | inner.map("({} + 0.0)".format)
    ),
    max_leaves=8,
)


@seeded
@given(sums)
def test_precedence_is_pythons(text):
    try:
        expected = float(eval(text, {"n": 1.5}))  # the test's own text
    except (ArithmeticError, TypeError):
        return
    if not math.isnan(found := value(text, n=1.5)):  # where Python goes on with complex numbers
        assert found == pytest.approx(expected)


@seeded
@given(st.text(max_size=20) | st.lists(st.sampled_from([*"n1.e%()-^<=,'²’ ", "min", "not"])).map("".join))
def test_any_text_is_either_evaluated_or_refused(text):
    try:
        expression = Expression.parse(text)
        assert expression.evaluate(dict.fromkeys(expression.names, 2)).dtype == float
    except InputError as error:
        assert str(error).endswith((".", "?"))
