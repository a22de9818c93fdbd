"""The three methods of Jiang, Li, Zhang and Zhang (arXiv:2404.06841), and their experiments."""
