"""The paper's methods on a flat vector, and the requests by which they get sums from the shards."""
