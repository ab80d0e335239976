"""What a job is; the graph, the runner and the index."""
