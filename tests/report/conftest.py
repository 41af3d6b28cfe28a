"""Results made to order, so that each kind of page can be tested without the work behind it."""

from dataclasses import replace

import numpy as np
import pytest

from markleak.auditing.findings import (
    OUT_OF_CALLS,
    PLAIN_MEAN,
    THREATS,
    Baseline,
    Exhibit,
    SchemeProfile,
    ThreatAudit,
    Trial,
    interval,
)
from markleak.auditing.hosts import AuditHost
from markleak.auditing.parts import SampleFormat
from markleak.auditing.results import Audit, AuditRow
from markleak.auditing.settings import AuditSettings
from markleak.estimate import Estimate, Evidence, FileSpan
from markleak.media import open_source


@pytest.fixture(scope="session")
def make_estimate():
    def make(counts=((1, 8, 8),), block=(8, 8), verdict="message", **changes):
        random = np.random.default_rng(0)
        files = tuple(FileSpan(f"file {number}", each) for number, each in enumerate(counts))
        key = random.normal(size=block) * (verdict != "none")
        usual = {
            "key": key,
            "key_zero": 0 * key,
            "key_sd": np.full(block, 0.05),
            "bit_probability": random.beta(0.1, 0.1, sum(each.n_blocks for each in files)),
            "evidence": Evidence(50 * (verdict != "none"), 40 if verdict == "message" else -2),
            "scheme": "on-off",
            "method": "adaptive",
            "offset": (0,) * len(block),
            "converged": True,
            "trace": np.array([1, 0.1, 0.0]),
        }
        return Estimate(verdict=verdict, block=block, files=files, **usual | changes)

    return make


@pytest.fixture(scope="session")
def make_audit(camera):
    def make(strengths, host=camera):
        """`strengths` maps each DWR to the key correlation and the key holder's bit errors."""
        rows = [
            AuditRow(
                experiment="strength" if n_blocks == 4096 else "exposure",
                defence="none",
                dwr=dwr,
                seed=0,
                distortion="none",
                attack="blind",
                n_blocks=n_blocks,
                n_blocks_asked=n_blocks,
                verdict="message",
                key_correlation=correlation * share,
                key_error=1 - correlation * share,
                bit_error_rate=errors,
                holder_bit_error_rate=errors,
                removal_bit_error_rate=0.5 if correlation > 0.9 else errors,
                forgery_bit_error_rate=errors if correlation > 0.9 else 0.5,
            )
            for dwr, (correlation, errors) in strengths.items()
            for n_blocks, share in ((4096, 1), (1024, 0.8))
        ]
        design = {"scheme": "on-off", "block": (8, 8), "channel": "luma", "gain": "none"}
        settings = AuditSettings(dwrs=tuple(strengths), keys=1, seed=0, defence="none", **design)
        hosts = [AuditHost(open_source(host), 0, ((64, 64),), None, 1.0, "")]
        return Audit(settings=settings, hosts=hosts, versions={}, rows=rows, focus=min(strengths))

    return make


NO_PATTERN = {"family": "host-dependent", "block": None, "carriers": None, "public_layout": False}
PICTURE = SampleFormat("image", (64, 64), 1, "|u1", (0, 255), 255.0)


def scored(threat, files, success, attack="adaptive, whole file", **changes):
    """A trial as the judge would make it, on 12 hosts."""
    low, high = interval(success, 12)
    usual = {
        "knowledge": "known payloads" if threat in ("read", "forge") else "same payload",
        "preview": success,
        "exact": 1 - success if threat == "remove" else success**4,
        "control": 0.0,
        "control_name": "noise" if threat == "remove" else "chance",
        "clear": success - changes.get("control", 0) >= 0.4,
    }
    measures = usual | changes | {"success": success, "low": low, "high": high}
    return Trial(threat=threat, attack=attack, files=files, **measures)


def threat_audit(trials, *, format=PICTURE, files=32, bits=16, strength=None, **changes):
    """`changes` are to the baseline, the profile or the audit, whichever has such a field."""
    baseline = Baseline(genuine=1.0, unmarked=0.5, readable=True, psnr=42.0, controls={"blur": 0.1})
    profile = SchemeProfile(
        **{"key_matters": True, "guesses": 24, "guesses_read": 0, "scrambles": False},
        **{"family": "pattern", "in_samples": 0.99, "in_spectrum": 0.1, "channel": "luma"},
        **{"masked": False, "band": (0.1, 0.5), "block": (8, 8), "public_layout": True},
    )
    baseline, profile = (
        replace(each, **{name: changes.pop(name) for name in vars(each) if name in changes})
        for each in (baseline, profile)
    )
    found = ThreatAudit(
        **{"strength": strength, "payload_bits": bits, "format": format, "files": files},
        **{"own": 4, "scored": 12, "baseline": baseline, "profile": profile, "calls": 900},
        trials=[replace(each, strength=strength) for each in trials],
    )
    random, shape = np.random.default_rng(0), (*format.shape, format.channels)
    host = format.lowest + format.full_scale * random.uniform(0.3, 0.7, shape)
    mark, noise = 0.02 * format.full_scale * random.normal(size=(2, *shape))
    exhibit = Exhibit(format.fitted(host), format.fitted(host + mark), mark)
    if removal := found.best("remove"):
        exhibit = replace(exhibit, removal=removal, attacked=format.fitted(host + noise))
    if forgery := found.best("copy"):
        learned = mark * forgery.success + noise * (1 - forgery.success)
        forged = format.fitted(host + learned)
        exhibit = replace(exhibit, forgery=forgery, forged=forged, learned_mark=learned)
    return replace(found, **{"exhibit": exhibit} | changes)


