"""`markleak benchmark`: accuracy against baselines, in hard cases and on other marks, and speed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from markleak.benchmarks.catalogue import (
    CALIBRATION_CASES,
    CASES,
    CONDITIONS,
    CONTENDERS,
    FAMILIES,
    PARTS,
)
from markleak.cli import terminal
from markleak.cli.options import PATH, force_option, json_option
from markleak.outputs import atomic_output, check_output
from markleak.types import VERDICTS

if TYPE_CHECKING:
    from markleak.media import Source

# For each table: a field, its heading and its format.
_COMPARISON = (
    ("condition", "Condition", ""),
    ("method", "Method", ""),
    ("bit_error_rate", "Bit error rate", ".3f"),
    ("key_error", "Key error", ".3f"),
    ("cpu_seconds", "CPU seconds", ".2f"),
)
_VERDICTS = (
    ("case", "Case", ""),
    ("photographs", "Photographs", ""),
    ("message", "message", ""),
    ("pattern", "pattern", ""),
    ("none", "none", ""),
    ("right_grid", "Right grid", ""),
    ("exact", "Exact key", ""),
)
_SCORES = (
    ("case", "Case", ""),
    ("key_error", "Key error", ".3f"),
    ("coverage", "Coverage", ".1%"),
    ("least_coverage", "least", ".1%"),
    ("bit_error_rate", "Bit error rate", ".3f"),
    ("bit_errors_over_holder", "over holder's", ".2f"),
    ("removal_gain", "Removal, dB", ".1f"),
    ("least_removal_gain", "least", ".1f"),
)
_TRIALS = (("case", "Case", ""), ("files", "Files", ""), ("trials", "Trials", ""))
_KEYS = (
    *_TRIALS,
    ("right", "Right", ".0%"),
    ("right_aim", "aim", ".0%"),
    ("correlation", "Correlation", ".3f"),
    ("correlation_aim", "aim", ".3f"),
    ("met", "Met", ""),
    ("plain_mean", "Plain mean", ".3f"),
    ("wiener", "Wiener 9×9", ".3f"),
    ("narrow_wiener", "3×3", ".3f"),
    ("pca_fastica", "PCA, FastICA", ".3f"),
    ("bit_error_rate", "Bit errors", ".3f"),
    ("cpu_seconds", "CPU seconds", ".1f"),
)
_DETECTORS = (
    *_TRIALS,
    ("right", "Found", ".0%"),
    ("host_score", "Score: host", ".1f"),
    ("marked_score", "marked", ".1f"),
    ("removed_score", "removed", ".1f"),
    ("host_alarms", "Alarms: host", ".0%"),
    ("marked_alarms", "marked", ".0%"),
    ("removed_alarms", "removed", ".0%"),
    ("met", "Met", ""),
    ("removal_gain", "Removal, dB", ".1f"),
    ("cpu_seconds", "CPU seconds", ".1f"),
)
_CONTROLS = (
    *_TRIALS,
    *((verdict, verdict, "") for verdict in VERDICTS),
    ("met", "Met", ""),
    ("cpu_seconds", "CPU seconds", ".1f"),
)
_CONSTANTS = (
    ("name", "Constant", ""),
    ("case", "Fitted to", ""),
    ("trials", "Trials", ""),
    ("in_use", "In use", ".3g"),
    ("refitted", "Refitted", ".3g"),
)
_RELIABILITY = (
    ("case", "Case", ""),
    ("trials", "Trials", ""),
    ("messages", "message", ""),
    ("figures", "with a figure", ""),
    ("within", "that holds", ""),
    ("bit_error_rate", "Bit errors", ".1%"),
    ("expected_bit_error_rate", "expected", ".1%"),
    ("keys", "Keys", ""),
    ("intervals", "with intervals", ""),
    ("coverage", "Coverage", ".1%"),
    ("refitted_coverage", "if refitted", ".1%"),
)
_COSTS = (
    ("name", "Job", ""),
    ("ratio", "Ratio", ",.2f"),
    ("cpu_ratio", "by CPU", ",.2f"),
    ("yardstick", "To", ""),
    ("seconds", "Seconds", ".4f"),
    ("peak_mib", "Peak MiB", ".0f"),
    ("key_error", "Key error", ".3f"),
    ("bit_error_rate", "Bit errors", ".3f"),
    ("verdict", "Verdict", ""),
)
_FORECAST = (
    ("megapixels_each", "Megapixels each", ".2f"),
    ("hours", "Hours for a million pictures on a hundred workers", ".1f"),
)


@click.group("benchmark")
def command() -> None:
    """Compare the methods with baselines, for accuracy and speed.

    Each command takes files or folders of photographs, and reads them as 8-bit grey. Without
    any, it uses the bundled one. `families` also takes sound, and `calibration` sound and video.
    """


def _shared(function: Callable[..., None], metavar: str | None = None) -> Callable[..., None]:
    for add in (
        json_option,
        force_option,
        click.option("-o", "--output", type=PATH, help="Write every row to a CSV file."),
        click.option(
            "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Draw other keys."
        ),
        click.argument("photographs", nargs=-1, type=PATH, metavar=metavar),
    ):
        function = add(function)
    return function


_quick = click.option("--quick", is_flag=True, help="Use tiny inputs, to see only that it runs.")


def _some_of(name: str, choices: Iterable[str]) -> Callable[..., Any]:
    """An option that picks among `choices`, each by its name or by its first words."""
    names = list(choices)

    def pick(context: click.Context, option: click.Parameter, given: Sequence[str]) -> list[str]:
        picked = set()
        for word in (word.strip() for words in given for word in words.split(",")):
            matches = [each for each in names if f"{each}-".lower().startswith(f"{word}-".lower())]
            if not matches:
                raise click.BadParameter(f"{word!r} is not one of {', '.join(names)}")
            picked.update(matches)
        return [each for each in names if each in picked or not given]

    return click.option(
        f"--{name}",
        f"{name}s",
        multiple=True,
        callback=pick,
        metavar="NAME,...",
        help=f"Measure only these, of {', '.join(names)}.",
    )


@dataclass(frozen=True)
class _Run:
    """The options that the commands share."""

    photographs: tuple[Path, ...]
    seed: int
    output: Path | None
    force: bool
    as_json: bool

    def open(self, *, sound: bool = False) -> "list[Source]":
        from markleak.benchmarks.cases import open_photographs

        sources = open_photographs(self.photographs, sound=sound)
        if self.output is not None:
            check_output(self.output, force=self.force, inputs=[each.path for each in sources])
        return sources

    def finish(self, rows: Sequence[Mapping[str, object]], **results: object) -> None:
        from markleak.report.tables import csv_text

        if self.output is not None:
            with atomic_output(self.output, force=self.force) as draft:
                draft.write_text(csv_text({**row, "seed": self.seed} for row in rows), "utf-8")
        if self.as_json:
            terminal.print_json({"seed": self.seed, **results, "rows": rows})

    def show(self, columns: Sequence[tuple[str, str, str]], records: Sequence[object]) -> None:
        if records and not self.as_json:
            cells = [[_cell(getattr(r, name), form) for name, _, form in columns] for r in records]
            terminal.say()
            terminal.print_table([heading for _, heading, _ in columns], cells)


def _cell(value: object, form: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    missing = value is None or (isinstance(value, float) and isnan(value))
    return "–" if missing else format(value, form)


@command.command()
@_some_of("method", CONTENDERS)
@_some_of("condition", CONDITIONS)
@_shared
def compare(methods: list[str], conditions: list[str], **options: Any) -> None:
    """Set every baseline beside vb, gibbs and adaptive.

    Marks are on-off, in 8×8 blocks, and saved in 8 bits. At 40 dB most keys would round away, so
    every host is kept in floating point. The JPEG conditions are marked at 30 dB.
    """
    from markleak.benchmarks import comparison

    run = _Run(**options)
    with terminal.progress() as progress:
        results = comparison.compare(run.open(), methods, conditions, run.seed, progress)
    means = comparison.means([result for _, result in results])
    run.show(_COMPARISON, means)
    run.finish([{"photograph": name, **asdict(result)} for name, result in results], means=means)


@command.command()
@_some_of("case", CASES)
@_shared
def accuracy(cases: list[str], **options: Any) -> None:
    """Score the adaptive attack, with nothing told.

    The first words of a name pick a family, as in `--case unmarked,cropped-12`.
    """
    from markleak.benchmarks.accuracy import measure, summarise

    run = _Run(**options)
    with terminal.progress() as progress:
        rows = measure(run.open(), cases, run.seed, progress)
    summaries = summarise(rows)
    run.show(_VERDICTS, summaries)
    run.show(_SCORES, [each for each in summaries if each.right_grid is not None])
    run.finish([asdict(row) for row in rows], cases=summaries)


@command.command()
@_some_of("case", FAMILIES)
@_quick
@partial(_shared, metavar="[MEDIA]...")
def families(cases: list[str], quick: bool, **options: Any) -> None:
    """Attack large keys, several carriers, masks, rings and echoes.

    MEDIA are photographs and recordings. Each figure is set beside its aim and the baselines. The
    first words of a name pick a family, as in `--case whole,carriers-4`.
    """
    from markleak.benchmarks.families import measure, summarise

    run = _Run(**options)
    chosen = {name: FAMILIES[name].shrunk() if quick else FAMILIES[name] for name in cases}
    with terminal.progress() as progress:
        rows, notes = measure(run.open(sound=True), chosen, run.seed, progress)
    summaries = summarise(rows, chosen)
    run.show(_KEYS, [each for each in summaries if not isnan(each.correlation)])
    run.show(_DETECTORS, [each for each in summaries if not isnan(each.marked_score)])
    run.show(_CONTROLS, [each for each in summaries if chosen[each.case].mark is None])
    caveat = ["These inputs are tiny: the aims are for a run without --quick."] * quick
    if (notes or caveat) and not run.as_json:
        for line in ("", *notes, *caveat):
            terminal.say(line)
    labels = ("case", "hosts", "files")
    records = [dict.fromkeys(labels) | asdict(row) for row in rows]
    run.finish(records, quick=quick, cases=summaries, notes=notes)


@command.command()
@_some_of("case", CALIBRATION_CASES)
@click.option(
    "--fit", type=PATH, multiple=True, help="Refit the constants on these media. Repeatable."
)
@click.option("--figure", type=PATH, help="Draw the reliability curves in a PNG file.")
@partial(_shared, metavar="[MEDIA]...")
def calibration(
    cases: list[str], fit: tuple[Path, ...], figure: Path | None, **options: Any
) -> None:
    """Set the expected errors and the intervals against the real ones.

    MEDIA are photographs, videos and recordings, which are marked and then compressed. The
    constants that widen intervals are refitted on the other media that --fit names.
    """
    from markleak.benchmarks import calibration
    from markleak.benchmarks.cases import open_photographs

    run = _Run(**options)
    sources, others = run.open(sound=True), open_photographs(fit, sound=True) if fit else []
    if figure is not None:
        check_output(figure, force=run.force, inputs=[each.path for each in (*sources, *others)])
    with terminal.progress() as progress:
        constants, trials = calibration.measure(sources, others, cases, run.seed, progress)
    summaries = calibration.summarise(trials, constants)
    run.show(_CONSTANTS, constants)
    run.show(_RELIABILITY, summaries)
    if figure is not None:
        from markleak.report.calibration_figure import reliability_figure

        with atomic_output(figure, force=run.force) as draft:
            draft.write_bytes(reliability_figure(trials))
    run.finish([asdict(each.row) for each in trials], constants=constants, cases=summaries)


@command.command()
@_some_of("part", PARTS)
@_quick
@_shared
def speed(parts: list[str], quick: bool, **options: Any) -> None:
    """Time the attacks, and measure their peak memory.

    Most figures use a 512×512 corner of the first photograph. The parts files, picture and video
    each attack fifty megapixels, cut from all of them. The part further times each further picture
    of a collection, and whole a thousand files under a key as large as they are.
    """
    from markleak.benchmarks.speed import FULL, QUICK, forecast, machine, measure

    run, size = _Run(**options), QUICK if quick else FULL
    with terminal.progress() as progress:
        rows = measure(run.open(), parts, size, run.seed, progress)
    million = forecast(rows, size)
    run.show(_COSTS, rows)
    run.show(_FORECAST, million)
    run.finish(
        [asdict(row) for row in rows], quick=quick, machine=machine(), million_pictures=million
    )
