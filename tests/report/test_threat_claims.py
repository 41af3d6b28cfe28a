"""No sentence on the page or in the terminal claims more than the rows show.

The check reads the finished text, and compares it with the trials by rules of its own.
"""

import html
import re
from dataclasses import replace

import numpy as np
import pytest

from markleak.auditing.findings import FEW_FILES, KNOWLEDGE, OUT_OF_CALLS, THREATS, Trial
from markleak.cli.audit import _show
from markleak.report import audit_page, threat_page, threat_samples
from markleak.report.page import FigurePanel

NAMES = "|".join(THREATS)
ANSWERS = r"\d+ files?|in part|inconclusive|fragile|not found|not run|no payload"
# What each phrase needs of an audit, and of the strength that fared worst.
NEEDS = {
    "no leak": lambda audit, _: audit.outcome == "not found",
    "no threat was achieved": lambda audit, _: not any(t.achieved for t in audit.trials),
    "no attack was run": lambda audit, _: not audit.trials,
    "were not tried": lambda audit, _: not audit.trials,
    "own decoder cannot read": lambda audit, _: audit.outcome == "unreadable",
    "the mark is fragile": lambda audit, _: any(
        each.baseline.fragile for each in audit.threat_audits
    ),
    "no difference": lambda _, worst: not worst.profile.key_matters,
    "other keys read": lambda _, worst: worst.profile.guesses_read,
    "make a wrong key fail": lambda _, worst: worst.profile.guesses_read,
    "same pattern in every file": lambda _, worst: worst.profile.family == "pattern",
    "it repeats in blocks": lambda _, worst: worst.profile.block,
    "let the key place the bits": lambda _, worst: worst.profile.public_layout,
    "hide what is quantised": lambda _, worst: worst.profile.family == "quantiser",
    "bind the mark": lambda audit, _: any(t.clear for t in rows_of(audit, "copy")),
    "authenticate the": lambda audit, _: any(t.clear for t in rows_of(audit, "forge")),
    "encrypt the": lambda audit, _: any(t.clear for t in rows_of(audit, "read")),
    "removal: achieved": lambda audit, _: any(t.achieved for t in rows_of(audit, "remove")),
    "copy: achieved": lambda audit, _: any(t.achieved for t in rows_of(audit, "copy")),
    "the learned mark": lambda audit, _: any(t.achieved for t in rows_of(audit, "copy")),
    "perhaps. at 30": lambda _, worst: worst.outcome not in ("leaks", "partly"),
}


def rows_of(audit, threat):
    return [trial for trial in audit.trials if trial.threat == threat]


def fewest(audit, threat):
    return min((t.files for t in rows_of(audit, threat) if t.achieved), default=None)


def overclaims(text, audit):
    """Whatever in the text the audit's rows do not bear out."""
    text = " ".join(text.lower().split())
    faults = [each for each, need in NEEDS.items() if each in text and not need(audit, audit.worst)]
    faults += re.findall(r"\b(?:is|are|looks|seems) (?:safe|secure)\b", text)

    enough = r"(code alone|one|\d+)(?: marked files?)? (?:is|are) enough to ([a-z, ]+?) this mark"
    named = set()
    for groups in re.findall(enough + r"(?:, and (\d+)[a-z ]*? to ([a-z, ]+?) it\b)?", text):
        for count, threats in (groups[:2], groups[2:]):
            for threat in re.findall(NAMES, threats):
                named.add(threat)
                needed = fewest(audit, threat)
                if needed is None or needed > int({"code alone": 0, "one": 1}.get(count, count)):
                    faults.append(f"{count} to {threat}")
    faults += [f"silent on {t}" for t in THREATS if fewest(audit, t) is not None and t not in named]

    for threat, answer in re.findall(rf"\b({NAMES}): ({ANSWERS})", text):
        rows, needed = rows_of(audit, threat), fewest(audit, threat)
        holds = {
            "in part": any(t.clear for t in rows),
            "inconclusive": any((t.success or 0) >= 0.8 for t in rows),
            "fragile": any(each.baseline.fragile for each in audit.threat_audits),
            "not found": not all(t.cut_short for t in rows),
            "not run": all(t.cut_short for t in rows),
            "no payload": not audit.worst.payload_bits,
        }
        said = int(answer.split()[0]) if answer[0].isdigit() else None
        if said != needed or not holds.get(answer, True):
            faults.append(f"{threat}: {answer}")

    scored = [t for t in audit.trials if t.success is not None]
    for numbers in re.findall(r"([\d.]+)% \((\d+)–(\d+)%\); control ([\d.]+)%", text):
        success, low, high, control = (float(each) / 100 for each in numbers)
        near = (
            t for t in scored if max(abs(t.success - success), abs(t.control - control)) < 0.006
        )
        if not any(low <= t.low + 1e-6 and t.high - 1e-6 <= high for t in near):
            faults.append(f"the score {numbers}")

    run = [t for t in audit.trials if not t.cut_short]
    for files in re.findall(r"(?:no leak in|up to) (\d+) (?:marked )?file", text):
        faults += [f"{files} files tried"] * all(t.files != int(files) for t in run)
    for trials in re.findall(r"in (\d+) trials?", text):
        faults += [f"{trials} trials"] * (int(trials) > len(run))
    if audit.outcome == "not found" and audit.worst.files < FEW_FILES:
        faults += ["silent on too few files"] * ("too little material" not in text)
    return faults


