"""The watermarker contract, clause by clause. Whole audits are in test_threats.py."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scheme_samples
from scheme_samples import decode, embed, pictures, scheme

import markleak
from markleak.auditing.parts import SampleFormat
from markleak.auditing.settings import parse_strengths
from markleak.auditing.watermarker import Watermarker, load_watermarker

(HOST,) = pictures(1)
GREY = SampleFormat("image", HOST.shape, 1, "uint8", (0, 255), 255.0)
SOUND = SampleFormat("audio", (300,), 1, "float32", None, 2.0, 8000)
PAYLOAD = np.array([1, 0, 0, 1], np.uint8)


def loaded(given, format=GREY, **options):
    with load_watermarker(given) as code:
        return Watermarker(code, format, **options)


def round_trip(given):
    marker = loaded(given)
    return marker.read(marker.embed(HOST, PAYLOAD, 5), 5, HOST).tolist()


class Instance:
    def __init__(self):
        self.payload_bits = 4

    def embed(self, host, payload, key):
        return embed(host, payload, key)

    def decode(self, host, key):
        """Its name for the marked samples does not ask for the unmarked ones."""
        return decode(host, key)


class Static:
    payload_bits = np.int64(4)
    embed, decode = staticmethod(embed), staticmethod(decode)


@pytest.mark.parametrize("given", [scheme(), Instance(), Static])
def test_any_object_with_the_attributes_will_do(given):
    assert round_trip(given) == [1, 0, 0, 1]
    assert loaded(given).code.blind


def test_so_will_a_module_a_file_and_a_name_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(scheme_samples, "payload_bits", 4, raising=False)
    (tmp_path / "beside_glue.py").write_text("from scheme_samples import *")
    (glue := tmp_path / "glue.py").write_text("from beside_glue import *")
    (named := tmp_path / "named.py").write_text(
        "import markleak, beside_glue as b\nmine = b.scheme()\ndel b"
    )
    for given in (scheme_samples, "scheme_samples", glue, str(glue), f"{named}:mine"):
        assert round_trip(given) == [1, 0, 0, 1]
    assert str(tmp_path) not in sys.path
    with pytest.raises(markleak.InputError, match="name one of mine after a colon"):
        loaded(named)
    with pytest.raises(markleak.InputError, match=r"named\.py has no object other"):
        loaded(f"{named}:other")


@pytest.mark.parametrize(
    ("value", "strengths"),
    [
        ("2", (2,)),
        ("1, -2.5,1e1,1", (1, -2.5, 10.0)),
        ([1, 2.5], (1, 2.5)),
        (np.array([3, 0]), (3, 0)),
        (np.float32(0.5), (0.5,)),
        (range(2), (0, 1)),
    ],
)
def test_strengths_keep_their_order_and_their_type(value, strengths):
    assert repr(parse_strengths(value)) == repr(strengths)


@pytest.mark.parametrize("value", ["", "strong", "1,,2", "nan", [], [None], [[1, 2]]])
def test_a_strength_must_be_a_number(value):
    with pytest.raises(markleak.InputError, match="give numbers"):
        parse_strengths(value)


@pytest.mark.parametrize(
    "function",
    [
        lambda host, payload, key, strength=7: host + strength,
        lambda host, payload, key, *, strength=7: host + strength,
        partial(lambda host, payload, key, strength: host + strength, strength=7),
    ],
)
def test_a_strength_is_passed_or_else_left_at_its_default(function):
    for strength, added in ((None, 7), (0, 0), (2, 2)):
        marker = loaded(scheme(embed=function), strength=strength)
        assert np.array_equal(marker.embed(HOST, PAYLOAD, 0), HOST + added)


def test_a_function_gets_what_it_names_and_no_more():
    given = []

    def naming(marked, key, host, sample_rate, strength=1):
        given.append((host[0], sample_rate, strength))

    host = np.full(300, 0.5, np.float32)
    for function in (naming, lambda marked, key, **more: given.append(more)):
        loaded(scheme(decode=function), SOUND, strength=-0.5).read(0 * host, 0, host)
    loaded(scheme(decode=lambda marked, key, sample_rate: given.append(sample_rate))).read(
        HOST, 0, HOST
    )
    assert given == [(0.5, 8000, -0.5), {}, None]


@pytest.mark.parametrize(
    "bits",
    [
        [1, 0, 0, 1],
        (1, 0, 0, 1),
        [True, False, False, True],
        [1, -1, -1, 1],
        np.sign([0.3, -2, 0, 5]),
        np.eye(2),
    ],
)
def test_bits_come_in_many_forms(bits):
    assert round_trip(scheme(decode=lambda marked, key: bits)) == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("result", "score"),
    [(0.25, 0.25), (np.array([3]), 3), (np.True_, 1), (False, 0), (None, None), (np.nan, None)],
)
def test_a_detector_gives_a_score_a_bool_or_nothing(result, score):
    marker = loaded(scheme(payload_bits=0, detect=lambda marked, key: result))
    assert marker.read(HOST, 0, HOST) == score


@pytest.mark.parametrize("threshold", [-3, 0, 1, 4.5])
def test_a_bool_is_not_overruled_by_the_threshold(threshold):
    marker = loaded(scheme(payload_bits=0, threshold=threshold, detect=lambda _, key: key == 1))
    assert marker.read(HOST, 0, HOST) < threshold < marker.read(HOST, 1, HOST)


def test_the_result_is_rounded_and_clipped_to_the_hosts_type():
    values = np.resize([-7.0, 1.4, 1.6, 300.0], HOST.shape)
    marked = loaded(scheme(embed=lambda *_: values)).embed(HOST, PAYLOAD, 0)
    assert (marked.dtype, marked[0, :4].tolist()) == (np.uint8, [0, 1, 2, 255])


def test_a_function_may_edit_its_arguments():
    def wipe(*arrays):
        for each in arrays:
            each[:] = 0

    marker = loaded(
        scheme(
            embed=lambda host, payload, key: wipe(host, payload) or host,
            decode=lambda marked, key, host: wipe(marked, host),
        )
    )
    host, payload = HOST.copy(), PAYLOAD.copy()
    marker.embed(host, payload, 0)
    assert marker.read(host, 0, host) is None
    assert np.array_equal(host, HOST)
    assert np.array_equal(payload, PAYLOAD)


def test_only_the_first_calls_that_print_are_shown_and_not_among_the_results(capsys):
    def chatty(marked, key):
        if key % 2:
            print("out", key)
            print("err", key, file=sys.stderr)

    marker = loaded(scheme(decode=chatty))
    for key in range(100):
        marker.read(HOST, key, HOST)
    out, err = capsys.readouterr()
    *shown, last = err.splitlines()
    assert (out, shown) == ("", ["out 1", "err 1", "out 3", "err 3"])
    assert "prints is hidden" in last


def test_threads_take_turns_in_a_users_function():
    both = threading.Barrier(2)

    def meeting(marked, key):
        both.wait(timeout=0.2)

    marker = loaded(scheme(decode=meeting), lenient=True)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda key: marker.read(HOST, key, HOST), (0, 1)))
    assert both.broken


def raising(*_):
    return {}["missing"]


@pytest.mark.parametrize("function", [raising, lambda *_: []])
def test_a_decoder_that_fails_later_on_says_no_mark(function):
    marker = loaded(scheme(decode=function), lenient=True)
    assert (marker.read(HOST, 0, HOST), marker.raised) == (None, 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (object(), r"has no embed\(host, payload, key\)"),
        (Instance, "is a class: give an instance"),
        (scheme(payload_bits=None), "no usable payload_bits"),
        (scheme(payload_bits=-1), "no usable payload_bits"),
        (scheme(payload_bits=0), r"no detect\(marked, key\), which it needs"),
        (scheme(threshold="high"), "give a number"),
        (scheme(decode=None), r"no decode\(marked, key\)"),
        (scheme(decode=lambda marked: 0), r"define it as decode\(marked, key\)"),
        (scheme(embed=lambda h, p, k, strength: h), "no default for `strength`"),
        (
            scheme(embed=raising),
            r"^embed\(\) in SimpleNamespace raised KeyError: 'missing' \(test_watermarker.py, line "
            r"\d+\); it was given uint8 samples of shape \(32, 32, 3\)$",
        ),
        (scheme(decode=raising), r"^decode\(\) in SimpleNamespace raised KeyError"),
        (scheme(embed=lambda *_: sys.exit("no model")), "SystemExit: no model"),
        (scheme(embed=lambda host, *_: host[1:]), r"shape \(31, 32, 3\) for a host"),
        (scheme(embed=lambda *_: None), "returned a NoneType"),
        (scheme(embed=lambda host, *_: host * np.nan), "NaN"),
        (scheme(embed=lambda host, *_: host[..., ::-1]), "BGR"),
        (scheme(embed=lambda host, *_: host / 255), "the host's own units"),
        (scheme(decode=lambda *_: [0, 1]), "returned 2 bits, but payload_bits is 4"),
        (scheme(decode=lambda *_: [0.2, 0.9, 0, 1]), "other than 0 and 1"),
        (scheme(decode=lambda *_: (PAYLOAD, 0.9)), "returned a tuple"),
        (scheme(payload_bits=0, embed=lambda h, *_: h, detect=lambda *_: [1, 2]), "one score"),
    ],
)
def test_a_faulty_scheme_gets_a_clear_message_and_no_folder(tmp_path, given, cause):
    host = np.dstack(pictures(3))
    with pytest.raises(markleak.InputError, match=cause):
        markleak.audit(host, tmp_path / "out", watermarker=given, workers=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"watermarker": Instance(), "strength": 2}, "has no argument `strength`"),
        ({"strength": 2}, "use dwr"),
        ({"watermarker": scheme(), "dwr": 30}, "dwr does not apply"),
        ({"watermarker": scheme(), "block": 8}, "block does not apply"),
        ({"watermarker": scheme(), "files": 0}, "files must be"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, cause):
    with pytest.raises(markleak.InputError, match=cause):
        markleak.audit(HOST, **options)
