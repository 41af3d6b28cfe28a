"""The audit: mark the user's own media, attack the saved result, and measure what leaks."""

from markleak.auditing.job import audit
from markleak.auditing.results import Audit

__all__ = ["Audit", "audit"]
