"""Split a run into shards, and see that each one is finished once."""
