from hypothesis import given, settings
from hypothesis import strategies as st

from simsize.question.differences import between, carry_over, same

ranges = st.fixed_dictionaries({"min": st.sampled_from([1, 1.0, 2]), "max": st.integers(5, 6)})
tables = st.dictionaries(st.sampled_from("ab"), ranges | st.just({"choices": [1, 2]}), min_size=1)
scenarios = st.dictionaries(
    st.sampled_from("st"), st.dictionaries(st.sampled_from("xy"), st.integers(0, 1)), min_size=1
)
documents = st.fixed_dictionaries(
    {"design": tables, "scenarios": scenarios}, optional={"confidence": st.just(0.9)}
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(documents, documents)
def test_without_a_revision_the_edited_file_is_the_new_document(before, after):
    assert same(carry_over(before, before, after), after)
    assert bool(between(before, after)) != same(before, after)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(documents, documents)
def test_a_file_that_was_not_edited_changes_nothing(current, file):
    assert same(carry_over(current, file, file), current)


def test_removing_a_files_last_constraint_keeps_one_that_was_added_by_a_revision():
    current = {"constraints": {"a": "n > 1", "b": "n < 9"}}
    assert carry_over(current, {"constraints": {"a": "n > 1"}}, {}) == {"constraints": {"b": "n < 9"}}
