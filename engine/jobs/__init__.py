"""Each kind of job, from request to result, and the executor that runs one in this process."""
