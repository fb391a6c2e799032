"""From an experiment to what its nodes hold: shards, vectors or a trace. It needs no torch."""
