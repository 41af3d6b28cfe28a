"""Where an attack's work runs. `markleak.api.cluster` has the executor for other machines."""

from markleak.api.executor.local import Executor, Local

__all__ = ["Executor", "Local"]
