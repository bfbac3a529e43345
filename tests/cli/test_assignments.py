import pytest

from streampsd.cli.assignments import assignments
from streampsd.core.errors import InputError


def test_values_are_toml_or_bare_text_and_dots_reach_into_tables():
    words = ["a=1", " b = m/s ", "c=[[1, 2]]", "t={x=true}", "t.y=k=v", "a=2.5"]
    expected = {"a": 2.5, "b": "m/s", "c": [[1, 2]], "t": {"x": True, "y": "k=v"}}
    assert assignments(words, "") == expected


@pytest.mark.parametrize(
    ("words", "cause"), [(["a"], "as in x=1, not 'a'"), (["t=3", "t.y=1"], "t was set to 3")]
)
def test_a_bad_word_is_named(words, cause):
    with pytest.raises(InputError, match=cause):
        assignments(words, "x=1")