@pytest.fixture
def texts(monkeypatch, capsys):
    """The words of the page, of the terminal and of results.json. Nothing is drawn."""
    for module in (audit_page, threat_page, threat_samples):
        monkeypatch.setattr(module, "panel", lambda *words, **_: FigurePanel(*words[:2], ""))

    def read(audit):
        page = audit_page.audit_page(audit).decode().partition("<main>")[2]
        page = re.sub(r"<h2>(\w+) <small>.*?</h2>\s*<b>", r"\1: ", page)
        _show(audit)
        return {
            "page": html.unescape(re.sub("<[^>]*>", " ", page)),
            "terminal": capsys.readouterr().out,
            "json": audit_page.audit_json(audit)["finding"],
        }

    return read


def test_no_outcome_is_overstated(outcomes, texts):
    for name, audit in outcomes.items():
        for place, text in texts(audit).items():
            assert overclaims(text, audit) == [], (name, place)


def test_nor_are_results_drawn_at_random(of_watermarker, make_threat_audit, make_trial, texts):
    random, seen = np.random.default_rng(0), set()

    def trials(files, threats, controls, reach):
        for threat in threats:
            for count in (0, 1, 2, files):
                way = {"attack": str(random.choice(["a", "b"])), "knowledge": KNOWLEDGE[count % 3]}
                if random.random() < 0.2:
                    note = OUT_OF_CALLS if random.random() < 0.3 else "it found no mark"
                    yield Trial(threat=threat, files=count, note=note, **way)
                    continue
                success, preview = (reach * random.random() + random.normal(0, 0.1, 2)).clip(0, 1)
                control = controls["blur"] if threat == "remove" else 0.0
                clear = bool(success - control > 0.4 and random.random() < 0.7)
                measures = {"preview": preview, "control": control, "clear": clear}
                yield make_trial(threat, count, round(success, 2), **way, **measures)

    for case in range(120):
        files, bits = int(random.choice([4, 32])), int(random.choice([0, 16]))
        found = []
        for strength in (None,) if case % 3 else (1, 2):
            controls = {"blur": float(random.choice([0, 0.3, 0.9]))}
            made = trials(files, THREATS[: 4 if bits else 2], controls, random.uniform(0, 1.3))
            design = {"files": files, "bits": bits, "strength": strength, "controls": controls}
            found.append(make_threat_audit(list(made), exhibit=None, **design))
        audit = of_watermarker(*found)
        seen.add(audit.outcome)
        for place, text in texts(audit).items():
            assert overclaims(text, audit) == [], (case, place)
    assert seen == {"leaks", "partly", "not found"}


@pytest.mark.parametrize(
    ("words", "rows"),
    [
        ("leaks", "not found"),
        ("not found", "leaks"),
        ("keyless", "leaks"),
        ("partly", "not found"),
        ("fragile", "not found"),
        ("not found", "few files"),
        ("not found", "cut short"),
        ("outside, not on parts", "outside, not found"),
    ],
)
def test_the_check_fails_on_another_audits_words(outcomes, texts, words, rows):
    found = texts(outcomes[words])
    assert overclaims(found["page"], outcomes[rows])
    assert overclaims(found["terminal"], outcomes[rows])


