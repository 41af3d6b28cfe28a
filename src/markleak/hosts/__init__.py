"""Host models: each is a `markleak.core.model.HostModel` for one kind of signal."""
