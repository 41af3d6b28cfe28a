"""An audit as plain values for results.json and results.csv, with what it takes to repeat it."""

import platform
import shlex
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from markleak.auditing.distortions import UNDISTORTED
from markleak.auditing.findings import ThreatAudit
from markleak.auditing.markers import saved_path
from markleak.auditing.parts import USUAL_FILES
from markleak.auditing.results import READABLE, Audit, AuditRow, AuditSummary
from markleak.auditing.settings import AuditSettings
from markleak.types import CIRCULAR_CARRIERS
from markleak.version import __version__

_LIBRARIES = ("numpy", "scipy", "scikit-image", "pillow", "imagecodecs", "soundfile", "av")


def versions() -> dict[str, str]:
    """The versions of markleak, Python and the libraries that can change a result."""
    found = {"markleak": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def overview(audit: Audit) -> dict[str, object]:
    """The fields of results.json, but for the finding and the rows."""
    case = worked_case(audit)
    return {
        "format_version": 1,
        "outcome": audit.outcome,
        "outside": audit.outside,
        "keyed": audit.keyed,
        "threats": audit.threats,
        "settings": _settings(audit.settings),
        "focus_dwr": audit.focus,
        "readable_bit_error_rate": READABLE,
        "hosts": _hosts(audit),
        "versions": audit.versions,
        "audit_command": audit_command(audit),
        "worked_case": case and {"commands": case_commands(audit, case), "row": case.record()},
        "strengths": list(map(_summary, audit.strengths)),
        "distortions": list(map(_summary, audit.distortions)),
        "defences": list(map(_summary, audit.defences)),
        "security_levels": audit.security_levels,
        "threat_audits": list(map(_threat_summary, audit.threat_audits)),
    }


def rows(audit: Audit) -> dict[str, object]:
    """The measurements in results.json. A watermarker's `rows` are its `trials`."""
    trials = [trial.record() for trial in audit.trials]
    own = trials if audit.settings.watermarker else [row.record() for row in audit.rows]
    return {"rows": own, "trials": trials}


def table(audit: Audit) -> list[dict[str, object]]:
    """The rows, each with enough of the settings to be pooled with those of other audits."""
    names = [each.name for each in [host.source for host in audit.hosts] or audit.sources]
    hosts = names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
    if watermarker := audit.settings.watermarker:
        shared: dict[str, object] = {"hosts": hosts, "watermarker": watermarker}
        records = [trial.record() for trial in audit.trials] or [{"note": audit.outcome}]
        return [shared | each for each in records]
    shared = {
        "hosts": hosts,
        "embedder": audit.settings.embedder or "markleak",
        "scheme": audit.settings.scheme,
        "block": _block(audit.settings),
    }
    if audit.outside is not None:
        return [shared | {"scheme": None, "status": "outside", "note": audit.outside}]
    return [shared | row.record() for row in audit.rows]


def worked_case(audit: Audit) -> AuditRow | None:
    """The first key at the focus, where `markleak embed` and `markleak attack` can repeat it."""
    if audit.settings.embedder or any(host.source.path is None for host in audit.hosts):
        return None
    rows = (row for row in audit.rows if (row.experiment, row.status) == ("strength", "measured"))
    plain = (row for row in rows if row.distortion == UNDISTORTED)
    return next((row for row in plain if row.dwr == audit.focus), None)


def case_commands(audit: Audit, row: AuditRow) -> list[str]:
    """The `embed` and `attack` commands that give one row's figures."""
    settings = audit.settings
    options = ["--dwr", f"{row.dwr:.10g}", *_design(settings)]
    commands, files, truths = [], [], []
    for place, host in enumerate(audit.hosts):
        files.append(saved_path(Path(), place, host.source).name)
        truths += ["--truth", f"secret-{place + 1}.npz"]
        outputs = ["-o", files[-1], "--secret-out", truths[-1]]
        seed = ["--seed", str(settings.file_seed(row.seed, place))]
        commands.append(["embed", _argument(host.source.name), *outputs, *options, *seed])
        options = ["--key", truths[1]]
    scheme = settings.scheme if settings.defence == "none" else "antipodal"
    known = ["--block", _block(settings), "--offset", "0", "--scheme", scheme]
    known += ["--channel", settings.channel]
    known += ["--gain", settings.gain] if len(settings.block) == 1 else []
    if settings.defence == "circular":
        known += ["--carriers", str(CIRCULAR_CARRIERS)]
    if settings.defence == "key-per-file":
        files, truths = files[:1], truths[:2]
    commands.append(["attack", *files, *known, *truths])
    return [shlex.join(["markleak", *command]) for command in commands]


def audit_command(audit: Audit) -> str | None:
    """The command that repeats the audit, or None where it took arrays or callables."""
    settings = audit.settings
    plugins = {"--embedder": settings.embedder, "--decoder": settings.decoder}
    functions = [word for flag, name in plugins.items() if name for word in (flag, name)]
    importable = all(":" in name for name in functions[1::2])
    if not importable or any(source.path is None for source in audit.sources):
        return None
    if settings.watermarker:
        if ":" not in settings.watermarker and not settings.watermarker.endswith(".py"):
            return None
        options = ["--watermarker", settings.watermarker]
        if settings.strengths:
            options += ["--strength", ",".join(map(str, settings.strengths))]
    else:
        design = [*functions, "--block", _block(settings)] if functions else _design(settings)
        dwrs = ",".join(f"{dwr:.10g}" for dwr in settings.dwrs)
        options = ["--dwr", dwrs, *design, "--keys", str(settings.keys)]
    if settings.files != USUAL_FILES:
        options += ["--files", str(settings.files)]
    hosts = [_argument(source.name) for source in audit.sources]
    seed = ["--seed", str(settings.seed)]
    return shlex.join(["markleak", "audit", *hosts, "-o", "again", *options, *seed])


def _hosts(audit: Audit) -> list[dict[str, object]]:
    """A watermarker's hosts have no blocks, and are not all read."""
    if audit.hosts:
        return [host.record() for host in audit.hosts]
    unmeasured = dict.fromkeys(("frames", "seconds", "n_blocks", "samples_sha256"))
    return [{"name": each.name, "medium": each.medium, **unmeasured} for each in audit.sources]


def _settings(settings: AuditSettings) -> dict[str, object]:
    unused = ("scheme", "block", "channel", "gain", "defence") if settings.watermarker else ()
    return vars(settings) | dict.fromkeys(unused)


def _threat_summary(audit: ThreatAudit) -> dict[str, object]:
    baseline, profile = audit.baseline, audit.profile
    return {
        "strength": audit.strength,
        "outcome": audit.outcome,
        "payload_bits": audit.payload_bits,
        "hosts": {name: getattr(audit, name) for name in ("own", "scored", "files")}
        | {"shape": audit.format.shape},
        "baseline": baseline and vars(baseline) | {"fragile": baseline.fragile},
        "study": profile and vars(profile) | {"keyed": profile.keyed},
        "calls": audit.calls,
        "notes": list(audit.notes),
    }


def _design(settings: AuditSettings) -> list[str]:
    words = ["--block", _block(settings), "--scheme", settings.scheme]
    for name in ("channel", "gain", "defence"):
        if (value := getattr(settings, name)) not in ("luma", "mix", "none"):
            words += [f"--{name}", value]
    return words


def _block(settings: AuditSettings) -> str:
    return "x".join(map(str, settings.block))


def _argument(name: str) -> str:
    return f"./{name}" if name.startswith("-") else name


def _summary(summary: AuditSummary) -> dict[str, object]:
    setting = {name: getattr(summary, name) for name in ("defence", "dwr", "distortion", "keys")}
    return setting | {"readable": summary.readable, "leak": summary.leak, **summary.measures}
