"""The values printed in the tables of Jiang, Li, Zhang and Zhang, arXiv:2404.06841, by table and row.

They are only ever shown beside computed values. None stands where the paper has a dash.
"""

PRINTED: dict[int, dict[str, list[float | None]]] = {
    1: {"Q": [1.77e1, 7.31e1, 2.97e2, 1.19e3, 4.81e3, 1.93e4], "QM": [2.44, 2.48, 2.44, 2.49, 2.49, 2.48]},
    2: {
        "seconds, PCG": [0.05, 0.78, 9.63, 135.60, None, None],
        "seconds, C-PCG": [0.02, 0.07, 0.27, 1.04, 4.89, 17.32],
        "iterations, PCG": [13, 19, 19, 19, None, None],
        "iterations, C-PCG": [13, 19, 19, 19, 19, 19],
        "error, PCG": [6.24e-2, 3.02e-16, 5.09e-16, 5.66e-16, None, None],
        "error, C-PCG": [6.24e-2, 3.02e-16, 5.10e-16, 5.66e-16, 4.35e-16, 3.62e-16],
    },
    3: {
        "GiB, PCG": [1.00e-3, 1.60e-2, 2.50e-1, 4.00, 6.40e1, 1.02e3],
        "GiB, C-PCG": [6.11e-5, 2.44e-4, 9.77e-4, 3.90e-3, 1.56e-2, 6.25e-2],
        "ratio": [1.60e1, 6.40e1, 2.56e2, 1.02e3, 4.10e3, 1.64e5],
    },
    4: {
        "Diophantine error": [1.72e-1, 7.11e-2, 2.94e-2, 1.22e-2, 5.10e-3, 2.10e-3, 8.67e-4],
        "error": [2.12e-1, 9.18e-2, 3.77e-2, 1.56e-2, 6.50e-3, 2.70e-3, 1.10e-3],
    },
    5: {
        "error, L = 2": [5.55e-1, 2.17e-1, 2.12e-1, 2.11e-1, 2.11e-1],
        "error, L = 5": [5.41e-1, 9.17e-2, 9.18e-2, 9.18e-2, 9.18e-2],
        "error, L = 12": [5.27e-1, 3.77e-2, 3.77e-2, 3.77e-2, 3.77e-2],
        "error, L = 29": [5.07e-1, 1.56e-2, 1.56e-2, 1.56e-2, 1.56e-2],
    },
    6: {
        "error, PM": [6.24e-2, 3.02e-16, 5.10e-16],
        "error, PAM, L = 70": [5.02e-1, 6.50e-3, 6.50e-3],
        "error, PAM, L = 169": [4.98e-1, 2.70e-3, 2.70e-3],
        "error, PAM, L = 408": [3.97e-1, 1.10e-3, 1.10e-3],
        "seconds, PM": [1.77e-2, 7.08e-2, 1.73e-1],
        "seconds, PAM, L = 70": [7.23e-2, 2.53e-1, 6.52e-1],
        "seconds, PAM, L = 169": [1.42e-1, 5.78e-1, 1.53],
        "seconds, PAM, L = 408": [2.56e-1, 1.60, 5.30],
    },
    7: {
        "error, PCG": [2.73, 2.02e-1, 5.72e-4, 8.32e-8, None, None],
        "error, C-PCG": [2.73, 2.02e-1, 5.72e-4, 8.32e-8, 2.42e-15, 2.46e-15],
        "order": [None, 3.75, 8.46, 12.75, 18.75, None],
        "seconds, PCG": [2.80e-3, 4.26e-2, 7.16e-1, 1.13e1, None, None],
        "seconds, C-PCG": [7.08e-4, 3.01e-3, 1.12e-2, 4.84e-2, 1.57e-1, 5.37e-1],
        "iterations, PCG": [14, 19, 18, 18, None, None],
        "iterations, C-PCG": [14, 19, 18, 18, 18, 18],
    },
    8: {
        "seconds, PCG": [4.31e-2, 2.76, None, None, None],
        "seconds, C-PCG": [4.10e-3, 3.12e-2, 2.51e-1, 2.05, 15.87],
        "iterations, PCG": [20, 24, None, None, None],
        "iterations, C-PCG": [20, 24, 24, 23, 23],
        "error, PCG": [7.79e-2, 6.16e-16, None, None, None],
        "error, C-PCG": [7.79e-2, 6.16e-16, 8.10e-16, 1.88e-15, 1.86e-15],
    },
    9: {"GiB, PCG": [1.60e-2, 1.00, 6.40e1, 4.10e3, 2.62e5], "GiB, C-PCG": [2.44e-4, 2.00e-3, 1.56e-2, 1.25e-1, 1.00]},
    10: {"Q": [3.88e1, 1.56e2, 6.25e2, 2.50e3, 5.61e4], "QM": [3.27, 3.27, 3.13, 3.07, 3.09]},
    11: {
        "Diophantine error": [2.43e-1, 1.24e-1, 1.13e-1, 1.10e-1, 1.72e-2],
        "error": [2.63e-1, 1.75e-1, 1.96e-1, 1.17e-1, 2.87e-2],
    },
    12: {
        "error, L = 3": [2.62e-1, 2.62e-1, 2.63e-1, 2.63e-1],
        "error, L = 7": [1.75e-1] * 4,
        "error, L = 22": [1.96e-1] * 4,
        "error, L = 34": [1.17e-1] * 4,
        "error, L = 41": [2.87e-2] * 4,
    },
    13: {
        "error, PM": [7.79e-2, 6.16e-16, 8.10e-16],
        "error, PAM, L = 1183": [2.56e-1, 2.79e-3, 2.79e-3],
        "error, PAM, L = 1463": [2.55e-1, 2.25e-3, 2.25e-3],
        "seconds, PM": [3.99e-2, 2.59e-2, 2.51e-1],
        "seconds, PAM, L = 1183": [4.56, 17.26, 70.23],
        "seconds, PAM, L = 1463": [5.43, 21.34, 81.63],
    },
    14: {
        "seconds, C-PCG": [3.70e-3, 2.51e-2, 2.47e-1, 1.10, 8.69],
        "iterations, C-PCG": [20, 24, 24, 23, 23],
        "error, C-PCG": [7.10e-2, 6.26e-16, 7.95e-16, 1.79e-15, 1.74e-15],
    },
    15: {"error, C-PCG": [4.25e-2, 2.41e-16, 5.39e-16], "seconds, C-PCG": [0.31, 1.57, 4.97]},
    16: {
        "error of A*_11": [1.60e-3, 3.18e-5, 7.23e-7, 1.77e-8, 4.56e-10, 1.21e-11, 3.17e-13],
        "error of A*_22": [8.11e-3, 1.87e-4, 4.37e-6, 1.03e-7, 2.45e-9, 5.89e-11, 1.45e-12],
    },
    17: {
        "error, PM": [1.51e-3, 7.07e-7, 3.18e-13],
        "error, PAM, L = 5": [1.51e-4, 3.58e-5, 3.55e-5],
        "error, PAM, L = 7": [1.12e-4, 3.47e-5, 3.42e-5],
        "error, FM, L = 5": [1.21e-3, 3.54e-4, 3.50e-4],
        "error, FM, L = 7": [9.71e-5, 1.01e-4, 1.00e-4],
        "seconds, PM": [1.63e-2, 5.64e-1, 2.89],
        "seconds, PAM, L = 5": [2.97e-3, 3.23e-2, 1.94e-1],
        "seconds, PAM, L = 7": [5.27e-3, 6.84e-2, 5.83e-1],
        "seconds, FM, L = 5": [2.00e-2, 1.01e-1, 1.72],
        "seconds, FM, L = 7": [3.8e-2, 4.23e-1, 10.83],
    },
}
