"""The instructions that a formula is compiled to, so that kernels can enclose it on many small polygons.

Instruction i writes register i. A switch is an instruction whose value is a whole number: every jump of the formula,
and every straight kink, is one. Once its switches are decided, a formula is continuous.
"""

from typing import NamedTuple

from ....runtime.arrays import Array

# With no argument: numbers[0] + numbers[1:] . s, at the point s of the unit cell.
LINEAR = 0
ADD = 1
MUL = 2
MAX = 3
# The second argument is constant between jumps.
POW = 4
COS = 5
EXP = 6
LOG = 7
TANH = 8
SINH = 9
COSH = 10
ATAN = 11
ASIN = 12
# The argument, which is known to lie between 0 and 1.
FRACTION = 13
# The first argument is constant between jumps. Only the branch that it picks is evaluated.
WHERE = 14
# Switches. Their second argument is their row in a table of decisions.
FLOOR = 15
# The argument of SIGN vanishes on curves at most. That of FLAT_SIGN may vanish on a whole region, as max(f, 0) does.
SIGN = 16
FLAT_SIGN = 17


class Program(NamedTuple):
    """A compiled formula. `code` has each instruction's kind and three arguments, `outputs` the entries' registers."""

    code: Array
    numbers: Array
    outputs: Array
    switches: int
