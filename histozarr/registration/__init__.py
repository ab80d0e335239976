"""The engine: costs, regularisers, solvers, search and verdicts."""
