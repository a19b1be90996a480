import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atomicity_harness.tokens import Token, read_token
from atomicity_model.schedule import Switch
from atomicity_report.model import UserError

TOKEN = Token(
    "test_é.py::test[a b]", (Switch("0.t1", "a.py:1:2w", 3, ""),), ("test", "KeyError"), {"a.py": "1f"}
)


def test_a_token_survives_the_round_trip():
    assert read_token(f" {TOKEN}\n") == TOKEN


def test_a_token_of_another_version_says_so():
    with pytest.raises(UserError, match="of version 2"):
        read_token(str(TOKEN).replace("v1.", "v2."))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.text() | st.integers(0, len(str(TOKEN)) - 2).map(lambda length: str(TOKEN)[:length]))
def test_any_other_text_is_refused(text):
    with pytest.raises(UserError):
        read_token(text)
