from dataclasses import replace

import pytest

from markleak.report.audit_text import (
    audit_finding,
    defence_answer,
    defence_table,
    security_answer,
    security_table,
    strength_answer,
    strength_table,
    use_answer,
)
from markleak.report.page import TableCell

LEAKS, PART, HIDDEN = (0.95, 0.05), (0.6, 0.05), (0.0, 0.05)
HIDDEN_BUT_UNREADABLE = (0.0, 0.4)


@pytest.mark.parametrize(
    ("strengths", "headline", "answer"),
    [
        ({20: LEAKS, 30: LEAKS}, "leaks its key at every readable", "No."),
        ({20: LEAKS, 30: HIDDEN_BUT_UNREADABLE}, "leaks its key at every readable", "No."),
        ({20: LEAKS, 30: HIDDEN}, "at some strengths", "Perhaps. At 30"),
        ({20: LEAKS, 30: PART}, "all or part of its key", "No."),
        ({20: PART, 30: HIDDEN}, "leaks part of its key", "Perhaps."),
        ({20: HIDDEN, 30: HIDDEN}, "did not find", "Perhaps."),
        ({20: HIDDEN_BUT_UNREADABLE}, "Even the key holder", "No:"),
    ],
)
def test_the_finding_follows_the_measurements(make_audit, strengths, headline, answer):
    audit = make_audit(strengths)
    assert headline in audit_finding(audit).headline
    assert strength_answer(audit).startswith(answer)


def test_a_key_that_an_excerpt_gave_away_is_not_called_hidden(make_audit):
    audit = make_audit({30: HIDDEN})
    whole, excerpt = audit.rows
    assert audit.outcome == "not found"
    assert replace(audit, rows=[whole, replace(excerpt, key_correlation=0.95)]).outcome == "partly"


def test_a_range_of_strengths_is_named_only_when_none_is_missing(make_audit):
    whole, broken = (
        audit_finding(make_audit({20: LEAKS, 25: second, 30: LEAKS, 35: LEAKS})).sentences[0]
        for second in (LEAKS, HIDDEN)
    )
    assert "every strength from 20 to 35" in whole
    assert "the key at 20, 30 and 35" in broken


def test_removal_is_claimed_only_for_a_mark_that_was_readable(make_audit):
    assert "can erase the message, and forge" in use_answer(make_audit({30: LEAKS}))
    assert "neither erase" in use_answer(make_audit({30: HIDDEN}))
    assert "erase" not in use_answer(make_audit({30: (0.95, 0.4)}))


def test_an_extrapolation_is_marked_wherever_it_is_quoted(make_audit):
    audit = make_audit({30: (0.85, 0.05)})
    (row,) = security_table(audit)
    assert security_answer(audit).count("extrapolated") == 2
    assert "extrapolated" in audit_finding(audit).facts[1][1]
    assert "extrapolated" in row["Correlation of 0.9"].text
    assert (
        "extrapolated" not in security_table(make_audit({30: LEAKS}))[0]["Correlation of 0.9"].text
    )


def test_a_table_gives_the_median_over_the_keys_and_their_range(make_audit):
    audit = make_audit({30: LEAKS})
    errors = (0.9, 0.1, 0.2)
    rows = [replace(audit.rows[0], seed=seed, key_error=each) for seed, each in enumerate(errors)]
    (row,) = strength_table(replace(audit, rows=rows))
    assert row["Key error"] == TableCell("0.200", "0.100–\N{WORD JOINER}0.900")


def test_two_targets_that_take_the_same_material_are_said_once(make_audit):
    audit = make_audit({30: LEAKS})
    exact = replace(audit, rows=[replace(row, key_correlation=1.0) for row in audit.rows])
    assert security_answer(exact).endswith("of 0.99 from at most 1,024 blocks (25% of a picture).")
    assert security_answer(audit).count(" from ") == 2


def with_defence(audit, defence, **measures):
    whole = replace(audit.rows[0], psnr=40.0)
    return replace(audit, rows=[whole, replace(whole, defence=defence, **{"psnr": 40} | measures)])


def test_a_defence_that_held_is_only_said_to_have_beaten_these_attempts(make_audit):
    answer = defence_answer(with_defence(make_audit({30: HIDDEN}), "natural"))
    assert answer.startswith("At equal distortion, with 1 key tried, the attack failed on natural")
    assert "raw samples (against its own assumption)" in answer


def test_equal_distortion_is_claimed_only_where_it_was_reached(make_audit):
    answer = defence_answer(with_defence(make_audit({30: LEAKS}), "improved", psnr=43.0))
    assert answer.startswith("At PSNRs up to 3\N{NO-BREAK SPACE}dB apart, the attack recovered")


@pytest.mark.parametrize(("errors", "forgery"), [(0.05, "worked"), (0.5, "failed")])
def test_a_circular_mark_is_judged_by_its_subspace_and_its_uses(make_audit, errors, forgery):
    measures = {"key_correlation": 0.3, "subspace_overlap": 0.98, "forgery_bit_error_rate": errors}
    audit = with_defence(make_audit({30: LEAKS}), "circular", **measures)
    assert defence_answer(audit).endswith(f"subspace: removal worked, and a forgery {forgery}.")
    assert defence_table(audit)[1]["Key"].text == "subspace leaks"


def test_removal_is_not_claimed_of_a_defence_that_was_unreadable(make_audit):
    audit = with_defence(make_audit({30: LEAKS}), "key-per-file", holder_bit_error_rate=0.4)
    assert "removal" not in defence_answer(audit)
    assert defence_answer(audit).endswith("could not read a key per file.")


def test_a_forgery_that_worked_with_one_key_is_not_said_to_have_failed(make_audit):
    audit = with_defence(make_audit({30: LEAKS}), "key-per-file")
    failed = [replace(audit.rows[1], seed=seed, forgery_bit_error_rate=0.5) for seed in (1, 2)]
    answer = defence_answer(replace(audit, rows=[*audit.rows, *failed]))
    assert answer.endswith("a forgery on another file worked with some keys.")


def test_of_two_keys_the_harder_is_named_beside_the_level(make_audit):
    audit = make_audit({30: LEAKS})
    easy = [replace(row, key_correlation=1.0) for row in audit.rows]
    rows = [*easy, *(replace(row, seed=1) for row in audit.rows)]
    answer = security_answer(replace(audit, rows=rows, settings=replace(audit.settings, keys=2)))
    assert "at most 1,024 blocks (25% of a picture, but the hardest of 2 keys took" in answer
