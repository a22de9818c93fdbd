"""The numerical methods. Each takes a LinearTask and returns an Solved, and knows no other method."""
