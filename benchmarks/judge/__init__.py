"""Random media with jumps, and answers for them that share no code with quasipde.

`trees` holds formulas, `grammar` draws them, `renesting` rewrites them, and `intervals` encloses their values.
`layers`, `multipoles` and `networks` are the oracles, and each gives an `Enclosure` of the true tensor.
`kinds` pairs drawn media with oracles. Only `media` and `verdicts` call quasipde.

`condensates` and `packets` draw ground states and packets in continuous media, and have their own oracles.
`spectra_in_windows` stands alone: it draws problems of eigenstates, and finds their energies.
"""
