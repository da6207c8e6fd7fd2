"""What is made of many runs: each one's scores, and their statistics over the seeds."""
