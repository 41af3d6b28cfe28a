"""The audit: mark the user's own media, attack the saved result, and measure what leaks."""

from markleak.experiments.audit.job import audit
from markleak.experiments.audit.results import Audit

__all__ = ["Audit", "audit"]
