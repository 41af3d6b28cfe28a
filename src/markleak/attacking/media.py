"""The adaptive attack on media, which `markleak.attack`, the audit and the benchmarks all call."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from markleak.attacking.pipeline import Domain, run_pipeline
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
    domain: Domain
    # Each domain loads libraries that the other does not need.
    if options.domain == "spectrum" and sources[0].medium == "audio":
        from markleak.attacking.spectrum.sound import SoundSpectrumDomain

        domain = SoundSpectrumDomain.of(sources, hosts, options, executor)
    elif options.domain == "spectrum":
        from markleak.attacking.spectrum.pictures import PictureSpectrumDomain

        domain = PictureSpectrumDomain.of(sources, hosts, options, executor)
    elif sources[0].medium == "audio":
        from markleak.attacking.audio import AudioDomain

        domain = AudioDomain.of(sources, hosts, options, executor)
    else:
        from markleak.attacking.images import ImageDomain

        domain = ImageDomain.of(sources, hosts, options, executor)
    return run_pipeline(domain, executor)
