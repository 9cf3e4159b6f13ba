"""The scalability study: each case is a job of its own, so that its ranks and its peak memory are its own."""
