"""The part of an audit's page that is about the four threats."""

from dataclasses import dataclass
from functools import partial

from markleak.auditing.findings import ACHIEVED, MOST_EXCESS, Threat, ThreatAudit
from markleak.auditing.results import Audit
from markleak.report import threat_tables as tables
from markleak.report.page import FigurePanel, Table, panel
from markleak.report.text import capital, decibels, percent
from markleak.report.threat_advice import Advice, advice
from markleak.report.threat_figures import draw_success
from markleak.report.threat_samples import mark_panels, sample_panels
from markleak.report.threat_text import short_answer, strength_name
from markleak.report.threat_verdicts import ThreatVerdict, verdicts

_MEANINGS: dict[Threat, str] = {
    "remove": "At 100% the decoder does no better than on an unmarked host. It may still give "
    "bits, but other ones.",
    "copy": f"For a decoder that makes no errors, {percent(ACHIEVED)} is nine bits in ten right, "
    "and not the whole payload.",
    "read": "Without known payloads, the bits are read only up to their order and signs.",
    "forge": "As for a copy, but the attacker chooses the payload.",
}
_WITHOUT_PAYLOAD: dict[Threat, str] = {
    "remove": "At 100% the detector fires no more often than on unmarked hosts.",
    "copy": "At 100% the detector fires as often as on files that you marked.",
}


@dataclass(frozen=True)
class ThreatSections:
    """What the template needs. `at` names the strength that is shown, if there were several."""

    attacked: bool
    at: str
    sound: bool
    advice: list[Advice]
    curves: list[FigurePanel]
    scoring: str
    strengths: Table
    samples: list[FigurePanel]
    marks: list[FigurePanel]
    study: dict[str, str]
    baseline: dict[str, str]
    tried: Table
    glossary: dict[str, str]


def threat_sections(audit: Audit) -> ThreatSections | None:
    """None where nothing was run."""
    found, judged = audit.worst, verdicts(audit)
    if found is None or found.baseline is None:
        return None
    exhibit, several = found.exhibit, len(audit.threat_audits) > 1
    return ThreatSections(
        attacked=bool(judged),
        at=_at(audit, found),
        sound=found.format.medium == "audio",
        advice=advice(audit),
        curves=[_curve(audit, each) for each in judged if each.trial],
        scoring=(
            "Success is the share of the way from an unmarked host's result to a genuine mark's, "
            f"or for removal the reverse. A threat is achieved at the bar of {percent(ACHIEVED)}, "
            "if the attack reaches it both on the hosts by which it is chosen and on those kept "
            "apart, and clearly beats its controls; and in part if it only beats them. "
            "An attacked file may be at most "
            f"{decibels(MOST_EXCESS)} further from its host than a marked one."
        ),
        strengths=tables.threat_strength_table(audit) if several else [],
        samples=list(sample_panels(found, exhibit)) if exhibit else [],
        marks=list(mark_panels(found, exhibit)) if exhibit else [],
        study=dict(tables.study_details(found, found.profile)) if found.profile else {},
        baseline=dict(tables.baseline_details(found)),
        tried=tables.tried_table(found),
        glossary=tables.attack_glossary(found),
    )


def _curve(audit: Audit, judged: ThreatVerdict) -> FigurePanel:
    title = f"{capital(judged.threat)}: {short_answer(judged)}{_at(audit, judged.found)}"
    meanings = _MEANINGS if judged.found.payload_bits else _WITHOUT_PAYLOAD
    return panel(title, meanings[judged.threat], partial(draw_success, judged=judged), height=2.5)


def _at(audit: Audit, found: ThreatAudit) -> str:
    return f", at {strength_name(audit, found.strength)}" * (len(audit.threat_audits) > 1)
