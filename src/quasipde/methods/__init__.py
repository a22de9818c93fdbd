"""The numerical methods. Each takes a Job and returns an Outcome, and knows no other method."""
