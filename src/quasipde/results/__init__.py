"""What comes back from a job, whatever the method."""
