"""An audit's files. The page has the finding, and a section for each of a designer's questions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from markleak.auditing import record
from markleak.auditing.results import LEAKED, PARTLY_LEAKED, READABLE, Audit
from markleak.grid import describe_shape
from markleak.report import audit_figures as figures
from markleak.report import audit_text
from markleak.report.audit_text import defence_phrase
from markleak.report.page import FigurePanel, Table, panel, render_page
from markleak.report.tables import csv_text, json_text
from markleak.report.text import counted, decibels, listed, percent
from markleak.report.threat_page import threat_sections
from markleak.report.threat_tables import material_details
from markleak.report.threat_text import threat_cards


@dataclass(frozen=True)
class PageSection:
    question: str
    answer: str
    panels: list[FigurePanel]
    table: Table
    note: str


def audit_page(audit: Audit) -> bytes:
    """The content of report.html."""
    case, cards, threats = record.worked_case(audit), threat_cards(audit), threat_sections(audit)
    return render_page(
        "audit.html",
        finding=audit_text.audit_finding(audit),
        names=_names(audit),
        cards=cards,
        threats=threats,
        key=audit_text.key_finding(audit) if cards and audit.focus is not None else None,
        sections=[] if audit.focus is None else list(_sections(audit, audit.focus)),
        details=dict(_details(audit)),
        audit_command=record.audit_command(audit),
        case=case,
        case_commands=case and record.case_commands(audit, case),
    )


def _names(audit: Audit) -> list[str]:
    if audit.settings.watermarker:
        return [audit.settings.watermarker]
    return [host.source.name for host in sorted(audit.hosts, key=lambda host: host.number)]


def _sections(audit: Audit, dwr: float) -> Iterator[PageSection]:
    def figure(title: str, caption: str, draw: Callable[..., None], **more: float) -> FigurePanel:
        return panel(title, caption, partial(draw, audit=audit, **more))

    at = f"at {decibels(dwr)}"
    keys = audit.settings.keys
    spread = f"Each figure is the median of {keys} keys, with their range. " * (keys > 1)
    yield PageSection(
        "Is any strength both readable and safe?",
        audit_text.strength_answer(audit),
        [
            figure(
                "What the attacker learns of the key",
                "A key error of 0 is the exact key, and 1 is no key. The DWR is the host's "
                "variance over the key's.",
                figures.draw_key_error,
            ),
            figure("Who can read the message", "Guessing gives 50%.", figures.draw_bit_errors),
        ],
        audit_text.strength_table(audit),
        f"{spread}Errors are the share of wrong bits. A key leaks if the median correlation of "
        f"its estimate is {LEAKED} or more, and leaks in part if any blind attack reaches "
        f"{PARTLY_LEAKED}, even on an excerpt or a distorted copy. A mark is readable up to "
        f"{percent(READABLE)} bit errors, which a code of rate ¼ can correct.",
    )

    panels = [
        figure(
            f"Key error by blocks seen, {at}",
            "The other two attackers also have the embedded bits, or the unmarked original.",
            figures.draw_learning_curves,
            dwr=dwr,
        )
    ]
    if any(
        each.attack == "blind" and each.basis != "not reached" for each in audit.security_levels
    ):
        caption = "For a blind attacker. A missing point was not reached."
        panels.append(figure("The security level", caption, figures.draw_security))
    yield PageSection(
        "How much must an attacker see?",
        audit_text.security_answer(audit),
        panels,
        audit_text.security_table(audit),
        "Blocks add up over all files that share a key. An extrapolated level was not measured: it "
        "assumes that the estimate goes on improving at its last measured pace.",
    )

    yield PageSection(
        "What does the leak allow?",
        f"{audit_text.use_answer(audit)} {audit_text.distortion_answer(audit)}",
        [
            figure(
                "Removal and forgery",
                "Removal works if it lifts the errors above the dotted line. A forgery works if "
                "they stay below it.",
                figures.draw_uses,
            ),
            figure(
                f"The same after distortion, {at}",
                "The attacker and the key holder both see only the distorted file.",
                figures.draw_distorted_uses,
            ),
        ],
        audit_text.distortion_table(audit),
        f"All {at}. The last three columns are bit errors of the true decoder. The forgery is a "
        "new message, written with the estimate on an unmarked host that the attack never saw: the "
        "original turned half round, or played backwards. Noise is given in decibels below the "
        "signal.",
    )

    yield PageSection(
        "What would help?",
        audit_text.defence_answer(audit),
        [
            figure(
                f"What each defence leaks, {at}",
                "Shorter means that this attack learned less. Each is tuned to the audited PSNR.",
                figures.draw_defence_leaks,
            ),
            figure(
                "What each costs in robustness",
                "Lower is more robust.",
                figures.draw_defence_robustness,
                dwr=dwr,
            ),
        ],
        audit_text.defence_table(audit),
        "A failed attack is no proof of security. The three columns after the attacker's errors "
        "are bit errors of the true decoder. Natural watermarking assumes a white host: raw "
        "samples are far from that, and whitened ones near it only under a faint mark. Circular "
        "watermarking is meant to give up its subspace; with two carriers, any basis of that lies "
        "near them. Neither rule has been checked against Bas and Cayre's papers. A key per file "
        "stops pooling and copying across files, but small blocks repeat it within each. It and a "
        "key per block need each file's nonce to be read, and the latter each block's place.",
    )


def _details(audit: Audit) -> Iterator[tuple[str, str]]:
    settings = audit.settings
    if settings.watermarker:
        yield "Watermarker", settings.watermarker
        yield "Inputs", listed([source.name for source in audit.sources], 3)
        yield "Seed", str(settings.seed)
    else:
        blocks = f"{counted(audit.n_blocks, 'block')} of {describe_shape(settings.block)}"
        yield "Hosts", f"{counted(len(audit.hosts), 'input')}, with {blocks}"
    if settings.embedder:
        yield "Embedder", settings.embedder
        yield "Decoder", settings.decoder or "markleak's own, with the measured key"
    if audit.outside is None and not settings.watermarker:
        mark = [f"{settings.scheme} in {settings.channel}"]
        mark += [f"scaled by each block's {settings.gain} level"] * (settings.gain != "none")
        mark += [f"with {defence_phrase(audit, settings.defence)}"] * (settings.defence != "none")
        yield "Mark, as measured" if settings.embedder else "Mark", ", ".join(mark)
        yield "The blind attacker knows", "the scheme, channel and blocks; no key, bits or strength"
        yield "DWRs", listed([f"{dwr:g}" for dwr in settings.dwrs], 20)
        yield "Keys", f"{settings.keys}, from seed {settings.seed} on"
    if audit.worst:
        yield from material_details(audit, audit.worst)
    yield "Versions", ", ".join(f"{name} {version}" for name, version in audit.versions.items())


def audit_files(audit: Audit) -> dict[str, bytes]:
    """The contents of the "report", "csv" and "json" files."""
    return {
        "report": audit_page(audit),
        "csv": csv_text(record.table(audit)).encode(),
        "json": json_text(audit_json(audit) | record.rows(audit)).encode(),
    }


def audit_json(audit: Audit) -> dict[str, object]:
    """What results.json holds, but for the rows."""
    finding = audit_text.audit_finding(audit)
    sentences = " ".join([f"{finding.headline}.", *finding.sentences])
    return {"finding": audit_text.plain(sentences)} | record.overview(audit)
