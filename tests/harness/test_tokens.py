from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atomicity_harness.tokens import Derivation, Token, read_token
from atomicity_model.schedule import Switch
from atomicity_report.model import UserError

TOKEN = Token(
    "test_é.py::test[a b]", (Switch("0.t1", "a.py:1:2w", 3, ""),), ("test", "KeyError"), {"a.py": "1f"}
)


def test_a_token_survives_the_round_trip():
    assert read_token(f" {TOKEN}\n") == TOKEN


def test_an_audits_token_names_its_calls():
    derivation = Derivation((("test_a.py::test", "test_a.py:3:4:3:9:call", 2),) * 2, 1, 30, True, False, True)
    token = replace(TOKEN, derivation=derivation)
    assert read_token(str(token)) == token
    with pytest.raises(UserError, match="damaged"):
        read_token(str(replace(token, derivation=derivation._replace(others=2))))


def test_a_token_of_another_version_says_so():
    with pytest.raises(UserError, match="of version 2"):
        read_token(str(TOKEN).replace("v1.", "v2."))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.text() | st.integers(0, len(str(TOKEN)) - 2).map(lambda length: str(TOKEN)[:length]))
def test_any_other_text_is_refused(text):
    with pytest.raises(UserError):
        read_token(text)
