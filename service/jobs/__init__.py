"""Jobs: requests that outlive a connection, a worker and a machine. docs/jobs.md has the design and stored format."""
