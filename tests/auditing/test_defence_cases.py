"""The cases of the defences that have no one key of one carrier."""

import pytest

from markleak.auditing.cases import AuditCase, AuditPlan, run_case
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.markers import BuiltInMarker
from markleak.auditing.settings import AuditSettings
from markleak.media import open_sources
from markleak.types import silent


def rows_of(hosts, defence, experiment, attack="blind"):
    mark = {"scheme": "antipodal", "block": (8, 8), "channel": "luma", "gain": "none"}
    settings = AuditSettings(dwrs=(15,), keys=1, seed=0, defence=defence, **mark)
    examined = examine_hosts(open_sources(hosts), (8, 8), "luma", silent)
    plan = AuditPlan(settings, examined, BuiltInMarker(settings), ())
    return run_case(plan, AuditCase(experiment, defence, 15, 0, attack))


@pytest.mark.parametrize(("defence", "n_blocks"), [("none", 512), ("key-per-file", 256)])
def test_only_files_that_share_a_key_are_pooled(small, defence, n_blocks):
    (row,) = rows_of([small, small.T], defence, "strength")
    assert row.n_blocks == n_blocks
    assert row.learned > 0.9
    assert row.holder_bit_error_rate < 0.05 < 0.3 < row.removal_bit_error_rate


def test_a_known_message_separates_a_circular_marks_carriers(small):
    whole, *excerpts = rows_of([small[:48, :48]], "circular", "exposure", "known-message")
    assert whole.key_correlation > 0.9
    assert {row.status for row in excerpts} == {"measured"}