def test_the_check_fails_on_one_changed_number(outcomes, texts):
    audit = outcomes["leaks"]
    text = texts(audit)["page"]
    for true, false in (("Success 90%", "Success 99%"), ("and 8 to", "and 4 to")):
        assert overclaims(text.replace(true, false), audit)


@pytest.mark.parametrize(
    ("name", "outcome", "headline"),
    [
        ("leaks", "leaks", "2 marked files are enough to remove this mark, and 8 to copy it"),
        ("keyless", "leaks", "The scheme's code alone is enough to remove, copy, read and forge"),
        ("keyless, unbroken", "leaks", "This scheme's key makes no difference"),
        ("guessable", "leaks", "Other keys read this mark"),
        ("partly", "partly", "An attacker can copy this mark in part"),
        ("not found", "not found", "These attacks found no leak in 32 marked files"),
        ("inconclusive", "not found", "An attack scored high"),
        ("fragile", "not found", "but the mark is fragile"),
        ("few files", "not found", "too little material"),
        ("too few hosts", "not found", "too little material"),
        ("cut short", "not found", "some were cut short"),
        ("unreadable", "unreadable", "cannot read its own mark"),
        ("strengths", "leaks", "At strength 4, 2 marked files"),
        ("built-in, both leak", "leaks", "At 30 dB, 2 marked files"),
        ("built-in, key leaks", "leaks", "leaks its key"),
        ("built-in, threats leak", "leaks", "At 30 dB, 2 marked files"),
        ("built-in, threats in part", "partly", "copy this mark in part"),
        ("built-in, few files", "not found", "too little material"),
        ("built-in, too few parts", "leaks", "leaks its key"),
        ("outside, leaks", "leaks", "At 30 dB, 2 marked files"),
        ("outside, not on parts", "outside", "outside what markleak can judge"),
    ],
)
def test_the_headline_agrees_with_the_outcome(outcomes, texts, name, outcome, headline):
    assert outcomes[name].outcome == outcome
    assert headline in texts(outcomes[name])["terminal"].splitlines()[0]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("not found", "Tried: 1 attack in 2 trials, with up to 32 files."),
        ("one guess", "Of 24 guessed keys, 1 read the mark."),
        ("fragile", "so it is not a leak"),
        ("cut short", "The limit on calls left out 1 trial."),
        ("strengths", "At strength 0.1, the scheme cannot read its own mark."),
        ("built-in, too few parts", "too few distinct parts"),
        ("built-in, key leaks", "The four threats differ from this"),
        ("built-in, blocks unreadable", "the threats' repeated payload can be read"),
        ("outside, leaks", "It quantises."),
    ],
)
def test_what_limits_a_result_is_said_in_both_places(outcomes, texts, name, words):
    found = texts(outcomes[name])
    assert all(words in " ".join(found[place].split()) for place in ("page", "terminal"))


def test_a_line_of_the_table_never_outruns_its_threat(
    of_watermarker, make_threat_audit, make_trial, texts
):
    lucky = make_trial("copy", 4, 0.6, "b", preview=0.1)
    audit = of_watermarker(make_threat_audit([make_trial("copy", 4, 0.1, preview=0.3), lucky]))
    table = texts(audit)["page"].partition("What was tried")[2]
    assert audit.outcome == "not found"
    assert "in part" not in table
    assert "not achieved" in table


def test_the_terminals_tables_are_narrow(make_audit, texts):
    audit = make_audit({30: (0.95, 0.05)})
    whole = replace(audit.rows[0], psnr=40.0)
    others = [replace(whole, defence=name) for name in ("improved", "key-per-file")]
    others.append(replace(whole, defence="natural", holder_bit_error_rate=0.4))
    printed = texts(replace(audit, rows=[whole, *others]))["terminal"]
    assert max(map(len, printed.splitlines())) < 100
    assert "* The key holder cannot read the mark." in printed
