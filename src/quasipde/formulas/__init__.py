"""The formula language: from the user's text to an expression on a torus. Nothing here runs the text."""
