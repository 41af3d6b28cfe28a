"""Reading and removing a mark with its key, through the same host models as the attack."""
