import pytest

from markleak.errors import InputError, KeyRoundsAway, naming


@pytest.mark.parametrize("kind", [InputError, KeyRoundsAway])
def test_an_error_gets_its_file_s_name_once_and_keeps_its_type(kind):
    with pytest.raises(kind) as raised, naming("outer.png"), naming("too"):
        raise kind("too small")
    assert str(raised.value) == "too: too small"
