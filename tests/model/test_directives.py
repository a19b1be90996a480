import pytest

from atomicity_model.directives import Directive, find_directives, may_have_directives, spell


def test_a_directive_knows_its_place():
    text = "x = 1\né = 2  # noqa # atomicity: release a.b, c  # why\n    # atomicity: shared\n"

    assert find_directives(text) == [
        Directive("release", "a.b, c", 2, 8, False, (15, 35)),
        Directive("shared", "", 3, 5, True, (5, 24)),
    ]


def test_text_in_strings_is_no_directive():
    text = "a = '# atomicity: shared'\nb = '''\n# atomicity: shared\n'''  # atomicity: color ink\n"

    assert [(each.verb, each.line) for each in find_directives(text)] == [("color", 4)]


def test_a_verb_is_matched_whole():
    text = "# atomicity: colorcheck x\n# atomicity: color red ink\n# atomicity: color-me y\n"

    assert [each.first_word for each in find_directives(text, "color")] == ["red"]


def test_a_file_that_does_not_parse_is_still_read():
    assert find_directives("def f(:\n    x = (  # atomicity: shared\n")[0].line == 2


@pytest.mark.parametrize(
    ("comment", "rules", "covered"),
    [
        ("# atomicity: ignore because [so]", ["all"], "# atomicity: ignore"),
        ("#atomicity :ignore [a, b c] why", ["a", "b", "c"], "#atomicity :ignore [a, b c]"),
        ("# atomicity: ignore[]", [], "# atomicity: ignore[]"),
        (spell("ignore", "a")[:-1], ["a"], "# atomicity: ignore[a"),
    ],
)
def test_what_an_ignore_names(comment, rules, covered):
    [directive] = find_directives(comment)

    assert may_have_directives(comment.encode())
    assert (directive.rules, comment[: directive.span[1] - 1]) == (rules, covered)
