import pytest

import markleak
from markleak.errors import InputError, KeyRoundsAway, naming


@pytest.mark.parametrize("kind", [InputError, KeyRoundsAway])
def test_an_error_gets_its_file_s_name_once_and_keeps_its_type(kind):
    with pytest.raises(kind) as raised, naming("outer.png"), naming("too"):
        raise kind("too small")
    assert str(raised.value) == "too: too small"


def test_a_warning_points_at_the_caller_s_own_line(camera):
    secret = markleak.embed(camera[::8, ::8], rng=0)[1]
    with pytest.warns(markleak.MarkleakWarning) as caught:
        markleak.remove(camera[::8, ::8], secret)
    assert [each.filename for each in caught] == [__file__]
