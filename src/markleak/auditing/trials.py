"""Which attacks are tried against a watermarker, from how many files, and how each is measured."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from markleak.auditing.attacker import attacks
from markleak.auditing.attacker.payloads import Exploit
from markleak.auditing.attacker.stolen import NothingLearned
from markleak.auditing.attacker.study import Attacker, Study
from markleak.auditing.findings import (
    ACHIEVED,
    CLEARLY,
    KNOWLEDGE,
    OUT_OF_CALLS,
    PLAIN_MEAN,
    THREATS,
    Exhibit,
    Knowledge,
    Threat,
    ThreatAudit,
    Trial,
)
from markleak.auditing.judge import Hearing, Judge, Tally
from markleak.auditing.watermarker import CallsSpent

_THREATS: dict[Knowledge, tuple[Threat, ...]] = {
    "same payload": ("copy", "remove"),
    "unknown payloads": ("copy", "read", "remove"),
    "known payloads": ("forge", "read", "remove"),
}
# A removal with this success is kept, and no stronger one is tried.
_ENOUGH = 0.95
# The p-values under which a lead is clear. Success on both sets of files is itself rare by chance.
_CHANCE, _CHANCE_IF_CONFIRMED = 0.001, 0.05


@dataclass(frozen=True)
class Campaign:
    """One attack with one kind of knowledge, from more and more files. It is one unit of work.

    `weight` is its claim on the calls that are left.
    """

    attack: str
    knowledge: Knowledge
    threats: tuple[Threat, ...]
    files: tuple[int, ...]
    weight: int = 1


def plan_campaigns(judge: Judge, study: Study) -> list[Campaign]:
    """Every attack that suits the scheme in full, and the general ones with one payload."""
    most, bits, keyed = judge.parts.counts[2], judge.scheme.payload_bits, study.profile.keyed
    ladder = (*(2**power for power in range((most - 1).bit_length())), most)
    any_key = not keyed and study.profile.guesses_read == study.profile.guesses
    same, unknown = KNOWLEDGE[:2]
    suited = list(attacks.suited_attacks(study))
    campaigns = []
    # The slowest come first. Where any key will do, varied payloads have nothing to add.
    for attack, knowledge in product(suited, KNOWLEDGE[::-1] if bits and not any_key else [same]):
        # These two erase as well from no files.
        erases = attack not in (attacks.QUANTISER, attacks.OWN_KEY)
        threats = tuple(each for each in _THREATS[knowledge] if erases or each != "remove")
        campaigns.append(Campaign(attack, knowledge, threats, ladder, weight=4))
    campaigns.append(Campaign(PLAIN_MEAN, same, _THREATS[same], ladder, weight=3))
    campaigns += [
        Campaign(attack, same, _THREATS[same], ladder if attack == attacks.WHOLE else (most,), 2)
        for attack in (attacks.WHOLE, attacks.SPECTRUM, attacks.WHOLE_SPECTRUM)
        if attack not in suited
    ]
    # With a key, the attacker's own is one guess, whose luck the study measures better.
    alone = THREATS[: 1 if keyed else 4 if bits else 2]
    campaigns.append(Campaign(attacks.OWN_KEY, unknown, alone, (0,), 1 + len(alone)))
    erasers = [attacks.OVERWRITE] * bool(bits) + [attacks.QUANTISER] * bool(study.combs)
    return campaigns + [Campaign(attack, unknown, ("remove",), (0,), 2) for attack in erasers]


@dataclass(frozen=True)
class CampaignResult:
    """The trials, the calls that they made, and how many of those the decoder raised in."""

    trials: Sequence[Trial]
    calls: int
    raised: int


def run_campaign(
    judge: Judge, study: Study, campaign: Campaign, calls: int, earlier: Sequence[Trial] = ()
) -> CampaignResult:
    """Try one file, then the most, and then those between for as long as that can teach anything.

    Of the `earlier` trials, only those that ran out of calls are made again.
    """
    run = _CampaignRun.of(judge, study, campaign, calls)
    trials = [each for each in earlier if not each.cut_short]
    first, *between = campaign.files
    for files, threat in product((first, *between[-1:], *between[:-1]), campaign.threats):
        if not run.is_settled(threat, files, trials):
            trials.append(run.trial(threat, files))
    trials.sort(key=lambda each: (THREATS.index(each.threat), each.files))
    return CampaignResult(trials, run.judge.scheme.calls, run.judge.scheme.raised)


def make_exhibit(judge: Judge, study: Study, audit: ThreatAudit) -> tuple[Exhibit, int]:
    """The best removal and forgery again, on the first scored host, and the calls that took.

    They are learned afresh, since a trial holds no media: the journal keeps it on disk.
    """
    number, real = judge.scored.start, judge.parts.format.real
    host, removal = judge.parts.samples[number], audit.best("remove")
    written = [each for each in (audit.best("forge"), audit.best("copy")) if each]
    forgery = max(written, key=lambda each: (each.achieved, each.preview or 0), default=None)
    marked = judge.marks(removal.knowledge if removal else "same payload").files[number]
    exhibit = Exhibit(host, marked, real(marked) - real(host))
    runs: dict[tuple[str, Knowledge], _CampaignRun] = {}
    for trial in filter(None, (removal, forgery)):
        campaign = Campaign(trial.attack, trial.knowledge, (), ())
        fresh = _CampaignRun.of(judge, study, campaign, np.inf)
        run = runs.setdefault((trial.attack, trial.knowledge), fresh)
        try:
            hearing = run.hearing(trial.threat, trial.files)
            result = hearing.attacked(number, 1 if trial.gain is None else trial.gain)
        except NothingLearned:
            # An embedder that draws a nonce has marked other files since a resumed trial ran.
            continue
        if trial is removal:
            exhibit = replace(exhibit, removal=trial, attacked=result)
            continue
        genuine = run.judge.scheme.embed(host, hearing.payloads[number], judge.key)
        true_mark, learned_mark = (real(each) - real(host) for each in (genuine, result))
        exhibit = replace(
            exhibit, forgery=trial, forged=result, true_mark=true_mark, learned_mark=learned_mark
        )
    return exhibit, sum(run.judge.scheme.calls for run in runs.values())


@dataclass(eq=False)
class _CampaignRun:
    """A campaign under way. The judge and the attacker share the scheme's code and its counter."""

    judge: Judge
    attacker: Attacker
    campaign: Campaign
    _exploits: dict[tuple[int, bool], Exploit | NothingLearned] = field(default_factory=dict)

    @classmethod
    def of(cls, judge: Judge, study: Study, campaign: Campaign, calls: float) -> "_CampaignRun":
        scheme = replace(judge.scheme, allowance=calls)
        return cls(replace(judge, scheme=scheme), Attacker(scheme, study), campaign)

    def is_settled(self, threat: Threat, files: int, trials: Sequence[Trial]) -> bool:
        """Whether the earlier trials leave nothing to learn from this many files."""
        campaign, earlier = self.campaign, [each for each in trials if each.threat == threat]
        if any(each.files == files or (each.achieved and each.files < files) for each in earlier):
            return True
        # No attack can be clearly above a control that does so well.
        if any((each.control or 0) > 1 - CLEARLY for each in earlier if each.files < files):
            return True
        top = next((each for each in earlier if each.files == campaign.files[-1]), None)
        if top is None or top.cut_short:
            return False
        # The baseline's curve is drawn even where it is flat.
        drawn = (campaign.attack, threat) == (PLAIN_MEAN, "copy")
        return not drawn and max(top.preview or 0, top.success or 0) < CLEARLY

    def hearing(self, threat: Threat, files: int, *, decoy: bool = False) -> Hearing:
        """Have the attack learn from some files, unless it just has."""
        if (files, decoy) not in self._exploits:
            self._exploits = {key: each for key, each in self._exploits.items() if key[0] == files}
            seen = self.judge.intercepted(self.campaign.knowledge, files, decoy=decoy)
            try:
                mark = attacks.ATTACKS[self.campaign.attack](self.attacker, seen)
                self._exploits[files, decoy] = Exploit(mark, seen, self.judge.scheme.payload_bits)
            except NothingLearned as failure:
                self._exploits[files, decoy] = failure
        if isinstance(exploit := self._exploits[files, decoy], NothingLearned):
            raise exploit
        return Hearing(self.judge, threat, exploit)

    def trial(self, threat: Threat, files: int) -> Trial:
        campaign = self.campaign
        row = partial(
            Trial,
            threat=threat,
            attack=campaign.attack,
            knowledge=campaign.knowledge,
            files=files,
            strength=self.judge.scheme.strength,
        )
        scheme = self.judge.scheme
        if scheme.calls + self.judge.scored.stop > scheme.allowance:
            return row(note=OUT_OF_CALLS)
        try:
            return self._measured(row(), self.hearing(threat, files))
        except NothingLearned as failure:
            return row(note=str(failure))
        except CallsSpent:
            return row(note=OUT_OF_CALLS)

    def _measured(self, trial: Trial, hearing: Hearing) -> Trial:
        judge, previews = self.judge, {}
        for gain in hearing.gains():
            previews[gain] = hearing.tally(judge.previewed, gain).success
            if previews[gain] >= _ENOUGH:
                break
        gain = max(previews, key=previews.__getitem__)
        tally = hearing.tally(judge.scored, gain)
        controls = dict(self._controls(trial, gain, tally))
        name = max(controls, key=lambda each: getattr(controls[each], "success", 0))
        chance = max(map(tally.chance_of_lead, controls.values()))
        confirmed, errors = min(previews[gain], tally.success) >= ACHIEVED, tally.errors
        return replace(
            trial,
            gain=None if errors is None else gain,
            preview=previews[gain],
            success=tally.success,
            low=tally.interval[0],
            high=tally.interval[1],
            exact=tally.exact,
            control=getattr(controls[name], "success", 0.0),
            control_name=name,
            clear=chance < (_CHANCE_IF_CONFIRMED if confirmed else _CHANCE),
            psnr=None if errors is None else judge.parts.format.psnr(errors.mean()),
            excess=None if errors is None else hearing.excess(gain),
        )

    def _controls(
        self, trial: Trial, gain: float, tally: Tally
    ) -> Iterator[tuple[str, Tally | None]]:
        """Each control with its tally, or with None where it has no success by definition."""
        if trial.threat == "remove":
            yield from self.judge.controls.items()
        else:
            yield "chance" if trial.threat == "read" else "the unmarked host", None
        learned = trial.files and trial.threat != "read" and tally.success >= CLEARLY
        if learned and self.judge.same.decoys:
            with suppress(NothingLearned):
                decoy = self.hearing(trial.threat, trial.files, decoy=True)
                yield "another key's files", decoy.tally(self.judge.scored, gain)
