"""The adaptive attack on media, which `markleak.attack`, the audit and the benchmarks all call."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from markleak.attacking.collection import Collection, DomainOf
from markleak.attacking.frames import InputFile
from markleak.attacking.pipeline import run_pipeline
from markleak.attacking.rescaled import at_any_scale
from markleak.core.model import AttackOptions
from markleak.errors import warn_of_other_count
from markleak.estimate import Estimate
from markleak.media import Source
from markleak.parallel.executor import Executor, Local
from markleak.types import Progress, silent


def run_attack(
    sources: Sequence[Source],
    options: AttackOptions,
    hosts: Sequence[Source] | None = None,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Estimate:
    """Run the pipeline in the domain of these sources, with their `hosts` if those are known."""
    executor = executor or Local(progress)
    options = replace(options, eroded=any(source.lossy for source in sources))
    progress("Searching for a grid", 0, None)
    estimate = at_any_scale(partial(_attack, executor), sources, options, hosts)
    if estimate.verdict != "none":
        warn_of_other_count(options.carriers, len(estimate.carriers))
    return estimate


def _attack(
    executor: Executor,
    sources: Sequence[Source],
    options: AttackOptions,
    hosts: Sequence[Source] | None,
) -> Estimate:
    domain_of = _domain_for(sources[0], options)
    # Known bits say which blocks each file has, and a key in the spectrum has no phases to test.
    can_be_sorted = options.bits is None and options.domain == "samples"
    if len(sources) == 1 or not (options.may_be_mixed and can_be_sorted):
        return run_pipeline(domain_of(sources, hosts, options, executor), executor)
    inputs = [InputFile(n, each, hosts[n] if hosts else None) for n, each in enumerate(sources)]
    return Collection(domain_of, inputs, options, executor).attack()


def _domain_for(source: Source, options: AttackOptions) -> DomainOf:
    """Each domain loads libraries that the others do not need."""
    if options.domain == "spectrum" and source.medium == "audio":
        from markleak.attacking.spectrum.sound import SoundSpectrumDomain

        return SoundSpectrumDomain.of
    if options.domain == "spectrum":
        from markleak.attacking.spectrum.pictures import PictureSpectrumDomain

        return PictureSpectrumDomain.of
    if source.medium == "audio":
        from markleak.attacking.audio import AudioDomain

        return AudioDomain.of
    from markleak.attacking.images import ImageDomain

    return ImageDomain.of
