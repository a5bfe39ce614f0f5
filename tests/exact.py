"""A graph's value in 60 digits, and random expressions. No code is shared with the proofs."""

import operator

import casadi as ca
import mpmath as mp
from hypothesis import strategies as st

from rpofsf_gym._model.graph import OPERATION_NAMES

mp.mp.dps = 60
ELEMENTARY = (
    "sin cos tan exp expm1 log log1p sqrt asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
EXACT = {name: getattr(mp, name) for name in f"{ELEMENTARY} fabs sign hypot atan2".split()} | {
    **{
        name: getattr(operator, name)
        for name in ["add", "sub", "mul", "neg", "lt", "le", "eq", "ne", "pow"]
    },
    "div": operator.truediv,
    "constpow": operator.pow,
    "fmin": min,
    "fmax": max,
    "inv": lambda a: 1 / a,
    "sq": lambda a: a * a,
    "twice": lambda a: 2 * a,
    "not": lambda a: not a,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "copysign": lambda a, b: abs(a) if b >= 0 else -abs(a),
    "if_else_zero": lambda a, b: b if a else 0,
}


def exact(graph, point):
    """The first output; None if any operation on the way has no finite real value."""
    values = []
    for operation, arguments, constant in graph.nodes:
        if not arguments:
            result = point[int(constant)] if operation == ca.OP_INPUT else constant
        else:
            try:
                result = EXACT[OPERATION_NAMES[operation]](*(values[k] for k in arguments))
            except ZeroDivisionError:
                return None
        if isinstance(result, mp.mpc) or (arguments and not abs(result) < mp.mpf(2) ** 1024):
            return None
        values.append(mp.mpf(result))
    return values[graph.outputs[0]]


UNARY = {name: getattr(ca, name) for name in f"{ELEMENTARY} fabs sign".split()} | {
    "neg": operator.neg,
    "inv": lambda a: 1 / a,
    "sq": lambda a: a * a,
    "twice": lambda a: 2 * a,
    "cube": lambda a: a**3,
    "power": lambda a: a**1.7,
    "negative power": lambda a: a**-0.5,
    "not": ca.logic_not,
}
BINARY = {
    **{
        name: getattr(operator, name)
        for name in ["add", "sub", "mul", "truediv", "pow", "lt", "le", "eq", "ne"]
    },
    **{name: getattr(ca, name) for name in ["fmin", "fmax", "hypot", "atan2", "copysign"]},
    "and": ca.logic_and,
    "or": ca.logic_or,
    "direction": lambda a, b: a / ca.hypot(a, b),
    "norm": lambda a, b: ca.sqrt(a * a + b * b),
    "switch": lambda a, b: ca.if_else(a > 0.25, b, -a),
    "kink": lambda a, b: ca.if_else(a > b, a, b),
    "ramp": lambda a, b: ca.if_else(a > 0, a * b, 0),
}
X = ca.SX.sym("x", 2)


def build(tree):
    """A tree is an index into `X`, a constant, or `(name, *trees)`."""
    if not isinstance(tree, tuple):
        return X[tree] if isinstance(tree, int) else ca.SX(tree)
    return (UNARY | BINARY)[tree[0]](*map(build, tree[1:]))


TREES = st.recursive(
    st.sampled_from([0, 1, 0, 1, 0, 1, 0.0, 1.0, -0.5, 0.3]),
    lambda trees: (
        st.tuples(st.sampled_from([*UNARY, "neg", "neg", "neg"]), trees)
        | st.tuples(st.sampled_from([*BINARY, *["add", "sub", "mul", "truediv"] * 2]), trees, trees)
    ),
    max_leaves=8,
).filter(lambda tree: isinstance(tree, tuple))
