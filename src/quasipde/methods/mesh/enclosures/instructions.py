"""The instructions that a formula is compiled to, so that kernels can enclose it on many small polygons.

Instruction i writes register i. A switch is an instruction whose value is a whole number: every jump of the formula,
and every straight kink, is one. Once its switches are decided, a formula is continuous.
"""

from typing import NamedTuple

from ....runtime.arrays import Array

# With no argument: numbers[0] + numbers[1:] . s, at the point s of the unit cell.
LINEAR = 0
ADD, MUL, MAX = 1, 2, 3
# The second argument is constant between jumps.
POW = 4
COS, EXP, LOG, TANH, SINH, COSH, ATAN, ASIN = range(5, 13)
# The argument, which is known to lie between 0 and 1.
FRACTION = 13
# The first argument is constant between jumps. Only the branch that it picks is evaluated.
WHERE = 14
# Switches. Their second argument is their row in a table of decisions.
FLOOR = 15
# The argument of SIGN vanishes on curves at most. That of FLAT_SIGN may vanish on a whole region, as max(f, 0) does.
SIGN, FLAT_SIGN = 16, 17


class Program(NamedTuple):
    """code: for each instruction, its kind and three arguments. outputs: the registers of the coefficient's entries."""

    code: Array
    numbers: Array
    outputs: Array
    switches: int
