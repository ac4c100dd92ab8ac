"""Terms, shards, their summaries, and rounds. Other ranks are reached through a `Communicator`."""
