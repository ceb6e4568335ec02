"""From a problem and its settings to a `Task`: what is refused at once, the tapes, and the checkpoint."""