@pytest.fixture(scope="session")
def make_threat_audit():
    return threat_audit


@pytest.fixture(scope="session")
def make_trial():
    return scored


@pytest.fixture(scope="session")
def of_watermarker(make_audit):
    plain = make_audit({30: (0, 0)})

    def make(*found, name="scheme.py"):
        settings = replace(plain.settings, dwrs=(), watermarker=name)
        sources = [plain.hosts[0].source]
        return Audit(settings=settings, sources=sources, hosts=(), versions={}, threat_audits=found)

    return make


@pytest.fixture(scope="session")
def outcomes(of_watermarker, make_audit):
    """An audit for each thing that a page may have to say."""

    def failing(files=32, threats=THREATS):
        return [scored(threat, count, 0.05) for threat in threats for count in (1, files)]

    def own(trials, **changes):
        return of_watermarker(threat_audit(trials, **changes))

    def built_in(key, trials, **changes):
        found = threat_audit(trials, strength=30, **changes)
        return replace(make_audit({30: key}), threat_audits=[found])

    def outside(audit):
        settings = replace(audit.settings, embedder="mine.py:embed")
        return replace(audit, settings=settings, rows=(), focus=None, outside="It quantises.")

    rising = [scored("copy", 2**power, 0.3 + 0.2 * power) for power in range(4)]
    mean = [scored("copy", 2**power, 0.1 * power, PLAIN_MEAN) for power in range(6)]
    leaking = [*rising, *mean, scored("remove", 2, 0.9), *failing(threats=("read", "forge"))]
    cut = Trial(
        threat="forge", attack="own key", knowledge="known payloads", files=1, note=OUT_OF_CALLS
    )
    nothing = {"baseline": None, "profile": None, "exhibit": None}
    unreadable = {"genuine": 0.55, "readable": False, "controls": {}}
    return {
        "leaks": own(leaking),
        "keyless": own([scored(t, 0, 1.0, "own key") for t in THREATS], key_matters=False),
        "keyless, unbroken": own(failing(), key_matters=False, guesses=0),
        "guessable": own(failing(), guesses_read=19),
        "one guess": own(failing(), guesses_read=1),
        "partly": own([*failing(), *rising[:3]]),
        "not found": own(failing(), **NO_PATTERN),
        "inconclusive": own([*failing(), scored("copy", 8, 0.95, clear=False)]),
        "fragile": own([*failing(), scored("remove", 4, 1.0, control=0.9)], controls={"JPEG": 0.9}),
        "few files": own(failing(4), files=4),
        "cut short": own([*failing(threats=THREATS[:3]), cut]),
        "no payload": own([scored("copy", 1, 1.0), scored("remove", 8, 0.9)], bits=0),
        "unreadable": own([], **unreadable),
        "too few hosts": own([], files=0, **nothing),
        "strengths": of_watermarker(
            threat_audit([], strength=0.1, **unreadable),
            threat_audit(failing(), strength=1),
            threat_audit(leaking, strength=4),
        ),
        "built-in, both leak": built_in((0.95, 0.05), leaking),
        "built-in, key leaks": built_in((0.95, 0.05), failing()),
        "built-in, threats leak": built_in((0.0, 0.05), leaking),
        "built-in, threats in part": built_in((0.0, 0.05), [*failing(), *rising[:3]]),
        "built-in, blocks unreadable": built_in((0.95, 0.4), leaking),
        "built-in, few files": built_in((0.0, 0.05), failing(4), files=4),
        "built-in, too few parts": built_in((0.95, 0.05), [], files=0, **nothing),
        "built-in, parts unreadable": built_in((0.95, 0.05), [], **unreadable),
        "outside, leaks": outside(built_in((0, 0), leaking)),
        "outside, not found": outside(built_in((0, 0), failing())),
        "outside, not on parts": outside(
            built_in((0, 0), [], notes=["The mark could not be put on parts."], **nothing)
        ),
    }
