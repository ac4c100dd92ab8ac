"""Terms, shards, their summaries, and what a round can ask for. No MPI and no files."""
